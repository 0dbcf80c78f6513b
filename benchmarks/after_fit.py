"""What follows a fit, as a multiple of that fit or of a smaller request. The times are the processor's."""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import comjax
from benchmarks.measure import Line, report, time_in_turns


def _seconds(work: Callable[[], Any]) -> float:
    def once() -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once(), once())


def _in_fits(name: str, model: Any, work: Callable[[Any], Any], most: float, times: int = 1) -> Line:
    seconds = _seconds(partial(work, model.fit())) / times
    return Line(name, f"{seconds:.2f} s", seconds / _seconds(model.fit), "its fit", most)


def _panel(groups: int, steps: int) -> pd.DataFrame:
    """Wide counts with a slope, a curve, a series, and groups that differ in level and in width."""
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(groups * steps), steps)
    x, z, (level, width) = rng.normal(size=len(g)), rng.random(len(g)), rng.normal(0, [[0.3], [0.8]], (2, groups))
    mean, theta = np.exp(2.3 + 0.3 * x + level[g] + 0.4 * np.sin(6 * z) + 0.3 * np.sin(t / 2)), np.exp(2.5 + width[g])
    return pd.DataFrame({"x": x, "z": z, "g": g, "t": t, "y": rng.negative_binomial(theta, theta / (theta + mean))})


def _requests() -> Iterator[Line]:
    data, family = _panel(10, 20), "negative_binomial"
    yield _in_fits(
        "A prediction interval with a random dispersion, one averaged row",
        comjax.glm("y ~ x + (1 | g)", data, family=family, dispersion="~ (1 | g)"),
        lambda result: result.get_prediction(data[:1], effects="average").conf_int(obs=True),
        5,
    )
    yield _in_fits(
        "Two averaged means of a truncated location-scale fit",
        comjax.glm(
            "y ~ arm + (1 | p | g)",
            data[data.y > 0].assign(arm=lambda d: d.g % 2 > 0),
            truncated=True,
            dispersion="~ (1 | p | g)",
        ),
        lambda result: result.marginal_means("arm", effects="average"),
        5,
    )
    model = comjax.glm("y ~ x + s(z) + ar1(t)", data)
    count = len(model.fit().conf_int(method="profile"))
    name = "A profile interval of a CMP with a series and a smooth, for each parameter"
    yield _in_fits(name, model, lambda result: result.conf_int(method="profile"), 15, count)


def _prediction_intervals(mean: float) -> float:
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=100), "y": rng.negative_binomial(10, 10 / (10 + mean), 100)}
    result = comjax.glm("y ~ x", data, family="negative_binomial").fit()
    return _seconds(lambda: result.get_prediction().conf_int(obs=True))


def _formula(columns: int) -> float:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, columns))).add_prefix("v").assign(y=rng.poisson(4, 400))
    return _seconds(lambda: comjax.glm("y ~ .", data))


def _bytes_by_group(groups: int) -> float:
    result = comjax.glm("y ~ x + (1 | g)", _panel(groups, 10), family="poisson").fit()
    tracemalloc.start()
    result.marginal_effects(variables="x", by="g")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _growth() -> Iterator[Line]:
    small, large = map(_prediction_intervals, (100, 100_000))
    yield Line("100 prediction intervals, counts near 100,000", f"{large:.2f} s", large / small, "counts near 100", 10)
    small, large = map(_formula, (40, 320))
    yield Line("A formula of 320 terms", f"{large:.2f} s", large / small, "40 terms", 16)
    small, large = map(_bytes_by_group, (250, 1000))
    yield Line("The memory of effects by 1,000 groups", f"{large / 1e6:.0f} MB", large / small, "250 groups", 8)


def _negative_binomial_tails() -> Iterator[Line]:
    """The gradient in the means, on 2,000 rows."""
    rng = np.random.default_rng(0)
    mean, k = np.exp(rng.normal(1.5, 0.5, 2000)), 2 + rng.poisson(4, 2000)
    ours, theirs = (
        partial(comjax.NegativeBinomial, theta=3.0),
        partial(dist.NegativeBinomial2, concentration=3.0),
    )
    pairs = {
        "upper tail": (lambda m: ours(m).log_sf(k), lambda m: jnp.log1p(-theirs(m).cdf(k))),
        "truncation": (
            lambda m: comjax.Truncated(ours(m), low=2).log_prob(k),
            lambda m: theirs(m).log_prob(k) - jnp.log1p(-theirs(m).cdf(1)),
        ),
    }
    for name, pair in pairs.items():
        work = {str(i): (jax.value_and_grad(lambda m, f=f: f(m).sum()), (mean,)) for i, f in enumerate(pair)}
        own, closed = time_in_turns(work).values()
        assert np.isclose(own.result[0], closed.result[0])
        ratio = own.seconds / closed.seconds
        yield Line(f"The negative binomial's {name}", f"{own.seconds * 1e3:.1f} ms", ratio, "numpyro's cdf", 15)


def after_fit() -> list[Line]:
    with warnings.catch_warnings(action="ignore"):
        return [*_requests(), *_growth(), *_negative_binomial_tails()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    report(after_fit())
