# Time one job of an R entrant; see process.py. A job returns list(estimate, mse).
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[2]
replicates <- as.integer(arguments[3])
output <- arguments[6]
tables <- arguments[-(1:6)]
BUDGET <- 0.5
MOST <- 15

COVARIATES <- paste0("x", 1:5)
LINE <- 700
model <- function(response, terms = COVARIATES) reformulate(terms, response)

row_standardised <- function(edges) {
  weights <- matrix(0, max(edges$area), max(edges$area))
  weights[as.matrix(edges)] <- 1 / tabulate(edges$area)[edges$area]
  weights
}

entrant <- new.env()
suppressMessages(source(arguments[1], local = entrant))

job_on <- function(folder) {
  read <- sapply(tables, simplify = FALSE, function(table) {
    file <- file.path(folder, paste0(table, ".csv"))
    frame <- read.csv(file, colClasses = "numeric")
    if (table == "edges") row_standardised(frame) else frame
  })
  if (replicates > 0) read$replicates <- replicates
  function() {
    set.seed(1)
    do.call(name, read, envir = entrant)
  }
}

keep <- function(result, file) {
  frame <- data.frame(estimate = as.numeric(result[[1]]), mse = as.numeric(result[[2]]))
  write.csv(frame, file.path(output, file), row.names = FALSE)
}

keep(job_on(arguments[4])(), "warm.csv")
job <- job_on(arguments[5])
invisible(gc())
invisible(file.create(file.path(output, "started")))
cpu <- wall <- NULL
while (sum(cpu) < BUDGET && length(cpu) < MOST) {
  took <- system.time(result <- job(), gcFirst = FALSE)
  cpu <- c(cpu, took[["user.self"]] + took[["sys.self"]])
  wall <- c(wall, took[["elapsed"]])
}
keep(result, "result.csv")
peak <- gsub("\\D", "", grep("^VmHWM", readLines("/proc/self/status"), value = TRUE))
cat(min(cpu), min(wall), peak, file = file.path(output, "timing.txt"))
