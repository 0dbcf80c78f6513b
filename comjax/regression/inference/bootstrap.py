"""The parametric bootstrap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

from comjax.design.blocks import DISPERSION, Design
from comjax.regression.inference.groups import spreads
from comjax.regression.inference.prediction import normal_quantile
from comjax.regression.inference.simulation import CELLS_A_BATCH
from comjax.regression.likelihood.row_derivatives import family_rows, loss_at
from comjax.regression.likelihood.row_laws import draw, generator, in_float64, linear_predictors
from comjax.regression.likelihood.scaling import Scaled, coefficient_names, part_slices
from comjax.regression.likelihood.structure import Structure
from comjax.regression.maximum.endings import Ending, diagnose
from comjax.regression.maximum.estimate import Estimate, estimate
from comjax.regression.maximum.runs import Options
from comjax.regression.maximum.solver import TOLERANCE, damped_step, put_on_devices, solve
from comjax.regression.mixed.layout import Layout

_MOST_STEPS = 100
_ROUGH_TOLERANCE = 1e-4  # on the decrement. At an inner maximum two more steps follow, and each squares the error.
_NO_LOG_MU = "mu runs to 0"  # the status of a replicate on a boundary where log mu has no finite value
_OFF_THE_BOUNDARY = 8.0  # the size of the log shape from which replicates of a boundary fit start


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """Refits of data simulated from a fit.

    Attributes:
        params: One row a replicate; NaN where it failed, and infinite for a constant dispersion on its boundary.
        status: How each replicate ended.
        random_sd: For a mixed model, the same as `params` for the standard deviations.
    """

    params: pd.DataFrame
    status: pd.Series
    random_sd: pd.DataFrame | None = None

    @property
    def failed(self) -> pd.Series:
        """The cause for each replicate that found no maximum. These are left out of `bse` and `conf_int`."""
        return self.status[~self.status.isin([Ending.CONVERGED.value, Ending.BOUNDARY.value])]

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each coefficient; NaN if a replicate put it at infinity."""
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


def bootstrap(scaled: Scaled, coefficients: np.ndarray, replicates: int, seed: Any, progress: bool) -> Bootstrap:
    """`scaled` has one row an observation."""
    structure, design, random = scaled.structure, scaled.design, generator(seed)
    linear = linear_predictors(design, coefficients)
    start = scaled.theta(np.nan_to_num(coefficients, posinf=_OFF_THE_BOUNDARY, neginf=-_OFF_THE_BOUNDARY))
    constant = DISPERSION in design.blocks and design.blocks[DISPERSION].matrix.shape == (1, 1)

    def outcomes() -> Iterator[np.ndarray]:
        while True:
            yield from draw(structure, linear, random, (max(CELLS_A_BATCH // len(design.y), 1), len(design.y))) * 1.0

    def refit(y: np.ndarray) -> tuple[np.ndarray, str]:
        data = scaled.data._replace(y=y)
        # The first step needs no sums of its own, since every replicate starts from the same laws.
        step = damped_step(loss_at(structure, data, start, laws), data.matrices[0].shape[1])
        theta = start + step
        for tolerance in (_ROUGH_TOLERANCE, TOLERANCE):
            solution = jax.device_get(solve(structure, put_on_devices(data, None), theta, _MOST_STEPS, tolerance))
            if (diagnosis := diagnose(scaled, y, solution, tolerance)).ending is Ending.CONVERGED:
                break
            theta = solution.point.x if np.isfinite(solution.point.value) else start
        found = scaled.coefficients(solution.point.x + solution.step * (diagnosis.ending is Ending.CONVERGED))
        if diagnosis.ending is Ending.BOUNDARY and structure.family.limit is not None:
            return found * np.nan, _NO_LOG_MU
        if diagnosis.ending is Ending.BOUNDARY and constant:
            found[part_slices(design)[DISPERSION]] = structure.family.boundary.log_shape
        return found if diagnosis.converged else found * np.nan, diagnosis.ending.value

    with in_float64():
        laws = family_rows(structure, scaled.data.predictors(start), design.y)
        return _collect(map(refit, outcomes()), coefficient_names(structure, design), replicates, progress)


def bootstrap_mixed(
    structure: Structure,
    design: Design,
    fit: Estimate,
    outcome: Callable[[], np.ndarray],
    sd_names: list[str],
    replicates: int,
    progress: bool,
) -> Bootstrap:
    """`outcome` draws counts for new effects."""
    assert fit.effects is not None
    names, options = coefficient_names(structure, design), Options(quadrature=fit.effects.quadrature)
    start = np.nan_to_num(fit.coefficients, posinf=_OFF_THE_BOUNDARY, neginf=-_OFF_THE_BOUNDARY)
    layout = Layout(design)

    def refit(_: int) -> tuple[np.ndarray, str]:
        found = estimate(structure, replace(design, y=outcome() * 1.0), fit.fixed, start, options)
        assert found.effects is not None
        values = np.r_[found.coefficients, spreads(layout.factors(found.effects.entries))[: len(sd_names)]]
        if found.at_limit:
            return values * np.nan, _NO_LOG_MU
        return values if found.diagnosis.converged else values * np.nan, found.diagnosis.ending.value

    both = _collect(map(refit, range(replicates)), names + sd_names, replicates, progress)
    return Bootstrap(both.params.iloc[:, : len(names)], both.status, both.params.iloc[:, len(names) :])


def _collect(refits: Iterator[tuple[np.ndarray, str]], names: list[str], replicates: int, progress: bool) -> Bootstrap:
    rows, endings = zip(*tqdm(islice(refits, replicates), "bootstrap", replicates, disable=not progress), strict=True)
    return Bootstrap(pd.DataFrame(list(rows), columns=names), pd.Series(endings, name="status"))
