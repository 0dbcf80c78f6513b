"""What a user of numpyro waits for: NUTS, predictive draws and the pointwise log-likelihood, in a fresh process.

The import is left out, and JAX's persistent cache is off.
"""

import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood

import comjax
from benchmarks.inner_loop import BY_MEAN, NEGATIVE_BINOMIAL, POISSON
from benchmarks.measure import Line, numbers_from, report

_IN_FLOAT64 = {120: False, 1000: True}  # by the number of rows
# name: (the law of a mean, a log shape, another coefficient and a covariate; the most time, in Poissons)
_LAWS: dict[str, tuple[Callable[..., Any], float | None]] = {
    POISSON: (lambda mean, a, b, x: dist.Poisson(mean), None),
    NEGATIVE_BINOMIAL: (lambda mean, a, b, x: dist.NegativeBinomial2(mean, jnp.exp(a)), None),
    BY_MEAN: (lambda mean, a, b, x: comjax.COMPoissonMean(mean, jnp.exp(a)), 1.5),
    "The same, hurdle": (
        lambda mean, a, b, x: comjax.Hurdle(comjax.COMPoissonMean(mean, jnp.exp(a)), gate_logits=b),
        1.7,
    ),
    "The same, truncated": (
        lambda mean, a, b, x: comjax.Truncated(comjax.COMPoissonMean(mean, jnp.exp(a)), low=1),
        1.7,
    ),
    "The same, nu per row": (lambda mean, a, b, x: comjax.COMPoissonMean(mean, jnp.exp(a + b * x)), 1.7),
}


def _in_this_process(name: str, rows: int) -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", _IN_FLOAT64[rows])
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(rows), rng.normal(size=(rows, 3))]
    y = np.maximum(rng.negative_binomial(8, 8 / (8 + np.exp(design @ [2.5, 0.3, 0.2, -0.2]))), 1)

    def model(y: Any = None) -> None:
        mean = jnp.exp(design @ numpyro.sample("beta", dist.Normal(0, 2).expand([4])))
        a, b = (numpyro.sample(site, dist.Normal()) for site in "ab")
        numpyro.sample("y", _LAWS[name][0](mean, a, b, design[:, 1]), obs=y)

    start, mcmc = time.perf_counter(), MCMC(NUTS(model), num_warmup=500, num_samples=500, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    draws = mcmc.get_samples()
    for found in Predictive(model, draws)(jax.random.key(1)), log_likelihood(model, draws, y):
        assert np.isfinite(np.asarray(found["y"])).all()
    return time.perf_counter() - start


def first_posterior() -> Iterator[Line]:
    command = sys.executable, "-m", "benchmarks.first_posterior"
    for rows in _IN_FLOAT64:
        best = np.min([[numbers_from(*command, name, rows)[0][0] for name in _LAWS] for _ in range(2)], axis=0)
        for (name, (_, most)), seconds in zip(_LAWS.items(), best, strict=True):
            yield Line(f"First posterior, {rows:,} rows: {name}", f"{seconds:.1f} s", seconds / best[0], POISSON, most)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(_in_this_process(sys.argv[1], int(sys.argv[2])))
    else:
        report(first_posterior())
