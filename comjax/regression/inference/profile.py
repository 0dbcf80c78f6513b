"""Profile-likelihood intervals: the values at which a refit with that parameter held is worse by a set amount.

The root of twice the loss of log-likelihood is close to linear in the parameter, so few refits find each end.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from comjax.design.blocks import Design
from comjax.fitting.boundary import finite_start
from comjax.fitting.endings import ConvergenceWarning
from comjax.fitting.estimate import Estimate, estimate
from comjax.fitting.options import Options
from comjax.fitting.status import Status
from comjax.model.row_laws import linear_predictors
from comjax.model.scaling import part_slices
from comjax.model.structure import DISPERSION, Structure
from comjax.notices import warn_caller
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.spreads import Spreads

_MOST_DOUBLINGS = 20
_LEVEL = 1e-7  # a log-likelihood that changes by less than this over a doubled step has reached its limit
_HIGHER = 1e-3  # a refit that is better by this much has found another maximum
_JUMP = 0.02  # in standard normal units
_ON_BOUNDARY = 20.0  # the size of a log shape that stands for an infinite one
_MOST_BISECTIONS = 5  # toward the value from which refits cannot be trusted
_DISCRETE = 0.2  # of the shape at which a law is all but on two counts; its variance is then about a half


def _is_too_narrow(structure: Structure, design: Design, fit: Estimate) -> bool:
    """Whether Laplace's approximation means nothing at this dispersion.

    With an effect for nearly every row, a narrow law lets each effect settle on its own count. The likelihood of a row
    then has a corner there, and the curvature at a corner says nothing of the integral.
    """
    family, design = structure.family, design.with_weight()
    if family.collapsed_at is None or 2 * Layout(design).size < len(design.y):
        return False
    log_shape = linear_predictors(design, fit.coefficients)[1]
    return bool(np.median(log_shape - np.log(_DISCRETE * family.collapsed_at(design.y, *design.trials))) > 0)


class Profile:
    """The refits for one parameter. They start afresh or, in a mixed model, from the nearest one before them. One that
    does not converge is tried in the other way.

    `is_spurious` says of a refit of a mixed model that its approximation has failed, although it has a likelihood.
    """

    def __init__(
        self,
        name: str,
        fit: Estimate,
        refit: Callable[[float, Estimate | None], Estimate],
        centre: float,
        is_spurious: Callable[[Estimate], bool] = lambda _: False,
    ) -> None:
        self._name, self._best, self._refit, self._centre = name, fit.llf, refit, centre
        self._fits, self._is_spurious = {centre: fit}, is_spurious

    def _at(self, value: float) -> Estimate:
        if value not in self._fits:
            near = self._fits[min(self._fits, key=lambda x: abs(x - value))]
            is_warm = near.effects is not None and near.diagnosis.status is Status.CONVERGED
            found = self._refit(value, near if is_warm else None)
            if not found.diagnosis.converged and not near.at_limit:
                again = self._refit(value, None if is_warm else near)
                usable = [x for x in (found, again) if x.diagnosis.status is not Status.BROKEN_DOWN]
                found = max(usable, key=lambda x: np.nan_to_num(x.llf, nan=-np.inf), default=found)
            self._fits[value] = found
        return self._fits[value]

    def _distance(self, value: float) -> float:
        """In standard normal units. A value with no likelihood is merely far."""
        return float(np.sqrt(np.fmin(2 * np.maximum(self._best - self._at(value).llf, 0), 1e4)))

    def _is_unknown(self, value: float) -> bool:
        return (found := self._at(value)).diagnosis.status is Status.BROKEN_DOWN or self._is_spurious(found)

    def _search(self, step: float, quantile: float, limit: float) -> tuple[float, bool]:
        """The end, and whether the search had to stop there because the approximation fails."""
        inside, unknown, bisections = self._centre, np.nan, 0
        for _ in range(_MOST_DOUBLINGS):
            outside = min(inside + step, limit) if step > 0 else max(inside + step, limit)
            if not np.isnan(unknown):
                outside, bisections = (inside + unknown) / 2, bisections + 1
            if bisections > _MOST_BISECTIONS:
                return inside, True
            if self._is_unknown(outside):
                unknown = outside
                continue
            if self._distance(outside) > quantile:
                return float(
                    brentq(lambda x: self._distance(x) - quantile, inside, outside, xtol=1e-4 * abs(step))
                ), False
            is_level = abs(self._at(outside).llf - self._at(inside).llf) < _LEVEL and np.isinf(limit)
            if outside == limit or (is_level and abs(outside) > abs(inside) > abs(self._centre)):
                break
            left = abs(outside - self._centre) * (1.2 * quantile / max(self._distance(outside), 1e-9) - 1)
            inside, step = outside, step * np.clip(left / abs(step), 0.5, 2)
        return limit, False

    def end(self, step: float, quantile: float, limit: float) -> float:
        """The end on the side of `step`, or `limit` if the likelihood is not seen to fall so far."""
        (end, is_cut), cause = self._search(step, quantile, limit), None
        if max(fit.llf for x, fit in self._fits.items() if not self._is_unknown(x)) > self._best + _HIGHER:
            cause = "a refit is higher than the fit, which is therefore not the highest maximum"
        elif is_cut:
            warn_caller(
                f"The profile interval of {self._name!r} is left open toward {limit:g}. The likelihood has not fallen "
                f"far enough at {end:.4g}, and beyond that Laplace's approximation fails.",
                ConvergenceWarning,
            )
            return limit
        elif end != limit and self._at(end).diagnosis.status.words == Status.NOT_CONVERGED.words:
            cause = f"the refit with it held at {end:.4g} does not converge"
        elif end != limit and abs(self._distance(end) - quantile) > _JUMP:
            cause = f"the refits jump from one maximum to another at {end:.4g}"
        if cause:
            warn_caller(f"An end of the profile interval of {self._name!r} is NaN, since {cause}.", ConvergenceWarning)
        return np.nan if cause else end


def _from(near: Estimate | None, structure: Structure, design: Design, fixed: np.ndarray, options: Options) -> Estimate:
    if near is None:
        return estimate(structure, design, fixed, fixed * np.nan, options)
    if near.effects is not None:
        options = replace(options, first_sds=Spreads(structure, design).to_start_from(near.effects.entries))
    return estimate(structure, design, fixed, finite_start(near.coefficients), options)


def coefficient_interval(
    structure: Structure, design: Design, fit: Estimate, name: str, place: int, quantile: float
) -> list[float]:
    def refit(value: float, near: Estimate | None) -> Estimate:
        return _from(
            near, structure, design, np.where(np.arange(len(fit.fixed)) == place, value, fit.fixed), fit.options
        )

    def is_spurious(found: Estimate) -> bool:
        """Only on the way to a narrower law than the fit's."""
        own = part_slices(design).get(DISPERSION, slice(0, 0))
        if not own.start <= place < own.stop or not _is_too_narrow(structure, design, found):
            return False
        shapes = [linear_predictors(design, x.coefficients)[1].mean() for x in (found, fit)]
        return bool(shapes[0] > shapes[1])

    if not np.isnan(fit.fixed[place]):
        return [np.nan, np.nan]
    value, error = fit.coefficients[place], np.linalg.norm(fit.root[place])
    unit = 1 / np.abs([x for block in design.with_weight().blocks.values() for x in block.matrix.T][place]).max()
    profile = Profile(
        name, fit, refit, np.clip(value, -_ON_BOUNDARY, _ON_BOUNDARY) if np.isinf(value) else value, is_spurious
    )
    step = 4.0 if np.isinf(value) else np.fmin(1.1 * quantile * error or unit, 2 * unit + abs(value) / 4)
    return [x * np.inf if value == x * np.inf else profile.end(x * step, quantile, x * np.inf) for x in (-1, 1)]


