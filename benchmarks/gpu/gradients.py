"""A regression's gradient inside a compiled loop, beside a Poisson's and the two that users write by hand."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array, lax
from jax.scipy.special import gammaln

import comjax
from benchmarks.by_hand import CUT, fixed_cut, textbook_loop
from benchmarks.measure import Line

SIZES = 1000, 100_000, 4_000_000
POISSON, LOOP, FIXED, ROW_NU = "Poisson", "textbook loop", f"fixed cut at {CUT} terms", "CMP, a nu for each row"
_MOST = {"CMP by its mean": 6, "double Poisson": 6, ROW_NU: 10}  # Poissons in float32; float64 may take twice that
_SECONDS = 0.05  # that one timing lasts, at least
_LONGEST_LOOP = 3e7  # rows times the largest count, beyond which the textbook loop is not waited for on real data


class Regime(NamedTuple):
    log_mean: float
    spread: float
    nu: float

    def __str__(self) -> str:
        return f"counts near {np.exp(self.log_mean):.3g}, nu {self.nu:.2g}"


class Rows(NamedTuple):
    """`shift` takes nu times the log mean to the exact log rate, so that the sums by hand have the laws of `ROW_NU`.
    They are thus spared the solve for the mean, which would take several of them."""

    x: Array
    y: Array
    shift: Array


EVERYDAY = Regime(1.5, 0.5, 1.5)
Law = Callable[[Array, Array, Array, Rows], Array]  # of the log mean, a shared shape and a shape for each row


def _by_hand(log_normalizer: Callable[[Array, Array], Array]) -> Law:
    def log_prob(eta: Array, _: Array, nu: Array, rows: Rows) -> Array:
        log_rate = eta * nu + rows.shift
        return rows.y * log_rate - nu * gammaln(rows.y + 1.0) - log_normalizer(log_rate, nu)

    return log_prob


LAWS: dict[str, Law] = {
    POISSON: lambda eta, nu, own, rows: dist.Poisson(jnp.exp(eta)).log_prob(rows.y),
    LOOP: _by_hand(textbook_loop),
    FIXED: _by_hand(fixed_cut),
    "CMP by its mean": lambda eta, nu, own, rows: comjax.COMPoissonMean(jnp.exp(eta), nu).log_prob(rows.y),
    "double Poisson": lambda eta, nu, own, rows: comjax.DoublePoisson(jnp.exp(eta), nu).log_prob(rows.y),
    ROW_NU: lambda eta, nu, own, rows: comjax.COMPoissonMean(jnp.exp(eta), own).log_prob(rows.y),
}


def real_regimes() -> list[Regime]:
    """Of the fits to public data sets, those at three quantiles of the variance, and at the ninth decile of nu."""
    fits = pd.read_csv(Path(__file__).parents[1] / "regimes.csv")
    by_variance, by_nu = np.argsort(fits.log_mean - np.log(fits.nu)), np.argsort(fits.nu)
    places = [
        order.iloc[int(q * len(fits))]
        for order, q in zip([by_variance] * 3 + [by_nu], (0.1, 0.5, 0.9, 0.9), strict=True)
    ]
    return [Regime(*fits.loc[place, list(Regime._fields)]) for place in places]


def _arguments(regime: Regime, size: int) -> tuple[Array, Rows]:
    """A thousand different rows, repeated. So few have their log rates from NumPy, with nothing to compile."""
    rng = np.random.default_rng(0)
    x = np.r_[np.ones((1, 1000)), rng.uniform(-(3**0.5), 3**0.5, (4, 1000))]
    b = np.r_[regime.log_mean, [regime.spread / 2] * 4, np.log(regime.nu)]
    eta, nu = b[:5] @ x, regime.nu * np.exp(0.1 * x[1])
    with jax.enable_x64(True):
        shift = np.asarray(comjax.COMPoissonMean(np.exp(eta), nu).log_rate) - eta * nu
    return jax.device_put((b, Rows(*(np.tile(own, size // 1000) for own in (x, rng.poisson(np.exp(eta)), shift)))))


def _looped(law: Law) -> Any:
    """Each gradient is taken at a point that depends on the last."""

    def loss(b: Array, rows: Rows) -> Array:
        return law((b[:5, None] * rows.x).sum(0), jnp.exp(b[5]), jnp.exp(b[5] + 0.1 * rows.x[1]), rows).mean()

    def run(b: Array, rows: Rows, steps: int) -> Array:
        def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            value, slope = jax.value_and_grad(loss)(state[0], rows)
            return state[0] + 1e-20 * slope, value + 0 * slope.sum()

        return lax.fori_loop(0, steps, step, (b, b[0]))[1]

    return jax.jit(run)


def _timed(program: Any, arguments: tuple[Array, Rows]) -> tuple[float, float]:
    """The seconds of one gradient at best, and the mean log mass. One that takes over a second is timed once."""
    steps, times = 1, list[float]()
    while len(times) < 4 and min(times, default=0) < 1:
        start = time.perf_counter()
        value = float(program(*arguments, steps))
        times.append((time.perf_counter() - start) / steps)
        steps = int(np.ceil(_SECONDS / times[-1]))
    return min(times), value


def _lines(programs: dict[str, Any], regime: Regime, size: int, precision: str) -> Iterator[Line]:
    arguments, has_targets = _arguments(regime, size), jax.default_backend() != "cpu"
    is_long = regime != EVERYDAY and size * (1 + float(arguments[1].y.max())) > _LONGEST_LOOP
    found = {name: _timed(x, arguments) for name, x in programs.items() if not (name == LOOP and is_long)}
    for name, (seconds, value) in found.items():
        work, ratio = f"{precision}, {size:,} rows, {regime}: {name}", seconds / found[POISSON][0]
        if name in (LOOP, FIXED) and not np.isclose(value, found[ROW_NU][1], rtol=1e-3):
            note = f"not timed, as it gives {value:.4g} for {found[ROW_NU][1]:.4g}"
            yield Line(work, "", note=note + " MISSED" * (name == LOOP))  # only a cut may differ
            continue
        most = _MOST[name] * (2 if precision == "float64" else 1) if has_targets and name in _MOST else None
        is_slow = most is not None and LOOP in found and seconds > found[LOOP][0]
        note = "MISSED: not finite" if not np.isfinite(value) else "MISSED: slower than the loop" * is_slow
        yield Line(work, f"{seconds * 1e6:,.0f} us", ratio, POISSON, most, note)


def gradients(is_share: bool) -> Iterator[Line]:
    """The programs of one precision compile side by side, and then each is timed alone."""
    sizes, laws = (SIZES[:1], (POISSON, LOOP, FIXED, ROW_NU)) if is_share else (SIZES, LAWS)
    for precision in ["float32"] if is_share else ["float32", "float64"]:
        with jax.enable_x64(precision == "float64"):
            with ThreadPoolExecutor() as pool:
                compiling = {
                    size: {name: pool.submit(_looped(LAWS[name]).lower(*example, 1).compile) for name in laws}
                    for size, example in ((size, _arguments(EVERYDAY, size)) for size in sizes)
                }
            for size, futures in compiling.items():
                programs = {name: future.result() for name, future in futures.items()}
                for regime in [EVERYDAY, *real_regimes()] if size < SIZES[-1] else [EVERYDAY]:
                    yield from _lines(programs, regime, size, precision)
