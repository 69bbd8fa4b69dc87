# Writes values.csv. The other tables are simulated: parts of benchmarks/race/inputs.py at 40 areas, rounded.
# Run in this folder: Rscript make.R
suppressMessages({library(sae); library(hbsae); library(emdi)})
areas <- read.csv("areas.csv")
units <- read.csv("sample.csv")
means <- read.csv("means.csv")
links <- matrix(0, nrow(areas), nrow(areas))
links[as.matrix(read.csv("edges.csv"))] <- 1
weights <- (links + t(links)) / rowSums(links + t(links))
out <- NULL
keep <- function(case, estimate, mse = NA) {
  out <<- rbind(out, data.frame(case, estimate = signif(c(estimate), 10), mse = signif(c(mse), 10)))
}

for (method in c("REML", "ML", "FH")) {
  r <- mseFH(y ~ x1 + x2, v, method, PRECISION = 1e-12, data = areas)
  keep(paste0("sae_", tolower(method)), r$est$eblup, r$mse)
}
r <- mseSFH(spatial ~ x1 + x2, v, weights, MAXITER = 1000, PRECISION = 1e-10, data = areas)
keep("sae_sar", r$est$eblup, r$mse)
r <- eblupBHF(y ~ x1 + x2, area, meanxpop = means[1:3], popnsize = means[c(1, 4)], data = units)
keep("sae_nested", r$eblup$eblup)
r <- sae::direct(y, area, weight, means[c(1, 4)], data = units)
keep("sae_direct", r$Direct, r$SD^2)

by_emdi <- function(case, formula, variance = "v", MSE = TRUE, ...) {
  r <- fh(formula, variance, areas, "area", MSE = MSE, ...)
  keep(case, r$ind$FH, if (MSE) r$MSE$FH else NA)
}
areas$share_v <- areas$share * (1 - areas$share) / areas$n_eff
by_emdi("emdi_amrl", y ~ x1 + x2, method = "amrl")
by_emdi("emdi_log", income ~ x1 + x2, "income_v", transformation = "log", backtransformation = "bc_crude")
by_emdi("emdi_arcsin", share ~ x1 + x2, "share_v", MSE = FALSE,
        transformation = "arcsin", backtransformation = "bc", eff_smpsize = "n_eff")
by_emdi("emdi_robust", outlying ~ x1 + x2, method = "reblup", mse_type = "pseudo", tol = 1e-9, maxit = 500)
by_emdi("emdi_measurement_error", y ~ noisy_x1 + noisy_x2, method = "me", mse_type = "jackknife",
        Ci = outer(diag(c(0, 1, 1)), areas$noise), tol = 1e-9)

r <- fSAE.Area(areas$y, areas$v, model.matrix(~ x1 + x2, areas), silent = TRUE, rel.int.tol = 1e-6)
keep("hbsae_area", EST(r), MSE(r))
r <- fSAE.Unit(units$y, model.matrix(~ x1 + x2, units), units$area, Narea = means$size,
               Xpop = model.matrix(~ x1 + x2, means), silent = TRUE, rel.int.tol = 1e-6)
keep("hbsae_unit", EST(r), MSE(r))

file <- file("values.csv", "w")
packages <- c("sae", "hbsae", "emdi", "saeRobust")
versions <- paste(packages, sapply(packages, function(name) format(packageVersion(name))), collapse = ", ")
writeLines(sprintf("# %s, %s", versions, R.version.string), file)
write.csv(out, file, row.names = FALSE, quote = FALSE)
close(file)
