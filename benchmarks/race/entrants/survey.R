# Direct estimates in survey.
library(survey)

direct <- function(sample) {
  design <- svydesign(~cluster, strata = ~stratum, weights = ~weight, data = sample)
  found <- svyby(~income, ~area, design, svymean)
  list(coef(found), SE(found)^2)
}
