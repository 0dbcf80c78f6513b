# Estimate the dispersions and fit each outcome, and print the seconds. The first two columns are the covariates.
suppressMessages(library(edgeR))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
counts <- t(as.matrix(data[, -(1:2)]))
design <- model.matrix(~ g + x, data)
seconds <- system.time({
  found <- estimateDisp(counts, design, offset = rep(0, nrow(data)))
  glmFit(counts, design, dispersion = found$tagwise.dispersion, offset = rep(0, nrow(data)))
})[["elapsed"]]
cat(seconds, "\n")
