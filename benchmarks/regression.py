"""A mean-form CMP regression on five covariates, from a data frame to the standard errors, against glmmTMB."""

import resource
import sys
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

import comjax
from benchmarks.measure import Line, numbers_from, report
from benchmarks.peers import run_in_r


def data_set(rows: int) -> pd.DataFrame:
    """Under-dispersed counts near 8."""
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(rows, 5))
    trials = np.round(3 * np.exp(2 + covariates @ [0.2, -0.1, 0.1, 0, 0.15])).astype(int)
    return pd.DataFrame(covariates, columns=list("abcde")).assign(y=rng.binomial(trials, 1 / 3))


def fit_in_this_process(rows: int, repeats: int) -> None:
    """Print the seconds of the first fit and of the best repeat, the peak memory in MB, and the log-likelihood."""
    data, seconds = data_set(rows), []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = comjax.glm("y ~ a + b + c + d + e", data).fit()
        seconds.append(time.perf_counter() - start)
        assert result.converged
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(seconds[0], min(seconds), peak, result.llf)


def out_of_trials() -> Iterator[Line]:
    """The same rows as counts out of 30, by the CMP and by the CMP-binomial in turns."""
    data, seconds = data_set(10_000).clip(upper=30), {"cmp_mean": np.inf, "cmp_binomial": np.inf}
    for family in [*seconds] * 9:
        start = time.perf_counter()
        comjax.glm("y ~ .", data, family=family, trials=30 if family == "cmp_binomial" else None).fit()
        seconds[family] = min(seconds[family], time.perf_counter() - start)
    own = seconds["cmp_binomial"]
    yield Line(
        "CMP-binomial regression, 10,000 rows out of 30", f"{own:.3f} s", own / seconds["cmp_mean"], "the CMP's", 3
    )


def regression() -> Iterator[Line]:
    yield from out_of_trials()

    def fresh(rows: int, repeats: int) -> tuple[list[float], float]:
        return numbers_from(sys.executable, "-m", "benchmarks.regression", rows, repeats)

    (first, _, _, llf), cold = min((fresh(10_000, 0) for _ in range(2)), key=lambda run: run[1])
    warm, data = fresh(10_000, 9)[0][1], data_set(10_000)
    peer, ratios = run_in_r("glmmTMB", data, "y ~ a + b + c + d + e", "compois"), (None, None)
    if peer is None:
        yield Line("glmmTMB, 10,000 rows", "not installed")
    else:
        (seconds, their_llf, *coefficients), lived = peer
        model, ratios = comjax.glm("y ~ a + b + c + d + e", data), (warm / seconds, cold / lived)
        exact = model.fit(fixed=dict(zip(model.names, coefficients, strict=True))).llf
        note = (
            f"{lived:.1f} s from cold; llf error {abs(their_llf - exact):.0e}, and {llf - exact:.0e} short of "
            "the maximum"
        )
        yield Line("glmmTMB, 10,000 rows", f"{seconds:.1f} s", note=note)
    yield Line("Regression, 10,000 rows, repeated", f"{warm:.3f} s", ratios[0], "glmmTMB", 1 / 200)
    yield Line(
        "Regression, 10,000 rows, cold process",
        f"{cold:.1f} s",
        ratios[1],
        "glmmTMB, cold",
        1 / 8,
        f"{first:.1f} s in the first fit",
    )
    first, large, peak, _ = fresh(1_000_000, 1)[0]
    note = f"{first:.1f} s in the first fit; peak {peak:,.0f} MB"
    yield Line("Regression, 1,000,000 rows, repeated", f"{large:.2f} s", large / warm, "10,000 rows", 144, note)


if __name__ == "__main__":
    if sys.argv[1:]:
        fit_in_this_process(*map(int, sys.argv[1:]))
    else:
        report(regression())
