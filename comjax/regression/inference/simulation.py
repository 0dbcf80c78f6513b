"""A check of a fit against counts simulated from it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from comjax.design.blocks import Design
from comjax.design.ranges import bands_of
from comjax.model.row_laws import ask, draw
from comjax.model.structure import Structure
from comjax.progress import with_progress

_CELLS_A_BATCH = 2**16  # rows times samples that are drawn at once


def check_by_simulation(
    structure: Structure,
    design: Design,
    predictors: Callable[[int], list[np.ndarray]],
    draws: int,
    random: np.random.Generator,
) -> pd.DataFrame:
    """`predictors` gives the rows' predictors for so many samples: the same for all, or one row for each."""
    y, bands = design.y, bands_of(design, "A simulation test", " Use the quantile residuals.")
    size, batches = max(_CELLS_A_BATCH // len(y), 1), []
    for count in (min(size, draws - done) for done in with_progress("Simulating", range(0, draws, size))):
        linear = predictors(count)
        mean, variance = (ask(structure, name, linear) for name in ("mean", "variance"))
        both = np.array(np.broadcast_arrays(y, bands.record(draw(structure, linear, random, (count, len(y))))[0]))
        batches.append(
            np.stack([(both == 0).sum(-1), ((both - mean) ** 2 / np.maximum(variance, 1e-300)).mean(-1)], axis=-1)
        )
    observed, simulated = np.concatenate(batches, axis=1)
    tail = np.minimum((simulated <= observed).sum(0), (simulated >= observed).sum(0))
    low, high = np.quantile(simulated, [0.025, 0.975], axis=0)
    columns = {"observed": observed.mean(0), "expected": simulated.mean(0), "low": low, "high": high}
    return pd.DataFrame(columns | {"pvalue": np.minimum(2 * (tail + 1) / (draws + 1), 1)}, ["zeros", "dispersion"])
