# The jobs in hbsae, without the cross-validation and the full covariance that it adds by default.
library(hbsae)

reml <- function(areas, method = "REML") {
  fit <- fSAE.Area(areas$y, areas$v, model.matrix(model(NULL), areas),
    method = method, CV = FALSE, full.cov = FALSE, silent = TRUE
  )
  list(EST(fit), MSE(fit))
}
bayes <- function(areas) reml(areas, "HB")

nested <- function(sample, means, method = "REML") {
  fit <- fSAE.Unit(sample$y, model.matrix(model(NULL), sample), as.integer(sample$area),
    Narea = means$size, Xpop = model.matrix(model(NULL), means),
    method = method, CV = FALSE, full.cov = FALSE, silent = TRUE
  )
  list(EST(fit), MSE(fit))
}
nested_bayes <- function(sample, means) nested(sample, means, "HB")
