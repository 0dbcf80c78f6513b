"""A table of outcomes: the first fit in a process against a loop of `glm`, edgeR and glmGamPoi, and its memory."""

import resource
import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import comjax
from benchmarks.measure import Line, numbers_from, report
from benchmarks.peers import run_in_r

# By outcomes and rows, how many times faster than the loop each family must be.
_TARGETS = {
    (10_000, 24): {"negative_binomial": 40, "cmp_mean": 30},
    (2000, 1000): {"negative_binomial": 5, "cmp_mean": 8},
}
_LOOPED, _LARGE, _MOST_BYTES = 200, (20_000, 5000), 2e9


def study(outcomes: int, rows: int) -> tuple[np.ndarray, pd.DataFrame]:
    """Negative binomial counts with means from under 1 to some hundreds, in two groups and with a covariate."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(rows) % 2, "x": rng.normal(size=rows)})
    counts = np.empty((rows, outcomes), np.int32)
    for j, (level, log_theta) in enumerate(rng.normal([2.5, 1.5], [1.5, 0.7], (outcomes, 2))):
        mean = np.exp(level + data.to_numpy() @ rng.normal(0, [0.3, 0.1]))
        counts[:, j] = rng.negative_binomial(np.exp(log_theta), 1 / (1 + mean / np.exp(log_theta)))
    return counts, data


def _first_fit(family: str, outcomes: int, rows: int) -> tuple[float, float, float]:
    """Its seconds, those of a loop as estimated from its first outcomes, and the bytes that it adds to the peak."""
    (counts, data), glm_many = study(outcomes, rows), comjax.glm_many
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    glm_many("~ g + x", counts, data, family=family).fit(progress=False)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.perf_counter()
    for y in counts.T[:_LOOPED]:
        comjax.glm("y ~ g + x", data.assign(y=y), family=family).fit()
    return (
        seconds,
        (time.perf_counter() - start) * outcomes / _LOOPED,
        (peak - before) * (1 if sys.platform == "darwin" else 1024),
    )


def many() -> Iterator[Line]:
    for (outcomes, rows), targets in _TARGETS.items():
        counts, data = study(outcomes, rows)
        peers = {name: run_in_r(name, data.join(pd.DataFrame(counts))) for name in ("edgeR", "glmGamPoi")}
        note = "; ".join(f"{name} takes {found[0][0]:.1f} s" for name, found in peers.items() if found)
        for family, factor in targets.items():
            seconds, loop, _ = numbers_from(sys.executable, "-m", "benchmarks.many", family, outcomes, rows)[0]
            work = f"{outcomes:,} outcomes of {rows:,} rows, {family}"
            yield Line(work, f"{seconds:.1f} s", seconds / loop, "a loop of glm", 1 / factor, note)
    seconds, _, added = numbers_from(sys.executable, "-m", "benchmarks.many", "negative_binomial", *_LARGE)[0]
    note = f"{added / 1e6:,.0f} MB beyond the input" + " MISSED" * (added > _MOST_BYTES)
    yield Line(f"{_LARGE[0]:,} outcomes of {_LARGE[1]:,} rows, negative_binomial", f"{seconds:.0f} s", note=note)


if __name__ == "__main__":
    if sys.argv[1:]:
        warnings.simplefilter("ignore")
        print(*_first_fit(sys.argv[1], *map(int, sys.argv[2:])))
    else:
        report(many())
