"""The maximum of the adjusted likelihood, from that of the likelihood, with all that its errors need."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from comjax.design.blocks import Design
from comjax.fitting.adjusted.adjustment import Adjustment
from comjax.fitting.adjusted.freedom import Freedom
from comjax.fitting.adjusted.nearby import Nearby, log_shapes
from comjax.fitting.adjusted.too_narrow import is_too_narrow, pearson_excess, widened
from comjax.fitting.boundary import finite_start, limit_model
from comjax.fitting.estimate import Estimate, estimate, weight_gain
from comjax.fitting.status import Status
from comjax.model.information import Information
from comjax.model.row_laws import in_float64, linear_predictors
from comjax.model.scaling import Scaled, in_part, scale
from comjax.model.structure import DISPERSION, LOCATION, Structure
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.fitted import RandomFit
from comjax.random_effects.spreads import Spreads

# An adjusted likelihood that is flat in a variance gives it a huge error, and so no degrees of freedom to what rests
# on it. That is an answer, and these endings are none.
_UNUSABLE = Status.TOO_NARROW, Status.BROKEN_DOWN
_MANY_ROWS = 2000  # from which a search costs enough to try one step first
NO_ADJUSTED_MAXIMUM = (
    "The adjusted likelihood has no usable maximum, so the errors are those of maximum likelihood, and only their "
    "degrees of freedom allow for the small sample. Simplify the model, or use GLM.sample."
)


class Adjusted(NamedTuple):
    """
    Attributes:
        estimate: The point at which errors are taken, with their root.
        top: The maximum that likelihood ratios and profiles start from. Its `adjustment` says of which likelihood.
        is_too_narrow: Whether the errors were widened, since the counts are wider than the family allows.
        has_failed: Whether the adjusted likelihood has no maximum, so that only the degrees of freedom are adjusted.
    """

    estimate: Estimate
    top: Estimate
    freedom: Freedom
    is_too_narrow: bool = False
    has_failed: bool = False

    @classmethod
    def unchanged(cls, fit: Estimate) -> "Adjusted":
        return cls(fit, fit, Freedom.of_scale(fit.df))

    def _allowance(self, matrix: np.ndarray) -> tuple[float, float]:
        gradients = matrix @ np.nan_to_num(self.estimate.root)
        return float(self.freedom.excess_in(gradients)), float(self.freedom.joint(gradients)[1])

    def as_wald(self, ratio: float, matrix: np.ndarray) -> tuple[float, float]:
        """Twice a log likelihood ratio from `top`, for restrictions of these coefficients of the mean, on the scale of
        Wald's statistic, and its second degrees of freedom. For normal errors this gives the exact F test."""
        excess, df = self._allowance(matrix)
        is_bent = self.top.adjustment is not None and df < np.inf
        return (df * np.expm1(min(ratio / df, 500)) if is_bent else ratio / excess), df

    def limit_of_ratio(self, matrix: np.ndarray, quantile: Callable[[float], float]) -> float:
        """The root of the ratio at which one such restriction is rejected, from Student's quantile."""
        excess, df = self._allowance(matrix)
        is_bent = self.top.adjustment is not None and df < np.inf
        return float(np.sqrt(df * np.log1p(quantile(df) ** 2 / df) if is_bent else excess * quantile(df) ** 2))


def centres_of(structure: Structure, design: Design, usual: np.ndarray, adjusted: np.ndarray) -> np.ndarray:
    """Maximum likelihood is biased in the dispersion, and in a location that follows it."""
    is_biased = in_part(design, DISPERSION) | (in_part(design, LOCATION) & bool(structure.family.drift))
    return np.where(is_biased & np.isfinite(adjusted), adjusted, usual)


def _with_lost_errors(found: Estimate, fit: Estimate) -> Estimate:
    """A coefficient that the adjustment has put on a boundary keeps its usual error, in columns of its own."""
    if not (is_lost := np.asarray(fit.root.any(1) & ~found.root.any(1))).any():
        return found
    effects, added = found.effects, np.where(is_lost[:, None], fit.root, 0.0)
    effects = effects and effects._replace(root=np.pad(effects.root, [(0, 0), (0, added.shape[1])]))
    return replace(found, root=np.hstack([found.root, added]), effects=effects)


