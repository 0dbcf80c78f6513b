"""Profile-likelihood intervals: the values at which a refit with that parameter held is worse by a set amount.

The root of twice the loss of log-likelihood is close to linear in the parameter, so few refits find each end.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from comjax.design.blocks import Design
from comjax.notices import warn_caller
from comjax.regression.likelihood.structure import Structure
from comjax.regression.maximum.endings import ConvergenceWarning, Ending
from comjax.regression.maximum.estimate import Estimate, estimate, finite_start
from comjax.regression.maximum.runs import Options

_MOST_DOUBLINGS = 20
_LEVEL = 1e-7  # a log-likelihood that changes by less than this over a doubled step has reached its limit
_HIGHER = 1e-3  # a refit that is better by this much has found another maximum
_JUMP = 0.02  # in standard normal units
_ON_BOUNDARY = 20.0  # the size of a log shape that stands for an infinite one


class Profile:
    """The refits for one parameter. One that does not converge is tried again from the nearest one before it."""

    def __init__(self, name: str, fit: Estimate, refit: Callable[[float, np.ndarray], Estimate], centre: float) -> None:
        self._name, self._best, self._refit, self._centre = name, fit.llf, refit, centre
        self._fits = {centre: fit}

    def _at(self, value: float) -> Estimate:
        if value not in self._fits:
            near = self._fits[min(self._fits, key=lambda x: abs(x - value))]
            found = self._refit(value, np.full(len(near.coefficients), np.nan))
            if not found.diagnosis.converged and not near.at_limit:
                again = self._refit(value, finite_start(near.coefficients))
                found = max(found, again, key=lambda x: np.nan_to_num(x.llf, nan=-np.inf))
            self._fits[value] = found
        return self._fits[value]

    def _distance(self, value: float) -> float:
        """In standard normal units. A value with no likelihood is merely far."""
        return float(np.sqrt(np.fmin(2 * np.maximum(self._best - self._at(value).llf, 0), 1e4)))

    def _search(self, step: float, quantile: float, limit: float) -> float:
        inside = self._centre
        for _ in range(_MOST_DOUBLINGS):
            outside = min(inside + step, limit) if step > 0 else max(inside + step, limit)
            if self._distance(outside) > quantile:
                return float(brentq(lambda x: self._distance(x) - quantile, inside, outside, xtol=1e-4 * abs(step)))
            is_level = abs(self._at(outside).llf - self._at(inside).llf) < _LEVEL
            if outside == limit or (is_level and abs(outside) > abs(inside) > abs(self._centre)):
                break
            inside, step = outside, 2 * step
        return limit

    def end(self, step: float, quantile: float, limit: float) -> float:
        """The end on the side of `step`, or `limit` if the likelihood never falls so far."""
        end, cause = self._search(step, quantile, limit), None
        if max(fit.llf for fit in self._fits.values()) > self._best + _HIGHER:
            cause = "a refit is higher than the fit, which is therefore not the highest maximum"
        elif end != limit and self._at(end).diagnosis.ending is Ending.NOT_CONVERGED:
            cause = f"the refit with it held at {end:.4g} does not converge"
        elif end != limit and abs(self._distance(end) - quantile) > _JUMP:
            cause = f"the refits jump from one maximum to another at {end:.4g}"
        if cause:
            warn_caller(f"An end of the profile interval of {self._name!r} is NaN, since {cause}.", ConvergenceWarning)
        return np.nan if cause else end


def coefficient_interval(
    structure: Structure, design: Design, fit: Estimate, options: Options, name: str, place: int, quantile: float
) -> list[float]:
    def refit(value: float, start: np.ndarray) -> Estimate:
        return estimate(structure, design, np.where(np.arange(len(start)) == place, value, fit.fixed), start, options)

    if not np.isnan(fit.fixed[place]):
        return [np.nan, np.nan]
    value, error = fit.coefficients[place], np.linalg.norm(fit.root[place])
    unit = 1 / np.abs([x for block in design.with_weight().blocks.values() for x in block.matrix.T][place]).max()
    profile = Profile(name, fit, refit, np.clip(value, -_ON_BOUNDARY, _ON_BOUNDARY) if np.isinf(value) else value)
    step = 4.0 if np.isinf(value) else np.fmin(1.1 * quantile * error or unit, 2 * unit + abs(value) / 4)
    return [x * np.inf if value == x * np.inf else profile.end(x * step, quantile, x * np.inf) for x in (-1, 1)]


def sd_interval(
    structure: Structure,
    design: Design,
    fit: Estimate,
    options: Options,
    name: str,
    sd: float,
    step: float,
    quantile: float,
) -> list[float]:
    def refit(value: float, start: np.ndarray) -> Estimate:
        return estimate(structure, design, fit.fixed, start, replace(options, held={**options.held, name: value}))

    if name in options.held:
        return [np.nan, np.nan]
    profile = Profile(name, fit, refit, sd)
    return [profile.end(-step, quantile, 0.0), profile.end(step, quantile, np.inf)]
