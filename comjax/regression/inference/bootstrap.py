"""The parametric bootstrap, with the replicates of a batch fitted side by side."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from tqdm import tqdm

from comjax.design.blocks import DISPERSION
from comjax.regression.inference.prediction import normal_quantile
from comjax.regression.likelihood.row_laws import draw, linear_predictors, random_key
from comjax.regression.likelihood.scaling import Scaled, coefficient_names, part_slices
from comjax.regression.likelihood.structure import Data, Structure
from comjax.regression.maximum.endings import Ending, diagnose
from comjax.regression.maximum.solver import TOLERANCE, Solution, solve

_CELLS_A_BATCH = 2**17  # rows times coefficients times replicates; a batch waits for its slowest fit
_LARGEST_BATCH = 32
_MOST_STEPS = 100
_OFF_THE_BOUNDARY = -8.0  # the log shape from which replicates of a boundary fit start


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """Refits of data simulated from a fit.

    Attributes:
        params: One row a replicate; NaN where it failed, and -inf for a constant dispersion on its boundary.
        status: How each replicate ended.
    """

    params: pd.DataFrame
    status: pd.Series

    @property
    def failed(self) -> pd.Series:
        """The cause for each replicate that found no maximum. These are left out of `bse` and `conf_int`."""
        return self.status[~self.status.isin([Ending.CONVERGED.value, Ending.BOUNDARY.value])]

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each coefficient; NaN if a replicate put it at -inf."""
        with np.errstate(invalid="ignore"):
            return self.params.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, in the columns 0 and 1."""
        normal_quantile(alpha)
        ends = [
            self.params.quantile(alpha / 2, interpolation="lower"),
            self.params.quantile(1 - alpha / 2, interpolation="higher"),
        ]
        return pd.concat(ends, axis=1, keys=[0, 1])

    def __repr__(self) -> str:
        endings = ", ".join(f"{count} {ending}" for ending, count in self.status.value_counts().items())
        table = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1).assign(bse=self.bse)
        return f"{len(self.status)} bootstrap replicates, {len(self.failed)} failed ({endings})\n{table}"


@partial(jax.jit, static_argnums=0)
def _solve_many(structure: Structure, data: Data, outcomes: Array, start: Array) -> Solution:
    return jax.vmap(lambda y: solve(structure, data._replace(y=y), start, _MOST_STEPS))(outcomes)


def bootstrap(scaled: Scaled, coefficients: np.ndarray, replicates: int, seed: Any, progress: bool) -> Bootstrap:
    """`scaled` has one row an observation."""
    structure, design, key = scaled.structure, scaled.design, random_key(seed)
    linear = linear_predictors(design, coefficients)
    start = scaled.theta(np.where(np.isinf(coefficients), _OFF_THE_BOUNDARY, coefficients))
    size = int(np.clip(_CELLS_A_BATCH // (len(design.y) * len(start)), 1, min(_LARGEST_BATCH, replicates)))
    constant = DISPERSION in design.blocks and design.blocks[DISPERSION].matrix.shape == (1, 1)
    rows, endings = [], list[str]()
    with jax.enable_x64(True), tqdm(total=replicates, desc="bootstrap", disable=not progress) as bar:
        data = jax.device_put(scaled.data)
        for first in range(0, replicates, size):
            outcomes = draw(structure, linear, jax.random.fold_in(key, first), (size,)).astype(np.float64)
            solutions = jax.device_get(_solve_many(structure, data, outcomes, start))
            for i in range(min(size, replicates - first)):
                solution = jax.tree.map(lambda x, i=i: x[i], solutions)
                diagnosis = diagnose(scaled, outcomes[i], solution, TOLERANCE)
                found = scaled.coefficients(solution.point.x)
                if diagnosis.ending is Ending.BOUNDARY and constant:
                    found[part_slices(design)[DISPERSION]] = -np.inf
                # At the boundary log mu has no finite value, so such a replicate gives no coefficients.
                lost = diagnosis.ending is Ending.BOUNDARY and structure.family.limit is not None
                rows.append(found if diagnosis.converged and not lost else np.full(len(found), np.nan))
                endings.append("mu runs to 0" if lost else diagnosis.ending.value)
            bar.update(len(rows) - bar.n)
    return Bootstrap(
        pd.DataFrame(rows, columns=coefficient_names(structure, design)), pd.Series(endings, name="status")
    )
