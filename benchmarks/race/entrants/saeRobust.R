# The jobs in saeRobust.
library(saeRobust)

robust <- function(areas, type = "pseudo", ...) {
  found <- mse(rfh(model("outlying"), areas, "v"), type = type, predType = "reblup", ...)
  list(found$reblup, found[[type]])
}
robust_bootstrap <- function(areas, replicates) robust(areas, "boot", B = replicates)

robust_sar <- function(areas, edges) {
  list(rfh(model("spatial"), areas, "v", corSAR1(edges))$reblup, NA)
}
