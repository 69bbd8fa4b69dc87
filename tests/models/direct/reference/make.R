# Writes values.csv from two simulated tables of tests/survey_samples.py: sample.csv (with four incomes removed)
# and stages.csv (with eight columns of replicate weights).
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

options(survey.lonely.psu = "fail")
s <- read.csv("stages.csv")
staged <- function(data) {
  svydesign(~school + room + pupil, strata = ~stratum, fpc = ~schools + rooms + pupils, nest = TRUE, data = data)
}
three <- staged(s)
by_area("three_stages", ~score, three)
by_area("three_stages_total", ~score, three, svytotal)
by_area("two_stages", ~score, svydesign(~school + room, strata = ~stratum, fpc = ~schools + rooms, weights = ~w, nest = TRUE, data = s))
by_area("condition", ~I(1 * (score >= 55)), subset(three, sex == "f" & hours > 3))
for (home in unique(s$home)) by_area(home, eval(bquote(~I(1 * (home == .(home))))), three)
for (rule in c("adjust", "certainty")) {
  options(survey.lonely.psu = rule)
  r <- svytotal(~score, staged(s[!(s$stratum == 1 & s$school < 3 & s$room == 0 & s$pupil > 0), ]))
  keep(paste0("one_pupil_", rule), "all", coef(r), SE(r)^2)
}
one <- svydesign(~school, strata = ~stratum, weights = ~w, nest = TRUE, data = s)
for (a in c("A", "B", "C", "D")) {
  keep("df", a, degf(subset(one, area == a)), NA)
  keep("score_with_hours", a, NA, vcov(svymean(~score + hours, subset(three, area == a)))[1, 2])
}
ratios <- function(case, design) {
  r <- svyby(~score, ~area, design, svyratio, denominator = ~hours)
  keep(case, r$area, coef(r), SE(r)^2)
}
ratios("ratio", three)

targets <- c(`(Intercept)` = 1050, sexm = 560, homefarm = 290, hometown = 400, hours = 6400)
methods <- list(
  linear = list("linear", c(-Inf, Inf)), raking = list("raking", c(-Inf, Inf)), logit = list("logit", c(0.8, 1.3)),
  linear_bounded = list("linear", c(0.82, 1.2)), raking_bounded = list("raking", c(0.82, 1.2))
)
calibrated <- function(design, method, ...) {
  calibrate(design, ~sex + home + hours, targets, calfun = method[[1]], bounds = method[[2]], epsilon = 1e-12, maxit = 200, ...)
}
for (name in names(methods)) by_area(name, ~score, calibrated(three, methods[[name]]))
raked <- calibrated(three, methods$raking)
by_area("raking_total", ~score, raked, svytotal)
ratios("raking_ratio", raked)
r <- svytotal(~I(score * (area == "A")) + I(score * (area == "B")), raked)
keep("raking_A_with_B", "all", NA, vcov(r)[1, 2])
by_area("raking_jackknife", ~score, calibrated(as.svrepdesign(one, type = "JKn", mse = TRUE), methods$raking, compress = FALSE))

types <- c(brr = "BRR", fay = "Fay", jk1 = "JK1", sdr = "successive-difference", bootstrap = "bootstrap")
for (name in names(types)) {
  design <- suppressWarnings(svrepdesign(
    data = s, weights = ~w, repweights = "r[1-8]", type = types[[name]], rho = if (name == "fay") 0.3,
    scale = if (name == "jk1") 7 / 8, combined.weights = TRUE, mse = TRUE
  ))
  r <- svymean(~score, design)
  keep(name, "all", coef(r), SE(r)^2)
}

within <- function(design) subset(design, hours > 3)
options(survey.lonely.psu = "adjust")
s$unknown <- 1e300
ratios("first_size_only", within(svydesign(~school + room, strata = ~stratum, fpc = ~schools + unknown, weights = ~w, nest = TRUE, data = s)))
ratios("logit_where", within(calibrated(three, methods$logit)))
r <- svyby(~I(1 * (home == "farm")), ~area, within(calibrated(as.svrepdesign(one, type = "JKn", mse = TRUE), methods$linear, compress = FALSE)), svymean)
keep("jackknife_where_farm", r$area, coef(r), SE(r)^2)

file <- file("values.csv", "w")
writeLines(sprintf("# survey %s, %s", packageVersion("survey"), R.version.string), file)
write.csv(out, file, row.names = FALSE, quote = FALSE)
close(file)