def spread_interval(structure: Structure, design: Design, fit: Estimate, name: str, quantile: float) -> list[float]:
    """Of a standard deviation or a correlation. An autocorrelation is searched as that over the typical gap."""
    assert fit.effects is not None
    spreads, options = Spreads(structure, design), fit.options
    place, layout = spreads.names.index(name), spreads.layout
    value, error, *wald = spreads.table(fit.effects.entries, fit.effects.root, quantile)[place]
    back: Callable[[float], float] = float
    key, limits, step = name, (-1.0, 1.0), np.fmin(0.55 * np.ptp(wald), 0.3)
    if place < len(spreads.sds):
        unit = 1 / np.abs([x for term in layout.terms for x in term.matrix.T][place]).max()
        unit /= layout.blocks[place].reach(design.weights)
        key, limits, step = spreads.sds[place], (0.0, np.inf), np.fmin(1.1 * quantile * error, value + unit / 4)
    elif (later := len(spreads.names) - place) <= len(layout.paces):
        pace = layout.paces[-later]
        value, limits, back = pace.at_typical(value), (pace.lowest, 1.0), pace.from_typical
        step = np.fmin(0.55 * np.ptp(pace.at_typical(np.array(wald))), 0.3)

    def refit(held: float, near: Estimate | None) -> Estimate:
        return _from(near, structure, design, fit.fixed, replace(options, held={**options.held, key: back(held)}))

    if key in options.held or spreads.is_removed(name, options.held):
        return [np.nan, np.nan]
    if np.isnan(value):  # its variance is 0, so any correlation fits as well
        return list(limits)
    profile = Profile(name, fit, refit, value)
    return [back(profile.end(sign * step, quantile, limit)) for sign, limit in zip((-1, 1), limits, strict=True)]
