# Fit a formula in a family, and print the seconds, the log-likelihood, the coefficients and, for the CMP, log nu.
suppressMessages(library(glmmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
seconds <- system.time(fit <- glmmTMB(as.formula(arguments[2]), data, family = get(arguments[3])))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, logLik(fit), fixef(fit)$cond, -fixef(fit)$disp)), "\n")
