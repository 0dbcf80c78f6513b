# Fit y ~ . with glmmTMB's CMP, and print the seconds, the log-likelihood, the coefficients and log nu.
suppressMessages(library(glmmTMB))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
formula <- reformulate(setdiff(names(data), "y"), "y")
seconds <- system.time(fit <- glmmTMB(formula, data, family = compois))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, logLik(fit), fixef(fit)$cond, -fixef(fit)$disp)), "\n")
