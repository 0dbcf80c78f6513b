"""The parametric bootstrap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from comjax.design.blocks import Design
from comjax.design.count_table import CELLS_A_CHUNK
from comjax.fitting.batch import Outcomes, design_of, estimate_batch
from comjax.fitting.boundary import finite_start
from comjax.fitting.estimate import Estimate, estimate
from comjax.fitting.slices import Slices
from comjax.fitting.status import Status
from comjax.model.scaling import coefficient_names
from comjax.model.structure import Structure
from comjax.notices import in_turn
from comjax.optimisers.newton import take
from comjax.progress import with_progress
from comjax.random_effects.spreads import Spreads
from comjax.regression.inference.prediction import normal_quantile
from comjax.regression.inference.tables import as_text

_NO_LOG_MU = "mu runs to 0"  # the status of a replicate on a boundary where log mu has no finite value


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
    # Under adjusted inference: the estimates, the centres of the intervals, their degrees of freedom and `excess`.
    _allowance: tuple[np.ndarray, ...] | None = None

    @property
    def failed(self) -> pd.Series:
        """The cause for each replicate that found no maximum. These are left out of `bse` and `conf_int`."""
        return self.status[~self.status.isin([Status.CONVERGED.words, Status.BOUNDARY.words])]

    @property
    @in_turn()
    def bse(self) -> pd.Series:
        """The standard deviation of each coefficient; NaN if a replicate put it at infinity."""
        with np.errstate(invalid="ignore"):
            return self.params.std() * (1 if self._allowance is None else np.sqrt(self._allowance[-1]))

    @in_turn()
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, in the columns 0 and 1. Under adjusted inference they are widened as Student's are
        beside normal ones, and a dispersion's is moved to its adjusted estimate."""
        normal_quantile(alpha)
        ends = [
            self.params.quantile(alpha / 2, interpolation="lower"),
            self.params.quantile(1 - alpha / 2, interpolation="higher"),
        ]
        if self._allowance is not None:
            estimates, centres, df, excess = self._allowance
            stretch = normal_quantile(alpha, df) / normal_quantile(alpha) * np.sqrt(excess)
            ends = [x.where(np.isinf(estimates), centres + (x - estimates) * stretch) for x in ends]
        return pd.concat(ends, axis=1, keys=[0, 1])

    @in_turn()
    def __repr__(self) -> str:
        endings = ", ".join(f"{count} {ending}" for ending, count in self.status.value_counts().items())
        table = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1).assign(bse=self.bse)
        return f"{len(self.status)} bootstrap replicates, {len(self.failed)} failed ({endings})\n{as_text(table)}"


def bootstrap(
    structure: Structure,
    design: Design,
    fit: Estimate,
    outcomes: Callable[[int], Outcomes],
    replicates: int,
    progress: bool,
) -> Bootstrap:
    """`design` has one row an observation, and `outcomes` draws so many samples for it."""
    start = finite_start(fit.coefficients)
    size, slices = max(CELLS_A_CHUNK // len(design.y), 1), Slices.for_cells(replicates * len(design.y))

    def refits() -> Iterator[tuple[np.ndarray, str]]:
        for done in range(0, replicates, size):
            found = estimate_batch(structure, design, fit.fixed, outcomes(min(size, replicates - done)), slices, start)
            for values, status, at_limit in zip(found.coefficients, found.status, found.at_limit, strict=True):
                yield _replicate(values, Status.of_words(status), at_limit)

    return _collect(refits(), coefficient_names(structure, design), replicates, progress)


def _replicate(values: np.ndarray, status: Status, at_limit: bool) -> tuple[np.ndarray, str]:
    if at_limit:
        return values * np.nan, _NO_LOG_MU
    return values if status.converged else values * np.nan, status.words


def bootstrap_mixed(
    structure: Structure,
    design: Design,
    fit: Estimate,
    outcomes: Callable[[int], Outcomes],
    replicates: int,
    progress: bool,
) -> Bootstrap:
    """`outcomes` draws counts for new effects."""
    assert fit.effects is not None
    names, options = coefficient_names(structure, design), fit.options
    start = finite_start(fit.coefficients)
    spreads = Spreads(structure, design)

    def refit(_: int) -> tuple[np.ndarray, str]:
        found = estimate(structure, design_of(design, take(outcomes(1), 0)), fit.fixed, start, options)
        assert found.effects is not None
        values = np.r_[found.coefficients, spreads.random_sd(spreads.values(found.effects.entries))]
        return _replicate(values, found.diagnosis.status, found.at_limit)

    both = _collect(map(refit, range(replicates)), names + spreads.shown_sds, replicates, progress)
    return Bootstrap(both.params.iloc[:, : len(names)], both.status, both.params.iloc[:, len(names) :])


def _collect(refits: Iterator[tuple[np.ndarray, str]], names: list[str], replicates: int, progress: bool) -> Bootstrap:
    rows, endings = zip(*(next(refits) for _ in with_progress("bootstrap", range(replicates), progress)), strict=True)
    return Bootstrap(pd.DataFrame(list(rows), columns=names), pd.Series(endings, name="status"))
