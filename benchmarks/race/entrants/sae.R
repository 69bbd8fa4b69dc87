# The jobs in sae.
library(sae)

reml <- function(areas, method = "REML") {
  fit <- mseFH(model("y"), v, method = method, data = areas)
  list(fit$est$eblup, fit$mse)
}
ml <- function(areas) reml(areas, "ML")
moments <- function(areas) reml(areas, "FH")

sar <- function(areas, edges) {
  fit <- mseSFH(model("spatial"), v, edges, data = areas)
  list(fit$est$eblup, fit$mse)
}

sar_bootstrap <- function(areas, edges, replicates) {
  fit <- pbmseSFH(model("spatial"), v, edges, B = replicates, data = areas)
  list(fit$est$eblup, fit$mse$mse)
}

space_time <- function(panel, edges) {
  list(eblupSTFH(model("y"), nrow(edges), max(panel$year), v, edges, data = panel)$eblup, NA)
}

nested <- function(sample, means) {
  fit <- eblupBHF(model("y"), area,
    meanxpop = means[c("area", COVARIATES)], popnsize = means[c("area", "size")], data = sample
  )
  list(fit$eblup$eblup, NA)
}

nested_bootstrap <- function(sample, means, replicates) {
  fit <- pbmseBHF(model("y"), area,
    meanxpop = means[c("area", COVARIATES)], popnsize = means[c("area", "size")], B = replicates, data = sample
  )
  list(fit$est$eblup$eblup, fit$mse$mse)
}

head_count <- function(y) mean(y < LINE)
not_sampled <- function(census) as.matrix(census[census$sampled == 0, c("area", COVARIATES)])

ebp <- function(sample, census) {
  fit <- ebBHF(model("income"), area,
    Xnonsample = not_sampled(census), MC = 50, data = sample, indicator = head_count
  )
  list(fit$eb$eb, NA)
}

ebp_bootstrap <- function(sample, census, replicates) {
  fit <- pbmseebBHF(model("income"), area,
    Xnonsample = not_sampled(census), B = replicates, MC = 50, data = sample, indicator = head_count
  )
  list(fit$est$eb$eb, fit$mse$mse)
}

direct_poisson <- function(sample, means) {
  found <- sae::direct(income, area, weight, means[c("area", "size")], data = sample)
  list(found$Direct, found$SD^2)
}
