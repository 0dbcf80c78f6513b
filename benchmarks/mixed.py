"""Mixed models: the first fit in a process against glmmTMB's, and the growth with the rows and the levels.

Set SALAMANDERS to the CSV of the data of Price et al. (2016), which glmmTMB ships. Without it, simulated counts of the
same design stand in.
"""

import os
import sys
import time
import tracemalloc
from collections.abc import Iterator

import numpy as np
import pandas as pd

import comjax
from benchmarks.measure import Line, numbers_from, report
from benchmarks.peers import run_in_r

_PEERS = {"cmp_mean": ("compois", 1 / 100), "poisson": ("poisson", 1), "negative_binomial": ("nbinom2", 1)}
_SALAMANDERS, _FIXED, _CROSSED = "count ~ spp + mined + (1 | site)", "y ~ x + z", "y ~ x + z + (1 | a) + (1 | b)"


def salamanders() -> tuple[str, pd.DataFrame]:
    if path := os.environ.get("SALAMANDERS"):
        return "Salamanders", pd.read_csv(path)[["count", "spp", "mined", "site"]]
    rng, site, species = np.random.default_rng(0), np.arange(644) % 23, np.arange(644) // 92
    mean = np.exp(1.2 - 0.25 * species - 2 * (site > 11) + rng.normal(0, 0.55, 23)[site])
    labels = {"spp": np.array(list("abcdefg"))[species], "mined": np.where(site > 11, "yes", "no"), "site": site}
    return "644 simulated rows", pd.DataFrame(labels | {"count": rng.negative_binomial(1.5, 1.5 / (1.5 + mean))})


def crossed(rows: int) -> pd.DataFrame:
    """Under-dispersed counts near 4, with 2 levels of a for 45 rows, and 100 levels of b."""
    rng, levels = np.random.default_rng(0), rows * 2 // 45
    (x, z), a, b = rng.normal(size=(2, rows)), rng.integers(0, levels, rows), rng.integers(0, 100, rows)
    mean = np.exp(1.3 + 0.3 * x + rng.normal(0, 0.3, levels)[a] + rng.normal(0, 0.2, 100)[b])
    trials = np.ceil(2 * mean).astype(int)
    return pd.DataFrame({"y": rng.binomial(trials, mean / trials), "x": x, "z": z, "a": a, "b": b})


def _seconds(formula: str, data: pd.DataFrame, family: str = "cmp_mean") -> tuple[float, float]:
    glm, start = comjax.glm, time.perf_counter()
    result = glm(formula, data, family=family).fit()
    assert result.converged
    return time.perf_counter() - start, result.llf


def _against_glmmtmb() -> Iterator[Line]:
    name, data = salamanders()
    for family, (theirs, most) in _PEERS.items():
        seconds, llf = min(numbers_from(sys.executable, "-m", "benchmarks.mixed", family)[0] for _ in range(2))
        work, peer = f"{name}, {family}, first fit", run_in_r("glmmTMB", data, _SALAMANDERS, theirs)
        if peer is None:
            yield Line(work, f"{seconds:.2f} s", note="glmmTMB is not installed")
            continue
        note = f"glmmTMB takes {peer[0][0]:.2f} s; llf differs by {abs(llf - peer[0][1]):.0e}"
        yield Line(work, f"{seconds:.2f} s", seconds / peer[0][0], "glmmTMB", most, note)


def mixed() -> Iterator[Line]:
    yield from _against_glmmtmb()
    data = crossed(45_000)
    plain, seconds = min(_seconds(_FIXED, data)[0] for _ in range(3)), _seconds(_CROSSED, data)[0]
    yield Line("45,000 rows, 2,000 by 100 levels", f"{seconds:.1f} s", seconds / plain, "no random terms", 100)
    last = None
    for rows in (10_000, 100_000, 1_000_000):
        data = crossed(rows)
        tracemalloc.start()
        seconds, peak = _seconds(_CROSSED, data)[0], tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds = _seconds(_CROSSED, data)[0] if rows < 1_000_000 else seconds  # tracing slows only small arrays
        line = Line(f"Crossed, {rows:,} rows", f"{seconds:.1f} s", note=f"{peak / 1e6:,.0f} MB")
        if last is not None:
            note = f"{line.note}, {peak / last[1]:.1f} times" + " MISSED" * (peak > 12 * last[1])
            line = line._replace(ratio=seconds / last[0], yardstick="a tenth of the rows", most=15, note=note)
        last = seconds, peak
        yield line


if __name__ == "__main__":
    if sys.argv[1:]:
        print(*_seconds(_SALAMANDERS, salamanders()[1], sys.argv[1]))
    else:
        report(mixed())
