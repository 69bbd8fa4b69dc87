# The multilevel jobs in glmmTMB, by maximum likelihood. The estimate is an area's mean fitted value.
library(glmmTMB)

by_area <- function(fit, sample) list(tapply(fitted(fit), sample$area, mean), NA)
TERMS <- c(COVARIATES, "(1|stratum)", "(1|area)")

multilevel <- function(sample) by_area(glmmTMB(model("y", TERMS), sample), sample)

multilevel_binomial <- function(sample) {
  sample$poor <- 1 * (sample$income < LINE)
  by_area(glmmTMB(model("poor", TERMS), sample, binomial), sample)
}
