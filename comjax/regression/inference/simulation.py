"""A check of a fit against counts simulated from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from comjax.design.blocks import Design
from comjax.design.ranges import bands_of
from comjax.fitting.batch import Outcomes, estimate_batch
from comjax.fitting.boundary import finite_start, limit_model
from comjax.fitting.estimate import Estimate
from comjax.model.row_laws import ask, draw, in_float64, linear_predictors
from comjax.model.structure import Structure
from comjax.progress import with_progress

_CELLS_A_BATCH = 2**16  # rows times samples that are drawn at once


def _statistics(structure: Structure, linear: list[np.ndarray], counts: np.ndarray) -> np.ndarray:
    """The number of zeros and the dispersion, on a last axis."""
    mean, variance = (ask(structure, name, linear) for name in ("mean", "variance"))
    squares = (counts - mean) ** 2 / np.maximum(variance, 1e-300)
    return np.stack(np.broadcast_arrays((counts == 0).sum(-1), squares.mean(-1)), axis=-1)


class Refits(NamedTuple):
    """A fit follows its own counts, so they are nearer to it than new ones are. The samples get the same advantage."""

    structure: Structure
    design: Design
    fit: Estimate

    def _at(self, coefficients: np.ndarray, counts: np.ndarray, at_limit: bool) -> tuple[np.ndarray, np.ndarray]:
        """The statistics, and the zeros that each fit expects."""
        structure, design = limit_model(self.structure, self.design) if at_limit else self[:2]
        linear = [x.T for x in linear_predictors(design, coefficients.T)]
        return _statistics(structure, linear, counts), (ask(structure, "zero", linear) + 0 * counts).sum(-1)

    def statistics(self, samples: Outcomes) -> np.ndarray:
        """Those of the counts and of the samples. A sample's zeros are less those that its refit expects beyond the
        fit's, and rounded, since under a hurdle all are then the same."""
        own, expected = self._at(self.fit.coefficients[None], self.design.y[None], False)
        start = finite_start(self.fit.coefficients)
        refits = estimate_batch(self.structure, self.design, self.fit.fixed, samples, start=start, is_hidden=True)
        found = np.zeros((len(samples.y), 2))
        for at_limit in set(refits.at_limit):
            chosen = refits.at_limit == at_limit
            found[chosen], zeros = self._at(refits.coefficients[chosen], samples.y[chosen], at_limit)
            found[chosen, 0] = np.round(found[chosen, 0] - zeros + expected, 3) + 0.0
        return np.array(np.broadcast_arrays(own, found))[:, np.isfinite(found).all(1)]


@in_float64()
def check_by_simulation(
    structure: Structure,
    design: Design,
    predictors: Callable[[int], list[np.ndarray]],
    draws: int,
    random: np.random.Generator,
    refits: Refits | None,
) -> pd.DataFrame:
    """`predictors` gives the rows' predictors for so many samples: the same for all, or one row for each."""
    y, bands = design.y, bands_of(design, "A simulation test", " Use the quantile residuals.")
    size, batches = max(_CELLS_A_BATCH // len(y), 1), []
    for count in (min(size, draws - done) for done in with_progress("Simulating", range(0, draws, size))):
        linear = predictors(count)
        samples = Outcomes(*bands.record(draw(structure, linear, random, (count, len(y))) * 1.0))
        if refits is None:
            batches.append(_statistics(structure, linear, np.array(np.broadcast_arrays(y, samples.y))))
        else:
            batches.append(refits.statistics(samples))
    observed, simulated = np.concatenate(batches, axis=1)
    tail = np.minimum((simulated <= observed).sum(0), (simulated >= observed).sum(0))
    low, high = np.quantile(simulated, [0.025, 0.975], axis=0)
    columns = {"observed": observed.mean(0), "expected": simulated.mean(0), "low": low, "high": high}
    return pd.DataFrame(
        columns | {"pvalue": np.minimum(2 * (tail + 1) / (len(simulated) + 1), 1)}, ["zeros", "dispersion"]
    )
