"""`log_sum` with its gradient on 1,000 rows of an N-mixture, against a fixed cut with just enough terms and SciPy."""

import timeit
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from scipy import integrate, special

import comjax
from benchmarks.measure import Line, Work, report, time_in_turns


def _term(k: Any, rate: Any, p: Any, a: Any, b: Any, xp: Any = jnp, gammaln: Any = jax.scipy.special.gammaln) -> Any:
    """Of k animals, and of two visits that saw a and b of them."""
    seen = (a + b) * xp.log(p) + (2 * k - a - b) * xp.log1p(-p) - gammaln(k - a + 1) - gammaln(k - b + 1)
    return k * xp.log(rate) - rate + gammaln(k + 1) + seen


def _work(rate: float, cut: int | None = None, rows: int = 1000) -> Work:
    rng = np.random.default_rng(0)
    rates = rate * rng.uniform(0.8, 1.2, rows)

    def total(rates: Any, p: Any, seen: Any) -> Any:
        if cut is None:
            return comjax.log_sum(_term, rates, p, *seen, low=seen.max(0)).sum()
        return jax.nn.logsumexp(_term(seen.max(0) + jnp.arange(cut)[:, None], rates, p, *seen), 0).sum()

    return jax.value_and_grad(total, (0, 1)), (rates, 0.5, rng.binomial(rng.poisson(rates), 0.5, (2, rows)) * 1.0)


def sums() -> Iterator[Line]:
    work = {"small": _work(20), "large": _work(5000), "huge": _work(1e7), "many": _work(20, rows=10_000)}
    found = time_in_turns(work | {"small cut": _work(20, 64), "large cut": _work(5000, 4096)})
    rates, p, seen = work["small"][1]
    term = partial(_term, xp=np, gammaln=special.gammaln)
    by_scipy = partial(integrate.nsum, term, seen.max(0), np.inf, args=(rates, p, *seen), log=True)
    seconds = {name: x.seconds for name, x in found.items()} | {
        "nsum": min(timeit.repeat(by_scipy, number=1, repeat=3))
    }
    for name, own, other, yardstick, most in (
        ("20", "small", "small cut", "a cut at 64", 5),
        ("20", "small", "nsum", "SciPy's nsum, with no gradient", 0.2),
        ("5,000", "large", "large cut", "a cut at 4,096", 0.1),
        ("ten million", "huge", "large", "counts near 5,000", 2),
    ):
        yield Line(
            f"log_sum, counts near {name}",
            f"{1e3 * seconds[own]:.1f} ms",
            seconds[own] / seconds[other],
            yardstick,
            most,
        )
    peak = found["many"].peak_bytes
    yield Line(
        "log_sum, memory of 10,000 rows", f"{peak / 1e6:.0f} MB", peak / found["small"].peak_bytes, "1,000 rows", 11
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    report(sums())
