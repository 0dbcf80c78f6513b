"""Empirical Bayes for the dispersions of many outcomes with few rows each.

Each outcome's likelihood of its log shape is profiled over the other coefficients, and adjusted for their having been
fitted by half the log determinant of their information (Cox and Reid, 1987). The log shapes are taken to scatter about
a smooth trend in the log mean count, by Student's law, whose heavy tails leave a true outlier alone. The trend and the
scatter are those that make all the likelihoods largest, found by EM. An outcome gets its posterior mean, and
degrees of freedom for what is still unknown, as in the moderated t test of Smyth (2004).
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, CubicSpline
from scipy.special import softmax

from comjax.estimation.likelihood.structure import DISPERSION, LOCATION
from comjax.regression.likelihood.scaling import part_slices, scale
from comjax.regression.many.study import Study
from comjax.regression.maximum.batch import Estimates, Outcomes, converged, estimate_batch
from comjax.regression.maximum.slices import Slices

_KNOTS = np.arange(-4.0, 4.5)  # log shapes, about an outcome's centre, at which it is refitted
_GRID = np.linspace(-4, 4, 161)
_WIDEST = 2.0  # the scatter that is assumed in choosing that centre
_LEAST_SCATTER = 0.05  # the spacing of the grid
_TAILS = 6  # the degrees of freedom of Student's law
_RIDGE = 1e-2  # on the information of a predictor, which separation takes to 0
_LEAST_OUTCOMES, _OUTCOMES_A_PIECE, _MOST_PIECES = 10, 200, 4
_MOST_ROUNDS = 200


class Shrunk(NamedTuple):
    """For each outcome: its own log shape, the trend's, the shrunk one, and the degrees of freedom of a chi-squared
    variance that is known as well."""

    raw: np.ndarray
    trend: np.ndarray
    value: np.ndarray
    df: np.ndarray


def check_shrinks(study: Study) -> None:
    block = study.design.blocks.get(DISPERSION)
    if block is None:
        title = study.specification.structure.family.title
        raise ValueError(f"The {title} has no dispersion to shrink. Leave out shrink, or choose another family.")
    if not block.is_constant() or block.matrix.tolist() != [[1.0]] or study.design.random:
        raise ValueError("shrink=True needs one dispersion for each outcome: dispersion='~ 1', and no random terms.")


def held_shape(study: Study) -> np.ndarray:
    """The fixed coefficients of a fit whose log shapes are given as offsets."""
    fixed = np.full(len(study.specification.names), np.nan)
    fixed[part_slices(study.design)[DISPERSION]] = 0.0
    return fixed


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


def _moments(values: np.ndarray, posterior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = (posterior * values).sum(1)
    return mean, (posterior * (values - mean[:, None]) ** 2).sum(1)


def _profiles(study: Study, centres: np.ndarray, slices: Slices, progress: bool) -> np.ndarray:
    """By outcome and knot, the log-likelihood and the log determinant of the other coefficients' information."""
    structure, design, fixed = study.specification.structure, study.design, held_shape(study)
    free, columns = np.isnan(fixed), part_slices(design)[LOCATION].stop
    to_scaled = np.linalg.inv(scale(structure, design, fixed).transform[np.ix_(free, free)])

    def at(outcomes: Outcomes, log_shape: np.ndarray) -> list[np.ndarray]:
        fit = estimate_batch(structure, design, fixed, outcomes._replace(log_shape=log_shape), slices, is_hidden=True)
        covariance = to_scaled @ fit.covariance[:, free][..., free] @ to_scaled.T
        information = 1 / np.maximum(np.linalg.eigvalsh(np.nan_to_num(covariance)), 1e-300) + _RIDGE
        # The adjustment wants coefficients orthogonal to the shape. Those of a log rate are the shape times such.
        jacobian = 2 * columns * log_shape * (structure.family.drift > 0)
        return [fit.llf + 0 * covariance.sum((1, 2)), np.log(information).sum(1) + jacobian]

    def at_knots(chunk: slice, outcomes: Outcomes) -> np.ndarray:
        return np.transpose([at(outcomes, centres[chunk] + knot) for knot in _KNOTS])

    return study.by_chunk(at_knots, "Shrinking", progress).swapaxes(0, 1)


def shrink(study: Study, first: Estimates, mean_counts: np.ndarray, slices: Slices, progress: bool) -> Shrunk:
    place = part_slices(study.design)[DISPERSION].start
    raw, variance = first.coefficients[:, place], first.covariance[:, place, place]
    precision = np.where(converged(first.status) & (variance > 0), 1 / variance, 0.0)
    if (usable := precision > 0).sum() < _LEAST_OUTCOMES:
        raise ValueError(
            f"shrink=True needs at least {_LEAST_OUTCOMES} outcomes with a finite dispersion to learn from, and "
            f"there are {usable.sum()}. Leave it out, or choose a family that suits these counts."
        )
    basis, own = _basis(np.log(np.maximum(mean_counts, 1e-9)), usable), np.where(usable, raw, 0.0)
    trend = basis @ _trend(basis, own, precision / (1 + precision))
    side = np.where(converged(first.status), np.sign(np.nan_to_num(raw) - trend), 0.0)
    centres = trend + np.where(usable, (own - trend) * precision / (precision + _WIDEST**-2), _WIDEST * side)

    profiles = _profiles(study, centres, slices, progress)
    counts = np.isfinite(profiles).all((0, 2)) & (mean_counts > 0)  # the others follow the trend, and do not shape it
    llf, log_determinant = CubicSpline(_KNOTS, np.where(counts[:, None], profiles, 0.0), axis=2)(_GRID)
    logs = llf - log_determinant / 2
    grid, scatter = centres[:, None] + _GRID, 1.0
    for _ in range(_MOST_ROUNDS):
        gaps = grid - trend[:, None]
        spread = _TAILS + (gaps / scatter) ** 2
        posterior = softmax(logs - (_TAILS + 1) / 2 * np.log(spread), axis=1)
        weights = posterior * (_TAILS + 1) / spread
        move = basis @ _trend(basis, (weights * gaps).sum(1) / weights.sum(1), weights.sum(1) * counts)
        last, scatter = scatter, max(np.sqrt((weights * gaps**2).sum(1)[counts].mean()), _LEAST_SCATTER)
        trend = trend + move
        if max(np.abs(move).mean(), abs(scatter - last)) < 1e-3:
            break
    # A test sees the shape through the information of a coefficient, which for small counts hardly depends on it.
    variance = _moments(log_determinant / (first.coefficients.shape[1] - 1), posterior)[1]
    value, df = _moments(grid, posterior)[0], 1 + 2 / np.maximum(variance, 1e-6)
    return Shrunk(np.where(converged(first.status), raw, np.nan), trend, value, df)
