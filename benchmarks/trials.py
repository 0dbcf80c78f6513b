"""The CMP-binomial under a sampler, its draws and its prediction intervals."""

import sys
import time
import timeit
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.special import expit
from scipy.stats import betabinom

import comjax
from benchmarks.measure import Line, numbers_from, report, time_in_turns

_FAMILIES = "cmp_binomial", "beta_binomial"


def _table(rows: int, least: int, most: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=rows), rng.integers(least, most + 1, rows)
    return {"x": x, "n": n, "y": rng.binomial(n, expit(0.5 * x + rng.normal(size=rows) * 2 / np.sqrt(n)))}


def _under_jit() -> Iterator[Line]:
    x, n, y = _table(1000, 5, 20).values()
    laws = {
        "own": lambda b: comjax.COMBinomial(n, logits=b[0] + b[1] * x, nu=jnp.exp(b[2])),
        "CMP": lambda b: comjax.COMPoissonMean(6 * jnp.exp(b[0] + b[1] * x), jnp.exp(b[2])),
        "beta": lambda b: dist.BetaBinomial(
            *(jax.nn.sigmoid(s * (b[0] + b[1] * x)) * jnp.exp(b[2]) for s in (1, -1)), n
        ),
    }
    start = (np.array([0.0, 0.5, -0.5]),)
    slopes = time_in_turns(
        {k: (jax.value_and_grad(lambda b, f=f: f(b).log_prob(y).sum()), start) for k, f in laws.items()}
    )
    draws = time_in_turns({k: (lambda b, f=laws[k]: f(b).sample(jax.random.key(0)), start) for k in ("own", "CMP")})
    own, seconds = slopes["own"], draws["own"].seconds
    yield Line(
        "CMP-binomial, gradient",
        f"{1e3 * own.seconds:.2f} ms",
        own.seconds / slopes["beta"].seconds,
        "numpyro's beta-binomial",
        20,
    )
    yield Line(
        "Its compilation",
        f"{own.compile_seconds:.1f} s",
        own.compile_seconds / slopes["CMP"].compile_seconds,
        "the CMP's",
        1.5,
    )
    yield Line("CMP-binomial, draws", f"{1e3 * seconds:.2f} ms", seconds / draws["CMP"].seconds, "the CMP's", 10)


def _posterior(family: str) -> float:
    model, start = comjax.glm("y ~ x", _table(40, 5, 20), trials="n", family=family), time.perf_counter()
    model.sample(progress=False)
    return time.perf_counter() - start


def _intervals(family: str) -> Line:
    rng, x = np.random.default_rng(0), np.arange(30) % 2
    n, shares = rng.integers(2000, 8000, 30), expit(x / 2 - 1)
    data = {"x": x, "n": n, "y": rng.binomial(n, rng.beta(20 * shares, 20 - 20 * shares))}
    prediction = comjax.glm("y ~ x", data, trials="n", family=family).fit().get_prediction()

    def plain() -> None:
        for size, p in zip(n, shares, strict=True):
            np.searchsorted(betabinom.pmf(np.arange(size + 1), size, 20 * p, 20 - 20 * p).cumsum(), [0.025, 0.975])

    own, other = (min(timeit.repeat(f, number=1, repeat=3)) for f in (lambda: prediction.conf_int(obs=True), plain))
    return Line(f"Prediction intervals, {family}", f"{own:.2f} s", own / other, "a sum of SciPy's masses", 10)


def trials() -> Iterator[Line]:
    yield from _under_jit()
    yield from map(_intervals, _FAMILIES)
    own, other = (numbers_from(sys.executable, "-m", "benchmarks.trials", x)[0][0] for x in _FAMILIES)
    yield Line("CMP-binomial, first posterior", f"{own:.1f} s", own / other, "the beta-binomial's", 3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        print(_posterior(sys.argv[1]))
    else:
        report(trials())
