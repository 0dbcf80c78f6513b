"""Empirical Bayes for the dispersions of many outcomes with few rows each.

Each outcome's likelihood of its log shape is profiled over the other coefficients, and adjusted for their having been
fitted by half the log determinant of their information (Cox and Reid, 1987). The log shapes are taken to scatter about
a smooth trend in the log mean count, or for trials in the log of the binomial's variance, by Student's law, whose heavy
tails leave a true outlier alone. The trend and the scatter are those that make all the likelihoods largest. An outcome
gets its posterior mean, and degrees of freedom for what is still unknown, as in the moderated t test of Smyth (2004).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from scipy.interpolate import BSpline, CubicSpline

from comjax.arrays.either import total
from comjax.fitting.batch import Estimates, Outcomes
from comjax.fitting.slices import Slices
from comjax.model.scaling import part_slices
from comjax.model.structure import DISPERSION
from comjax.regression.many.profiles import KNOTS, profiles
from comjax.regression.many.study import Part, Study

_GRID = np.linspace(-4, 4, 161, dtype=np.float32)
_WIDEST = 2.0  # the scatter that is assumed in choosing the centre of an outcome's knots
_ROUGH_STEPS, _MOST_VARIANCE = 4, 9.0  # of the first fit, and of a log shape that it has found
_LEAST_SCATTER = 0.05  # the spacing of the grid
_TAILS = 6  # the degrees of freedom of Student's law
_LEAST_OUTCOMES, _OUTCOMES_A_PIECE, _MOST_PIECES = 10, 200, 4
_OUTCOMES_A_PASS = 128  # whose posteriors on the grid stay in the cache
_MOST_STEPS, _TOLERANCE = 50, 0.02  # the second is on the gain in the log-likelihood of all outcomes


class Shrunk(NamedTuple):
    """For each outcome: the trend's log shape, the shrunk one, and the degrees of freedom of a chi-squared variance
    that is known as well."""

    trend: np.ndarray
    value: np.ndarray
    df: np.ndarray


class CannotShrinkError(ValueError):
    """The model or the table has nothing to shrink, or too little to learn from."""


def _check(study: Study) -> None:
    block = study.design.blocks.get(DISPERSION)
    if block is None:
        title = study.specification.structure.family.title
        raise CannotShrinkError(f"The {title} has no dispersion to shrink. Leave out shrink, or choose another family.")
    if not block.is_constant() or block.matrix.tolist() != [[1.0]] or study.design.random:
        raise CannotShrinkError(
            "shrink=True needs one dispersion for each outcome: dispersion='~ 1', and no random terms."
        )


def _basis(log_means: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A broken line with knots at quantiles, level beyond the ends. Few outcomes get a line or a constant."""
    pieces = min(usable.sum() // _OUTCOMES_A_PIECE + (usable.sum() >= 50), _MOST_PIECES)
    knots = np.unique(np.quantile(log_means[usable], np.linspace(0.01, 0.99, pieces + 1)))
    if len(knots) < 2:
        return np.ones((len(log_means), 1))
    inside = np.clip(np.nan_to_num(log_means), knots[0], knots[-1])
    return BSpline.design_matrix(inside, np.r_[knots[0], knots, knots[-1]], 1).toarray()


def _trend(basis: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(basis.T * weights @ basis, basis.T @ (weights * values), rcond=None)[0]


class _Prior(NamedTuple):
    """The trend's coefficients and then the log scatter, with the log-likelihood of all outcomes, the scores of each,
    and each one's posterior on the grid, which is not yet divided by its total."""

    parameters: np.ndarray
    llf: float
    scores: np.ndarray
    posterior: np.ndarray


def _prior_at(likelihood: np.ndarray, centres: np.ndarray, basis: np.ndarray, parameters: np.ndarray) -> _Prior:
    scatter = float(np.exp(parameters[-1]))
    away, grid = (centres - basis @ parameters[:-1]) / scatter, _GRID / scatter
    posterior, sums, powers = np.empty_like(likelihood), np.empty((len(away), 3)), np.vander(grid, 3, True)
    for own in (slice(first, first + _OUTCOMES_A_PASS) for first in range(0, len(away), _OUTCOMES_A_PASS)):
        inverse = 1 / (_TAILS + np.square(away[own, None].astype(np.float32) + grid))
        posterior[own] = likelihood[own] * inverse * inverse * inverse * np.sqrt(inverse)  # the power (_TAILS + 1) / 2
        sums[own] = (posterior[own] * inverse) @ powers
    totals = total(posterior).astype(float)
    size, first, second = (_TAILS + 1) * sums.T / totals
    scores = np.column_stack(
        [basis * ((away * size + first) / scatter)[:, None], second + away * (2 * first + away * size) - 1]
    )
    return _Prior(parameters, np.log(totals / scatter).sum(), scores, posterior)


def _best_prior(at: Callable[[np.ndarray], _Prior], start: np.ndarray) -> _Prior:
    """By Newton's method, with the scores' products for the curvature (Berndt, Hall, Hall and Hausman, 1974). EM would
    take ten times the steps. The 1 that is added keeps a part of the trend that the counts hardly tell from running."""
    best, fraction, least = at(start), 1.0, np.r_[[-np.inf] * (len(start) - 1), np.log(_LEAST_SCATTER)]
    for _ in range(_MOST_STEPS):
        gradient = best.scores.sum(0)
        scores = best.scores * ((best.parameters > least) | (gradient > 0))
        step = np.linalg.solve(scores.T @ scores + np.eye(len(start)), scores.sum(0))
        if fraction * (gradient @ step) < _TOLERANCE:
            break
        trial = at(np.maximum(best.parameters + fraction * step / max(np.abs(step).max(), 1), least))
        best, fraction = (trial, 1.0) if trial.llf > best.llf else (best, fraction / 3)
    return best


def shrink(study: Study, mesh: Mesh | None, progress: bool) -> tuple[Shrunk, Estimates]:
    """With the fits at the shrunk dispersions. A rough first fit says where each outcome's likelihood matters."""
    _check(study)
    first = study.estimates("Fitting", progress, mesh, is_hidden=True, max_steps=_ROUGH_STEPS)
    place, sizes = part_slices(study.design)[DISPERSION].start, study.sizes[:, 2]
    raw, variance = first.coefficients[:, place], first.covariance[:, place, place]
    precision = np.where((variance > 0) & (variance < _MOST_VARIANCE) & (sizes > 0), 1 / variance, 0.0)
    if (usable := precision > 0).sum() < _LEAST_OUTCOMES:
        raise CannotShrinkError(
            f"shrink=True needs at least {_LEAST_OUTCOMES} outcomes with a finite dispersion to learn from, and "
            f"there are {usable.sum()}. Leave it out, or choose a family that suits these counts."
        )
    basis, own = _basis(np.log(np.maximum(sizes, 1e-9)), usable), np.where(usable, raw, 0.0)
    trend = basis @ (line := _trend(basis, own, precision / (1 + precision)))
    side = np.nan_to_num(np.clip((raw - trend) / _WIDEST, -1, 1))
    centres = trend + np.where(usable, (own - trend) * precision / (precision + _WIDEST**-2), _WIDEST * side)

    def at_knots(part: Part, places: np.ndarray, outcomes: Outcomes, slices: Slices) -> np.ndarray:
        start = first.coefficients[places][:, part.columns]
        return profiles(study.specification.structure, part.design, outcomes, centres[places], start, slices)

    found = np.full((len(raw), 2, len(KNOTS)), np.nan)
    study.fill(found, at_knots, "Shrinking", progress, (sizes > 0) & np.isfinite(first.llf), mesh)
    known = np.flatnonzero(np.isfinite(found).all((1, 2)))  # the others follow the trend, and do not shape it
    spline = CubicSpline(KNOTS, np.eye(len(KNOTS)))(_GRID).T.astype(np.float32)
    logs = found[known, 0] - found[known, 1] / 2
    # In single precision, which is ample, with a floor that keeps its products from underflow.
    logs = (logs - logs.max(1, keepdims=True)).astype(np.float32) @ spline
    likelihood = np.exp(np.maximum(logs - logs.max(1, keepdims=True), -40))
    prior = _best_prior(partial(_prior_at, likelihood, centres[known], basis[known]), np.r_[line, -0.5])
    trend, scatter = basis @ prior.parameters[:-1], np.exp(prior.parameters[-1])
    posterior = prior.posterior / total(prior.posterior)[:, None]
    value, df = trend.copy(), np.full(len(raw), np.nan)
    value[known] = centres[known] + posterior @ _GRID
    # A test sees the shape through the information of a coefficient, which for small counts hardly depends on it.
    each = (found[known, 1] - found[known, 1, len(KNOTS) // 2, None]) / (first.coefficients.shape[1] - 1)
    information = each.astype(np.float32) @ spline
    mean, square = (np.einsum("ij,ij->i", posterior, x) for x in (information, information**2))
    df[known] = 1 + 2 / np.maximum(square - mean**2, 1e-6)
    # An outcome with no profile is known as well as the prior alone makes it.
    df = np.nan_to_num(df, nan=1 + 2 / (scatter**2 * _TAILS / (_TAILS - 2)))
    # A log rate or a log mu follows the shape, so its first fit is no start.
    start = None if study.specification.structure.family.drift else first.coefficients
    return Shrunk(trend, value, df), study.estimates("Refitting", progress, mesh, value, start)
