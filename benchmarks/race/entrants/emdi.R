# The jobs in emdi. Its robust models are those of saeRobust, which races for itself.
library(emdi)

fit <- function(areas, formula = model("y"), variance = "v", ...) {
  found <- fh(formula, variance, areas, "area", MSE = TRUE, ...)
  list(found$ind$FH, found$MSE$FH)
}
reml <- fit
ml <- function(areas) fit(areas, method = "ml")
adjusted <- function(areas) fit(areas, method = "amrl")

log <- function(areas, back = "bc_crude", ...) {
  fit(areas, model("income"), "income_v", transformation = "log", backtransformation = back, ...)
}
slud_maiti <- function(areas) log(areas, "bc_sm", method = "ml")

shares <- function(areas, transformation, back, mse, ...) {
  fit(areas, model("share"), "share_v",
    transformation = transformation, backtransformation = back, eff_smpsize = "n_eff", mse_type = mse, ...
  )
}
arcsin <- function(areas, replicates) shares(areas, "arcsin", "bc", "boot", B = replicates)
logit <- function(areas, replicates) shares(areas, "logit", "bc", "boot", B = replicates)
jackknife <- function(areas) shares(areas, "arcsin", "naive", "jackknife")
weighted_jackknife <- function(areas) shares(areas, "arcsin", "naive", "weighted_jackknife")

measurement_error <- function(areas) {
  errors <- outer(diag(c(0, 1, 1, 1, 1, 1)), areas$noise)
  fit(areas, model("y", paste0("noisy_", COVARIATES)), method = "me", Ci = errors, mse_type = "jackknife")
}

sar <- function(areas, edges) fit(areas, model("spatial"), correlation = "spatial", corMatrix = edges)

stepwise <- function(areas) {
  # step() evaluates the call again, outside this function.
  assign("candidates", areas, envir = globalenv())
  full <- fh(y ~ x1 + x2 + x3 + x4 + x5 + z1 + z2 + z3, "v", candidates, "area", method = "ml")
  list(step(full, direction = "backward", trace = FALSE)$ind$FH, NA)
}

moran <- function(areas, edges) list(spatialcor.tests(areas$spatial, edges)$Value, NA)

predict_census <- function(sample, census, indicator, ...) {
  found <- emdi::ebp(model("income"), census, "area", sample, "area", L = 50, threshold = LINE, ...)
  list(found$ind[[indicator]], if (is.null(found$MSE)) NA else found$MSE[[indicator]])
}
ebp <- function(sample, census, ...) predict_census(sample, census, "Head_Count", transformation = "log", ...)
ebp_gini <- function(sample, census) predict_census(sample, census, "Gini")
ebp_bootstrap <- function(sample, census, replicates) ebp(sample, census, MSE = TRUE, B = replicates)

direct_bootstrap <- function(sample, replicates) {
  found <- direct("income", sample, "area", weights = "weight", threshold = LINE, var = TRUE, B = replicates)
  rows <- order(as.numeric(as.character(found$ind$Domain)))
  list(found$ind$Mean[rows], found$MSE$Mean[rows])
}
