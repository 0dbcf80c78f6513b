"""A table of outcomes: the way to the q-values against edgeR, a first fit against a loop of `glm`, and memory."""

import os
import resource
import sys
import tempfile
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
    glm_many("~ g + x", counts, data, family=family).fit(shrink=False, progress=False)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.perf_counter()
    for y in counts.T[:_LOOPED]:
        comjax.glm("y ~ g + x", data.assign(y=y), family=family).fit()
    return (
        seconds,
        (time.perf_counter() - start) * outcomes / _LOOPED,
        (peak - before) * (1 if sys.platform == "darwin" else 1024),
    )


def _to_q_values(path: str) -> float:
    """The processor's seconds, for a file whose first two columns are the covariates. The imports are left out."""
    table, glm_many, size_factors = pd.read_csv(path), comjax.glm_many, comjax.size_factors
    counts, start = table.iloc[:, 2:], time.process_time()
    model = glm_many("~ x + g", counts, table[["g", "x"]], family="negative_binomial", exposure=size_factors(counts))
    model.fit(shrink=True, progress=False).test("g")
    return time.process_time() - start


def _tables() -> Iterator[tuple[str, pd.DataFrame]]:
    """PASILLA names a file of genes by samples, whose first four samples are untreated."""
    if "PASILLA" in os.environ:
        genes = pd.read_csv(os.environ["PASILLA"], index_col=0).iloc[:, :7]
        samples = pd.DataFrame({"g": [0, 0, 0, 0, 1, 1, 1], "x": [0, 0, 1, 1, 0, 1, 1]}, genes.columns)
        yield "pasilla, 14,599 genes of 7 rows", samples.join(genes.T)
    for outcomes, rows in (20_000, 6), (10_000, 24), (2000, 1000):
        counts, data = study(outcomes, rows)
        yield f"{outcomes:,} outcomes of {rows:,} rows", data.join(pd.DataFrame(counts))


def against_edger() -> Iterator[Line]:
    """Both find size factors, shrink the dispersions, fit, test one coefficient and give q-values."""
    for name, table in _tables():
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := f"{folder}/table.csv", index=False)
            own = min(numbers_from(sys.executable, "-m", "benchmarks.many", path)[0][0] for _ in range(3))
        peer = [found[0][0] for _ in range(3) if (found := run_in_r("edgeR", table))]
        note = f"edgeR takes {min(peer):.1f} s" if peer else "edgeR is not installed"
        yield Line(f"{name}, to the q-values", f"{own:.2f} s", own / min(peer) if peer else None, "edgeR", 1, note)


def many() -> Iterator[Line]:
    yield from against_edger()
    for (outcomes, rows), targets in _TARGETS.items():
        for family, factor in targets.items():
            seconds, loop, _ = numbers_from(sys.executable, "-m", "benchmarks.many", family, outcomes, rows)[0]
            work = f"{outcomes:,} outcomes of {rows:,} rows, {family}"
            yield Line(work, f"{seconds:.1f} s", seconds / loop, "a loop of glm", 1 / factor)
    seconds, _, added = numbers_from(sys.executable, "-m", "benchmarks.many", "negative_binomial", *_LARGE)[0]
    note = f"{added / 1e6:,.0f} MB beyond the input" + " MISSED" * (added > _MOST_BYTES)
    yield Line(f"{_LARGE[0]:,} outcomes of {_LARGE[1]:,} rows, negative_binomial", f"{seconds:.0f} s", note=note)


if __name__ == "__main__":
    if sys.argv[1:]:
        warnings.simplefilter("ignore")
        print(*_first_fit(sys.argv[1], *map(int, sys.argv[2:])) if sys.argv[2:] else [_to_q_values(sys.argv[1])])
    else:
        report(many())
