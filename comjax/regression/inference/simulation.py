"""A check of a fit against counts simulated from it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from comjax.design.blocks import Design

_CELLS_A_BATCH = 2**16


def check_by_simulation(
    design: Design, mean: np.ndarray, variance: np.ndarray, simulate: Callable[[int], np.ndarray], draws: int
) -> pd.DataFrame:
    """`design` has one row an observation, and `simulate` gives so many samples of it on the first axis."""

    def statistics(y: np.ndarray) -> np.ndarray:
        return np.stack([(y == 0).sum(-1), ((y - mean) ** 2 / variance).mean(-1)], axis=-1)

    size, observed = max(_CELLS_A_BATCH // len(design.y), 1), statistics(design.y)
    simulated = np.vstack([statistics(simulate(min(size, draws - done))) for done in range(0, draws, size)])
    tail = np.minimum((simulated <= observed).sum(0), (simulated >= observed).sum(0))
    low, high = np.quantile(simulated, [0.025, 0.975], axis=0)
    columns = {"observed": observed, "expected": simulated.mean(0), "low": low, "high": high}
    return pd.DataFrame(columns | {"pvalue": np.minimum(2 * (tail + 1) / (draws + 1), 1)}, ["zeros", "dispersion"])
