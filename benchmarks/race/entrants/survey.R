# Direct estimates in survey.
library(survey)

clustered <- function(sample) svydesign(~cluster, strata = ~stratum, weights = ~weight, data = sample)

by_area <- function(design, f = svymean, ...) {
  found <- svyby(~income, ~area, design, f, ...)
  list(coef(found), SE(found)^2)
}

direct <- function(sample) by_area(clustered(sample))

direct_stages <- function(sample) {
  table <- transform(sample, unit = seq_len(nrow(sample)), clusters = 150, units = 20)
  by_area(svydesign(~cluster + unit, strata = ~stratum, fpc = ~clusters + units, data = table))
}

direct_ratio <- function(sample) by_area(subset(clustered(sample), x1 > -2), svyratio, denominator = ~y)

direct_raked <- function(sample, means) {
  totals <- c(tapply(means$size, (means$area - 1) %/% 10, sum), sum(means$size * means$x1))
  by_area(calibrate(clustered(sample), ~0 + factor(stratum) + x1, unname(totals), calfun = "raking"))
}
