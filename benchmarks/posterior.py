"""`GLM.sample` at its defaults on 2,000 rows, in a fresh process: effective samples a second, compilation included."""

import sys
import time
from collections.abc import Iterator

import comjax
from benchmarks.measure import Line, numbers_from, report
from benchmarks.peers import run_in_r
from benchmarks.regression import data_set

_ROWS = 2000


def sample_in_this_process(family: str) -> None:
    model, start = comjax.glm("y ~ a + b + c + d + e", data_set(_ROWS), family=family), time.perf_counter()
    least = model.sample(seed=0, progress=False).diagnostics.ess_bulk.min()
    print(time.perf_counter() - start, least)


def posterior() -> Iterator[Line]:
    families = "poisson", "cmp_mean", "cmp_rate", "double_poisson"
    rounds = [[numbers_from(sys.executable, "-m", "benchmarks.posterior", x)[0] for x in families] for _ in range(2)]
    best = [min(runs) for runs in zip(*rounds, strict=True)]
    for family, (seconds, least) in zip(families, best, strict=True):
        work, note = f"GLM.sample, {_ROWS:,} rows: {family}", f"{least / seconds:,.0f} effective samples a second"
        yield Line(work, f"{seconds:.1f} s", seconds / best[0][0], "poisson", None if family == "poisson" else 3, note)
    if (peer := run_in_r("brms", data_set(_ROWS))) is None:
        yield Line(f"brms, {_ROWS:,} rows", "not installed")
        return
    seconds, _, least, *_ = peer[0]
    note = f"{least / seconds:.1f} effective samples a second, from one chain of 1,000 iterations"
    yield Line(f"brms, {_ROWS:,} rows", f"{seconds:.0f} s", seconds / best[0][0], "poisson", None, note)


if __name__ == "__main__":
    if sys.argv[1:]:
        sample_in_this_process(sys.argv[1])
    else:
        report(posterior())
