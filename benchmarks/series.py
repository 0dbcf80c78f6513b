"""Autoregressive effects: CMP fits of a panel against glmmTMB's, and the growth with the length of a series.

Set VISITS to a CSV with the columns y, x, week, patient and clinic, or 400 simulated rows stand in.
"""

import os
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import comjax
from benchmarks.measure import Line, report
from benchmarks.peers import run_in_r

_PANEL = "y ~ x + ar1(factor(week) + 0 | patient)"  # glmmTMB's spelling, which both read


def _counts(rng: np.random.Generator, log_mean: np.ndarray) -> np.ndarray:
    return rng.binomial(trials := np.ceil(3 * np.exp(log_mean)).astype(int), np.exp(log_mean) / trials)


def _panel() -> pd.DataFrame:
    if path := os.environ.get("VISITS"):
        return pd.read_csv(path)
    rng, (patient, week) = np.random.default_rng(0), np.divmod(np.arange(400), 10)
    x, effects = rng.normal(size=400), lfilter([0.2], [1, -0.85], rng.normal(size=(40, 60)))[:, -10:].ravel()
    y = _counts(rng, 1.8 + 0.2 * x + effects + rng.normal(0, 0.4, 8)[patient // 5])
    return pd.DataFrame({"y": y, "x": x, "week": week, "patient": patient, "clinic": patient // 5})


def _seconds(formula: str, data: pd.DataFrame) -> tuple[float, float]:
    glm, start = comjax.glm, time.perf_counter()
    result = glm(formula, data).fit()
    assert result.converged
    return time.perf_counter() - start, result.llf


def series() -> Iterator[Line]:
    data = _panel()
    for formula in (_PANEL, f"{_PANEL} + (1 | clinic)"):
        (seconds, llf), peer = _seconds(formula, data), run_in_r("glmmTMB", data, formula, "compois")
        line = Line(
            f"{len(data)} rows, ar1" + " and clinics" * (formula != _PANEL),
            f"{seconds:.2f} s",
            note="glmmTMB is not installed",
        )
        if peer is not None:
            note = f"glmmTMB takes {peer[0][0]:.0f} s; llf differs by {abs(llf - peer[0][1]):.0e}"
            line = line._replace(ratio=seconds / peer[0][0], yardstick="glmmTMB", most=1 / 30, note=note)
        yield line
    rng = np.random.default_rng(0)
    long = pd.DataFrame(
        {"t": range(20_000), "y": _counts(rng, 2 + lfilter([0.15], [1, -0.9], rng.normal(size=20_000)))}
    )
    short, seconds = (_seconds("y ~ 1 + ar1(t)", long.head(rows))[0] for rows in (2000, 20_000))
    yield Line("One series of 20,000 steps", f"{seconds:.1f} s", seconds / short, "2,000 steps", 15)


if __name__ == "__main__":
    report(series())
