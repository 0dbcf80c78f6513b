# One Stan chain of 1,000 iterations of y ~ . with brms's CMP. Prints the seconds in all and of sampling, the least
# effective sample size, and 1 for the mode form, which brms fits up to 2.22, or 0 for the rate form. Then the last draw:
# Stan's own log-likelihood there, the coefficients and nu.
suppressMessages(library(brms))
if (dir.exists("/usr/include/boost")) rstan::rstan_options(boost_lib = "/usr/include")
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
formula <- reformulate(setdiff(names(data), "y"), "y")
total <- stanvar(block = "genquant", scode = "
  real total = 0;
  for (n in 1:N) total += com_poisson_log_lpmf(Y[n] | Intercept + Xc[n] * b, shape);")
seconds <- system.time(capture.output(suppressMessages(
  fit <- brm(formula, data, family = brmsfamily("com_poisson"), prior = prior(normal(0, 2.5), class = "b"),
             stanvars = total, chains = 1, iter = 1000, seed = 1, init = 0, refresh = 0)
)))[["elapsed"]]
last <- tail(as.matrix(fit), 1)
least <- min(posterior::summarise_draws(as_draws(fit, c("^b_", "shape"), regex = TRUE), "ess_bulk")$ess_bulk)
cat(sprintf("%.17g", c(seconds, sum(rstan::get_elapsed_time(fit$fit)), least, packageVersion("brms") < "2.23",
                       last[, "total"], last[, grep("^b_", colnames(last))], last[, "shape"])), "\n")
