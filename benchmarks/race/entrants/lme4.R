# The multilevel jobs in lme4, by maximum likelihood. The estimate is an area's mean fitted value.
library(lme4)

by_area <- function(fit, sample) list(tapply(fitted(fit), sample$area, mean), NA)
TERMS <- c(COVARIATES, "(1|stratum)", "(1|area)")

multilevel <- function(sample) by_area(lmer(model("y", TERMS), sample, REML = FALSE), sample)

multilevel_binomial <- function(sample) {
  sample$poor <- 1 * (sample$income < LINE)
  by_area(glmer(model("poor", TERMS), sample, binomial), sample)
}
