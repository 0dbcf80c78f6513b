"""One table of every class: how to make it from a location, and its log masses by brute force."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.optimize import brentq
from scipy.stats import nbinom, poisson

import comjax
from comjax.distributions.poisson import Poisson
from tests.support import cmp_log_mass, com_binomial_log_mass, double_poisson_log_mass, normalised

COUNTS = np.arange(2000)


def log(x):
    with np.errstate(invalid="ignore"):
        return jnp.log(x) if isinstance(x, jax.core.Tracer) else np.log(np.asarray(x))


def share(x):
    x = x if isinstance(x, jax.core.Tracer) else np.asarray(x)
    return x / (x + 6)


class Case(NamedTuple):
    make: Callable
    log_mass: Callable


def by_mean(mean, nu):
    return cmp_log_mass(brentq(lambda a: COUNTS @ np.exp(cmp_log_mass(a, nu)) - mean, -20, 20, xtol=1e-15), nu)


def by_theta(mean, theta=1.7):
    return nbinom.logpmf(COUNTS, theta, theta / (theta + mean))


def within(log_mass, low, high=np.inf):
    return normalised(np.where((low <= COUNTS) & (high >= COUNTS), log_mass, -np.inf))


def with_zeros(log_mass, gate):
    return np.logaddexp(np.where(COUNTS == 0, np.log(gate), -np.inf), np.log1p(-gate) + log_mass)


CASES = {
    "rate": Case(lambda x, **k: comjax.COMPoisson(x, 0.8, **k), lambda x: cmp_log_mass(np.log(x), 0.8)),
    "log_rate": Case(lambda x, **k: comjax.COMPoissonLogRate(log(x), 1.3, **k), lambda x: cmp_log_mass(np.log(x), 1.3)),
    "mode": Case(lambda x, **k: comjax.COMPoissonMode(x, 2.0, **k), lambda x: cmp_log_mass(2 * np.log(x), 2)),
    "mean": Case(lambda x, **k: comjax.COMPoissonMean(x, 0.6, **k), lambda x: by_mean(x, 0.6)),
    "double": Case(lambda x, **k: comjax.DoublePoisson(x, 0.4, **k), lambda x: double_poisson_log_mass(x, 0.4)),
    "poisson": Case(Poisson, lambda x: poisson.logpmf(COUNTS, x)),
    "negative_binomial": Case(lambda x, **k: comjax.NegativeBinomial(x, 1.7, **k), by_theta),
    "inflated_negative_binomial": Case(
        lambda x, **k: comjax.ZeroInflated(comjax.NegativeBinomial(x, 0.6, **k), gate=0.2, **k),
        lambda x: with_zeros(by_theta(x, 0.6), 0.2),
    ),
    "hurdle_negative_binomial": Case(
        lambda x, **k: comjax.Hurdle(comjax.NegativeBinomial(x, 0.6, **k), gate=0.2, **k),
        lambda x: with_zeros(within(by_theta(x, 0.6), 1), 0.2),
    ),
    "truncated_negative_binomial": Case(
        lambda x, **k: comjax.Truncated(comjax.NegativeBinomial(x, 1.7, **k), low=2, high=9, **k),
        lambda x: within(by_theta(x), 2, 9),
    ),
    "com_binomial": Case(
        lambda x, **k: comjax.COMBinomial(12, share(x), 0.6, **k),
        lambda x: np.r_[com_binomial_log_mass(12, share(x), 0.6), [-np.inf] * (len(COUNTS) - 13)],
    ),
    "inflated": Case(
        lambda x, **k: comjax.ZeroInflated(comjax.COMPoisson(x, 0.8, **k), gate=0.2, **k),
        lambda x: with_zeros(cmp_log_mass(np.log(x), 0.8), 0.2),
    ),
    "hurdle": Case(
        lambda x, **k: comjax.Hurdle(comjax.DoublePoisson(x, 1.5, **k), gate_logits=-2.0, **k),
        lambda x: with_zeros(within(double_poisson_log_mass(x, 1.5), 1), 1 / (1 + np.exp(2))),
    ),
    "truncated": Case(
        lambda x, **k: comjax.Truncated(comjax.COMPoisson(x, 0.8, **k), low=2, high=9, **k),
        lambda x: within(cmp_log_mass(np.log(x), 0.8), 2, 9),
    ),
}
NESTED = Case(
    lambda x: comjax.Truncated(comjax.ZeroInflated(dist.Poisson(x), gate=0.3), high=6),
    lambda x: within(with_zeros(poisson.logpmf(COUNTS, x), 0.3), 0, 6),
)
ALL = CASES | {"nested": NESTED}


def everything(law, y):
    values = law.log_prob(y), law.log_cdf(y), law.sf(y), law.icdf(0.7), law.mode, law.entropy()
    return [*values, law.mean, law.variance, law.kurtosis, law.mean_log_factorial]
