"""The log-likelihood with its gradient, against numpyro's Poisson and the textbook loop."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro.distributions as dist
from jax import Array

import comjax
from benchmarks.by_hand import textbook_row
from benchmarks.measure import Line, Timing, Work, report, time_in_turns

ROWS = 100_000
_CHECKED_ROWS = 4
Make = Callable[[Array, Array], Any]


def poisson(eta: Array, _: Array) -> dist.Distribution:
    return dist.Poisson(jnp.exp(eta))


def negative_binomial(eta: Array, size: Array) -> dist.Distribution:
    return dist.NegativeBinomial2(jnp.exp(eta), size)


def cmp(eta: Array, nu: Array) -> dist.Distribution:
    return comjax.COMPoissonLogRate(eta * nu, nu)


def cmp_mean(eta: Array, nu: Array) -> dist.Distribution:
    return comjax.COMPoissonMean(jnp.exp(eta), nu)


def double_poisson(eta: Array, phi: Array) -> dist.Distribution:
    return comjax.DoublePoisson(jnp.exp(eta), phi)


def parameters(rows: int, log_mean: float = 2.0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.normal(log_mean, 0.3, rows), np.exp(rng.normal(0, 0.3, rows))


def likelihood(make: Make, eta: np.ndarray, nu: Any, mapped: bool = False) -> Work:
    """The result is ((total, the first rows' log masses), gradient)."""

    def log_prob(eta: Array, nu: Array, y: Array) -> Array:
        return make(eta, nu).log_prob(y)

    def total(eta: Array, nu: Array, y: Array) -> tuple[Array, Array]:
        rows = (jax.vmap(log_prob) if mapped else log_prob)(eta, nu, y)
        return rows.sum(), rows[1 : 1 + _CHECKED_ROWS]

    return jax.value_and_grad(total, (0, 1), has_aux=True), (eta, nu, np.random.default_rng(1).poisson(np.exp(eta)))


def exact_log_mass(make: Make, eta: float, nu: float, y: int) -> float:
    """By direct summation to 30 digits."""
    with mpmath.workdps(30):
        eta, nu = mpmath.mpf(float(eta)), mpmath.mpf(float(1 if make is poisson else nu))
        mu, y = mpmath.exp(eta), int(y)
        if make is negative_binomial:
            return float(mpmath.log(mpmath.binomial(y + nu - 1, y) * (nu / (nu + mu)) ** nu * (mu / (nu + mu)) ** y))
        reach = int(10 * (mu / nu) ** 0.5 + 40 / nu)
        counts = range(max(min(int(mu) - reach, y), 0), max(int(mu) + reach, y + 1))
        logs = [nu * (k * eta - mpmath.loggamma(k + 1)) for k in counts]
        if make is double_poisson:
            logs = [nu * k * eta + (1 - nu) * (k * mpmath.log(k or 1) - k) - mpmath.loggamma(k + 1) for k in counts]

        def mean_gap(tilt: Any) -> Any:
            weights = [mpmath.exp(log + tilt * k) for k, log in zip(counts, logs, strict=True)]
            return mpmath.fdot(counts, weights) / mpmath.fsum(weights) - mu

        tilt = mpmath.findroot(mean_gap, (0, 0.01)) if make is cmp_mean else 0
        logs = [log + tilt * k for k, log in zip(counts, logs, strict=True)]
        return float(logs[y - counts[0]] - mpmath.log(mpmath.fsum(map(mpmath.exp, logs))))


def worst_error(make: Make, work: Work, got: Array) -> str:
    rows = zip(*(x[1 : 1 + _CHECKED_ROWS] for x in np.broadcast_arrays(*work[1])), strict=True)
    return f"error {np.abs(np.array([exact_log_mass(make, *row) for row in rows]) - np.asarray(got, float)).max():.0e}"


def _per_row(timing: Timing, rows: int) -> str:
    return f"{timing.seconds / rows * 1e9:,.0f} ns a row"


def cases() -> Iterator[Line]:
    eta, nu = parameters(ROWS)
    hard_eta, hard_nu = eta.copy(), nu.copy()
    hard_eta[::2000], hard_eta[1000::2000], hard_nu[1000::2000] = 14.0, 6.0, 1e-4
    row_nu = "CMP, nu per row"
    # name: (law, its arguments, yardstick, the most time as a multiple of the yardstick's)
    table: dict[str, tuple[Make, tuple[Any, ...], str, float | None]] = {
        "Poisson": (poisson, (eta, 1.0), "Poisson", None),
        "Negative binomial": (negative_binomial, (eta, 1.5), "Poisson", None),
        "CMP, nu shared": (cmp, (eta, 1.5), "Poisson", 3),
        "CMP by its mean, nu shared": (cmp_mean, (eta, 1.5), "Poisson", 5),
        "Double Poisson, phi shared": (double_poisson, (eta, 1.5), "Poisson", 3),
        row_nu: (cmp, (eta, nu), "Textbook loop", 1 / 12),
        "Double Poisson, phi per row": (double_poisson, (eta, nu), "Textbook loop", 1 / 12),
        "CMP by its mean, nu per row": (cmp_mean, (eta, nu), row_nu, 4),
        f"{row_nu}, under vmap": (cmp, (eta, nu, True), row_nu, 1.3),
        f"{row_nu}, 1 row in 1,000 hard": (cmp, (hard_eta, hard_nu), row_nu, 2),
        f"{row_nu}, counts near 1": (cmp, (eta - 2, nu), row_nu, None),
        f"{row_nu}, counts near 1e3": (cmp, (eta + 5, nu), row_nu, 3),
        f"{row_nu}, counts near 1e6": (cmp, (eta + 12, nu), row_nu, 3),
    }
    work = {name: likelihood(make, *arguments) for name, (make, arguments, _, _) in table.items()}
    work["Textbook loop"] = jax.vmap(textbook_row), (eta * nu, nu)
    timings = time_in_turns(work, rounds=15)
    for name, (make, _, yardstick, most) in table.items():
        timing = timings[name]
        note = f"{worst_error(make, work[name], timing.result[0][1])}; compiles in {timing.compile_seconds:.1f} s"
        yield Line(name, _per_row(timing, ROWS), timing.seconds / timings[yardstick].seconds, yardstick, most, note)
    loop = timings["Textbook loop"]
    error = worst_error(cmp, (textbook_row, (eta, nu, 0)), -loop.result[0][1 : 1 + _CHECKED_ROWS])
    yield Line("Textbook loop", _per_row(loop, ROWS), loop.seconds / timings["Poisson"].seconds, "Poisson", None, error)

    with jax.enable_x64(False):
        single = {name: work[name] for name in ("Poisson", "CMP, nu shared", row_nu, f"{row_nu}, counts near 1e6")}
        timings = time_in_turns(single)
    for name, timing in timings.items():
        ratio, error = (
            timing.seconds / timings["Poisson"].seconds,
            worst_error(table[name][0], work[name], timing.result[0][1]),
        )
        yield Line(f"float32: {name}", _per_row(timing, ROWS), ratio, "float32: Poisson", None, error)


def scaling() -> Iterator[Line]:
    sizes = [10**power for power in range(2, 8)]
    for name in ("Poisson", "nu shared", "nu per row"):
        make, rows = poisson if name == "Poisson" else cmp, {n: parameters(n) for n in sizes}
        work = {str(n): likelihood(make, eta, nu if name == "nu per row" else 1.5) for n, (eta, nu) in rows.items()}
        timings = list(time_in_turns(work, rounds=5).values())
        for n, timing, last in zip(sizes, timings, [None, *timings], strict=False):
            label, note = f"{name}, {n:,} rows", f"{timing.peak_bytes / 1e6:.3g} MB"
            if last is None:
                yield Line(label, _per_row(timing, n), note=note)
                continue
            most = None if name == "Poisson" else 12
            growth = timing.peak_bytes / last.peak_bytes
            note += f", {growth:.1f} times" + " MISSED" * bool(growth > 12)
            yield Line(label, _per_row(timing, n), timing.seconds / last.seconds, "a tenth of the rows", most, note)


def sampling() -> Iterator[Line]:
    (eta, nu), key = parameters(ROWS), jax.random.key(0)
    laws = {
        "CMP": (cmp, eta),
        "CMP, counts near 1e6": (cmp, eta + 12),
        "CMP by its mean": (cmp_mean, eta),
        "Double Poisson": (double_poisson, eta),
    }
    work: dict[str, Work] = {
        name: (lambda key, eta, nu, make=make: make(eta, nu).sample(key), (key, location, nu))
        for name, (make, location) in laws.items()
    }
    timings = time_in_turns(work | {"jax.random.poisson": (jax.random.poisson, (key, np.exp(eta)))})
    for name, timing in timings.items():
        ratio = timing.seconds / timings["jax.random.poisson"].seconds
        yield Line(
            f"Sampling: {name}", _per_row(timing, ROWS), ratio, "jax.random.poisson", 5 if name in laws else None
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    report([*cases(), *scaling(), *sampling()])
