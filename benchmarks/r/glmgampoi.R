# Fit each outcome with its own dispersion, and print the seconds. The first two columns are the covariates.
suppressMessages(library(glmGamPoi))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
counts <- t(as.matrix(data[, -(1:2)]))
cat(system.time(glm_gp(counts, model.matrix(~ g + x, data), size_factors = FALSE))[["elapsed"]], "\n")
