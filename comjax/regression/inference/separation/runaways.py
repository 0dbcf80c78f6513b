"""Which combinations of the coefficients have run away, and their likelihood-ratio tests."""

from functools import cached_property
from typing import Any

import numpy as np

from comjax.design.blocks import Design, Predictors
from comjax.fitting.adjusted.refit import Adjusted
from comjax.fitting.boundary import limit_model
from comjax.fitting.estimate import Estimate, estimate, weight_gain
from comjax.fitting.status import Status
from comjax.model.scaling import Scaled, in_part, part_slices, scale
from comjax.model.structure import DISPERSION, Structure
from comjax.regression.inference.hypotheses import ChiSquaredTest, chi_squared, ratio_as_wald
from comjax.regression.inference.prediction import student_quantile
from comjax.regression.inference.restrictions import imposed

_FAR = 10.0  # the error of a linear predictor, over all rows, from which it has run away
# The endings at which the likelihood has reached its supremum. Counts that are all at their ends send a shape to 0.
HAVE_SUPREMUM = [x.words for x in (Status.CONVERGED, Status.BOUNDARY, Status.SEPARATION, Status.TOO_WIDE)]


class Runaways:
    """For a fit that ended in a separation."""

    def __init__(self, structure: Structure, design: Design, fit: Estimate, adjusted: Adjusted) -> None:
        self._model, self.fit, self._adjusted = (structure, design), fit, adjusted
        self.structure, self.design = limit_model(structure, design) if fit.at_limit else (structure, design)
        self._is_of_mean = ~in_part(design, DISPERSION)

    @cached_property
    def scaled(self) -> Scaled:
        """A dispersion at the widest law, or a closed gate, stays there."""
        family, fit = self.structure.family, self.fit
        is_held = ~np.asarray(fit.root.any(1)) & (self._is_of_mean | (family.boundary.sign < 0))
        return scale(self.structure, self.design, np.where(is_held, fit.coefficients, fit.fixed))

    def reach(self, matrix: np.ndarray) -> np.ndarray:
        """Whether each of these combinations has run away."""
        matrix = matrix * self._is_of_mean
        with np.errstate(all="ignore"):
            errors, units = (
                np.hypot.reduce(matrix @ x, axis=1, initial=0) for x in (self.fit.root, self.scaled.transform)
            )
        return ~(errors <= _FAR * units * np.sqrt(weight_gain(self.design)))

    def reach_rows(self, rows: Predictors) -> np.ndarray:
        """Whether each row has a predictor that has."""
        units, places = np.eye(len(self._is_of_mean)), part_slices(rows)
        found = (self.reach(x.matrix @ units[places[part]]) for part, x in rows.blocks.items())
        return np.any(np.broadcast_arrays(*found, np.zeros(rows.kept.sum(), bool)), axis=0)

    @cached_property
    def _freedom(self) -> tuple[float, float]:
        """As `ratio_as_wald` takes them. A direction that has run away has no degrees of freedom of its own, so it
        takes those that the mean leaves of the rows or, in a mixed model, the fewest of any other coefficient."""
        fit, adjusted, design = self.fit, self._adjusted, self.design.with_weight()
        if adjusted.estimate is fit:
            return fit.df, 0.0
        used = float(np.sum(np.isnan(fit.fixed) & in_part(design, next(iter(design.blocks)))))
        left = (
            design.weights.sum() * weight_gain(design) - used
            if np.isnan(fit.fixed[~self._is_of_mean]).any()
            else np.inf
        )
        if fit.effects is not None:
            is_near = self._is_of_mean & ~self.reach(np.eye(len(fit.fixed))) & fit.root.any(1)
            levels = min(len(np.unique(x.codes)) if x.basis is None else np.inf for x in design.random) - 2
            others = adjusted.freedom.df(adjusted.estimate.root[is_near]) if is_near.any() else [levels]
            left, used = (left, used) if left <= np.nanmin([*others, np.inf]) else (np.nanmin(others), 2.0)
        return max(left, 1.0), used

    @property
    def df(self) -> float:
        return self._freedom[0]

    def as_wald(self, ratio: float) -> float:
        """Twice a log likelihood ratio, on the scale of the F law."""
        ratio = max(ratio, 0.0) / np.max(self._adjusted.freedom.excess)
        return float(ratio_as_wald(ratio, *self._freedom) if self._freedom[1] else ratio)

    def limit(self, alpha: float) -> float:
        """The ratio at which one restriction is rejected."""
        (left, used), square = self._freedom, student_quantile(alpha, self.df) ** 2
        own = (left + used) * np.log1p(square / left) if used and left < np.inf else square
        return float(own * np.max(self._adjusted.freedom.excess))

    def _llf(self, matrix: np.ndarray, values: np.ndarray) -> float:
        (structure, design), fit = self._model, self.fit
        if not len(matrix):
            return fit.llf
        if (null := imposed(matrix, values, design, fit.fixed)) is None:
            raise ValueError("A coefficient that has run away cannot be tested against one of another formula.")
        found = estimate(structure, *null, fit.fixed * np.nan, fit.options)
        return found.llf if found.diagnosis.status.words in HAVE_SUPREMUM else np.nan

    def test(self, matrix: np.ndarray, values: Any = 0.0, given: int = 0) -> ChiSquaredTest:
        """Of R b = q, where the first `given` rows hold in both models."""
        values = values + np.zeros(len(matrix))
        ratio = 2 * (self._llf(matrix[:given], values[:given]) - self._llf(matrix, values))
        return chi_squared(self.as_wald(ratio) + 0 * ratio, len(matrix) - given, self.df)
