"""What NUTS and SVI pay: a regression's gradient inside a compiled loop, and the time to compile it.

There XLA computes a Poisson's log y! once, and no call from Python hides the difference between two laws.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

import comjax
from benchmarks.measure import Line, Work, report, time_in_turns

SIZES = (126, 1000, 10_000, 100_000)
POISSON, NEGATIVE_BINOMIAL, BY_MEAN = "Poisson", "numpyro's negative binomial", "CMP by its mean"
_OTHER_DATA = (5, 0.3), (0.5, 1.5), (200, 1.5), (200, 0.2), (5, 4), (5, 8), (5, 15), (5, 50), (40, 30)  # count and nu
_NARROW, _MOST_IF_NARROW = 8, 40  # from this nu up, the target from 1,000 rows
_MOST_COMPILATION = 1.5  # times that of numpyro's negative binomial
Make = Callable[[Any, Any, Any], Any]  # of the location's predictor, a shared shape and a covariate


def _by_mean(eta: Array, nu: Array) -> dist.Distribution:
    return comjax.COMPoissonMean(jnp.exp(eta), nu)


# name: (the law, the most time as a multiple of the Poisson's, whether few rows have an allowance)
LAWS: dict[str, tuple[Make, float | None, bool]] = {
    POISSON: (lambda eta, shape, x: dist.Poisson(jnp.exp(eta)), None, False),
    NEGATIVE_BINOMIAL: (lambda eta, shape, x: dist.NegativeBinomial2(jnp.exp(eta), shape), None, False),
    "Negative binomial": (lambda eta, shape, x: comjax.NegativeBinomial(jnp.exp(eta), shape), None, False),
    "CMP by its rate": (lambda eta, shape, x: comjax.COMPoissonLogRate(eta * shape, shape), 8, True),
    "Double Poisson": (lambda eta, shape, x: comjax.DoublePoisson(jnp.exp(eta), shape), 8, True),
    BY_MEAN: (lambda eta, shape, x: _by_mean(eta, shape), 10, True),
    "The same, hurdle": (lambda eta, shape, x: comjax.Hurdle(_by_mean(eta, shape), gate_logits=x), 15, True),
    "The same, inflated": (lambda eta, shape, x: comjax.ZeroInflated(_by_mean(eta, shape), gate_logits=x), 15, True),
    "The same, truncated at 2": (lambda eta, shape, x: comjax.Truncated(_by_mean(eta, shape), low=2), 15, True),
    "The same, nu per row": (lambda eta, shape, x: _by_mean(eta, shape ** (1 + 0.3 * x)), 15, True),
}


def looped(make: Make, steps: int) -> Callable[..., Any]:
    """So many gradients in five coefficients and a log shape, each at a point that depends on the last."""

    def run(start: Array, design: Array, y: Array) -> Any:
        def total(b: Array) -> Array:
            return make(design @ b[:5], jnp.exp(b[5]), design[:, 1]).log_prob(y).sum()

        def step(_: Array, state: Any) -> Any:
            value, slope = jax.value_and_grad(total)(state[0])
            return state[0] + 1e-20 * slope, state[1] + value

        return lax.fori_loop(0, steps, step, (start, 0.0))

    return run


def loop_of(make: Make, rows: int, steps: int, log_count: float = 1.5, log_shape: float = 0.4) -> Work:
    """By default the shape is 1.5, with counts near 5."""
    rng = np.random.default_rng(0)
    design, start = np.c_[np.ones(rows), rng.normal(size=(rows, 4))], np.array([log_count, *[0.25] * 4, log_shape])
    lowest = getattr(make(0.0, 1.0, 0.0), "low", 0)
    return looped(make, steps), (start, design, np.maximum(rng.poisson(np.exp(design @ start[:5])), lowest))


def label(name: str, rows: int) -> str:
    return f"In a loop, {rows:,} rows: {name}"


def inner_loop() -> Iterator[Line]:
    for rows in SIZES:
        steps, allowance = max(20, 300_000 // rows), 3 if rows < 500 else 1.5 if rows < 5000 else 1
        timings = time_in_turns({name: loop_of(make, rows, steps) for name, (make, *_) in LAWS.items()})
        for name, (_, most, is_allowed) in LAWS.items():
            timing, slower = timings[name], timings[name].compile_seconds / timings[NEGATIVE_BINOMIAL].compile_seconds
            assert np.isfinite(timing.result[1]), name
            note = f"compiles in {timing.compile_seconds:.1f} s, {slower:.1f} times {NEGATIVE_BINOMIAL}"
            note += " MISSED" * (most is not None and slower > _MOST_COMPILATION)
            most = most * allowance if most and is_allowed else most
            if name == "Negative binomial":
                most = timings[NEGATIVE_BINOMIAL].seconds / timings[POISSON].seconds
            time, ratio = f"{timing.seconds / steps * 1e6:,.0f} us", timing.seconds / timings[POISSON].seconds
            yield Line(label(name, rows), time, ratio, POISSON, most, note)


def other_data() -> Iterator[Line]:
    """The CMP by its mean at other counts and other values of nu, all by one program."""
    for rows in SIZES[:3]:
        steps, make = 100_000 // rows, LAWS[BY_MEAN][0]
        program = looped(make, steps)
        work = {str(x): (program, loop_of(make, rows, steps, *np.log(x))[1]) for x in _OTHER_DATA}
        timings = time_in_turns({POISSON: loop_of(LAWS[POISSON][0], rows, steps), **work})
        for count, nu in _OTHER_DATA:
            timing, name = timings[str((count, nu))], label(f"counts near {count}, nu {nu}", rows)
            assert np.isfinite(timing.result[1]), name
            most = _MOST_IF_NARROW if nu >= _NARROW and rows >= 1000 else None
            time, ratio = f"{timing.seconds / steps * 1e6:,.0f} us", timing.seconds / timings[POISSON].seconds
            yield Line(name, time, ratio, POISSON, most)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    report([*inner_loop(), *other_data()])
