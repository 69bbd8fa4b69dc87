# Writes values.csv from sample.csv, which is simulated (tests/survey_samples.py, with four incomes removed).
# Run in this folder: Rscript make.R
suppressMessages(library(survey))
d <- read.csv("sample.csv")
out <- NULL
keep <- function(case, area, estimate, variance) {
  out <<- rbind(out, data.frame(case, area, estimate = as.numeric(estimate), variance = as.numeric(variance)))
}
by_area <- function(case, y, design, f = svymean) {
  r <- svyby(y, ~area, design, f, na.rm = TRUE)
  keep(case, r$area, coef(r), SE(r)^2)
}
clustered <- function(data, ...) svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = data, ...)

by_area("weights", ~income, svydesign(~1, weights = ~w, data = d))
by_area("strata", ~income, svydesign(~1, strata = ~stratum, weights = ~w, data = d))
by_area("clusters", ~income, clustered(d))
by_area("fpc", ~income, clustered(d, fpc = ~psus))
by_area("total", ~income, clustered(d, fpc = ~psus), svytotal)
by_area("share", ~poor, clustered(d))
jackknife <- as.svrepdesign(clustered(d), type = "JKn", mse = TRUE)
by_area("jackknife", ~income, jackknife)

r <- svyby(~poor, ~area, clustered(d), svymean, deff = "replace", covmat = TRUE)
keep("deff", r$area, r[[grep("DEff", names(r))]], NA)
keep("covariance_with_A", r$area, coef(r), vcov(r)[, 1])

lonely <- d
lonely$stratum[lonely$stratum == "s0" & lonely$psu == 1] <- "alone"
for (rule in c("adjust", "certainty", "average")) {
  options(survey.lonely.psu = rule)
  r <- svymean(~poor, clustered(lonely, fpc = ~psus))
  keep(rule, "all", coef(r), SE(r)^2)
}

totals <- c(`(Intercept)` = 8700, x = 35000)
for (case in c("greg", "greg_jackknife")) {
  design <- if (case == "greg") clustered(d, fpc = ~psus) else jackknife
  r <- svytotal(~poor, calibrate(design, ~x, totals, compress = FALSE))
  keep(case, "all", coef(r), SE(r)^2)
}
r <- svyglm(poor ~ x, clustered(d, fpc = ~psus))
keep("coefficients", c("Intercept", "x"), coef(r), SE(r)^2)

file <- file("values.csv", "w")
writeLines(sprintf("# survey %s, %s", packageVersion("survey"), R.version.string), file)
write.csv(out, file, row.names = FALSE, quote = FALSE)
close(file)
