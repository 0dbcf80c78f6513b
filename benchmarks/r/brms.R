# One Stan chain of 1,000 iterations of y ~ . with brms's CMP. Prints the seconds in all and of sampling, then the
# last draw: Stan's own log-likelihood there, the coefficients and nu.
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
cat(sprintf("%.17g", c(seconds, sum(rstan::get_elapsed_time(fit$fit)), last[, "total"],
                       last[, grep("^b_", colnames(last))], last[, "shape"])), "\n")