@in_float64()
def refit(
    structure: Structure,
    design: Design,
    fit: Estimate,
    adjustment: Adjustment,
    own: Scaled | None = None,
    fixed: Any = None,
) -> Estimate:
    """From the maximum of the likelihood, or afresh if that leads nowhere. `own` is the model that the adjustment is
    of, if it is this one. Any other gets only its likelihood right."""
    if fit.diagnosis.status is Status.CONVERGED and fixed is None and len(design.y) >= _MANY_ROWS:
        scaled = own or scale(structure, replace(design, weights=design.weights * adjustment.gain), fit.fixed)
        nearby = Nearby(scaled, scaled.data, adjustment, fit.coefficients, fit.root, fit.effects)
        if (near := nearby.one_step(fit, own is not None)) is not None:
            return near
    options, fixed = replace(fit.options, adjustment=adjustment, is_hidden=True), fit.fixed if fixed is None else fixed
    first = {} if fit.effects is None else Spreads(structure, design).to_start_from(fit.effects.entries, with_rho=True)
    start = fixed * np.nan if fit.at_limit and structure.family.limit else finite_start(fit.coefficients)
    found = estimate(structure, design, fixed, start, replace(options, first_sds=first))
    if found.diagnosis.has_supremum:
        return found
    again = estimate(structure, design, fixed, fixed * np.nan, options)
    return again if again.diagnosis.has_supremum else found


@in_float64()
def adjust(structure: Structure, design: Design, fit: Estimate) -> Adjusted:
    is_shape, design = in_part(design, DISPERSION) & np.isnan(fit.fixed), design.with_weight()
    spreads = 0 if fit.effects is None else Spreads(structure, design).free_count(fit.effects.held)
    if not fit.diagnosis.has_supremum or not (is_shape.any() or spreads):
        return Adjusted.unchanged(fit)
    structure, design = limit_model(structure, design) if fit.at_limit else (structure, design)
    scaled = scale(structure, replace(design, weights=design.weights * (gain := weight_gain(design))), fit.fixed)

    def log_shape(own: Estimate) -> np.ndarray:
        return log_shapes(scaled, scaled.data, own.coefficients) if structure.family.shape else np.zeros(1)

    def is_narrow(own: Estimate) -> bool:
        sizes = (*design.trials, design.y)[0]
        return bool(is_shape.any() and (own.at_limit or is_too_narrow(structure, log_shape(own), sizes)))

    def given_modes(own: Estimate) -> Design:
        if own.effects is None:
            return design
        return RandomFit(structure, design, own.coefficients, own.root, own.effects, None).given_modes(design)

    def find(fixed: np.ndarray | None = None) -> Estimate:
        linear = linear_predictors(given_modes(fit), fit.coefficients)
        rows = Information.at(structure, scaled.data, log_shape(fit), linear)
        return refit(structure, design, fit, Adjustment.of(scaled, rows, gain), scaled, fixed)

    top = found = fit if is_narrow(fit) else find()
    if (widens := is_narrow(top)) and fit.effects is None:
        root, freedom = widened(structure, design, fit.coefficients, fit.root)
        return Adjusted(replace(fit, root=root), fit, freedom, True)
    if widens:  # the variances are still adjusted
        top, found = fit, find(np.where(is_shape, fit.coefficients, fit.fixed))
    adjustment, excess = found.adjustment, 1.0
    assert adjustment is not None
    if has_failed := found.diagnosis.status in _UNUSABLE or not np.isfinite(found.llf + found.root.sum()):
        top = found = fit
    freedom = Nearby(scaled, scaled.data, adjustment, found.coefficients, found.root, found.effects).freedom()
    if widens:
        used = fit.root.any(1).sum() + min(Layout(design).size, len(design.y) / 2)
        excess = pearson_excess(structure, given_modes(found), found.coefficients, used)[0]
    found = _with_lost_errors(found, fit)
    found = replace(found, root=found.root * np.sqrt(excess))
    return Adjusted(found, top, freedom._replace(excess=excess), widens, has_failed and fit.diagnosis.converged)
