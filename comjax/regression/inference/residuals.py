"""Residuals and influence."""

from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from comjax.design.blocks import DISPERSION, Design
from comjax.estimation.counts import suggestion
from comjax.regression.likelihood.row_derivatives import given_positive
from comjax.regression.likelihood.row_laws import (
    ask,
    generator,
    in_float64,
    linear_predictors,
    means_and_gradients,
    scores,
)
from comjax.regression.likelihood.scaling import part_slices
from comjax.regression.likelihood.structure import Structure

_RESIDUALS = ("raw", "pearson", "deviance", "quantile")
_MOST_STEPS = 100  # toward a saturated row; three or four are usual


@in_float64()
def _saturated(structure: Structure, y: np.ndarray, log_shape: np.ndarray) -> np.ndarray:
    """The largest log mass that any location gives each count at its shape, by Newton's method on all at once."""
    family = structure.family.limit or structure.family  # the same laws, by a location that stays finite
    location = family.predictor_at(y, np.exp(log_shape)) + np.zeros(len(y))
    best, step, rows = np.full(len(y), -np.inf), np.zeros(len(y)), np.arange(len(y))
    for _ in range(_MOST_STEPS):
        at = family.rows(location[rows] + step[rows], log_shape[rows]).at
        value, slope, curve = given_positive(at(y[rows]), at(0 * y[rows])) if structure.excludes_zero else at(y[rows])
        better, gain = value >= best[rows], slope[0] ** 2 / np.abs(curve[0, 0])
        location[rows] += np.where(better, step[rows], 0)
        best[rows] = np.where(better, value, best[rows])
        step[rows] = np.where(better, np.clip(slope[0] / np.abs(curve[0, 0]), -2, 2), step[rows] / 2)
        if not (rows := rows[~(gain < 1e-13) & (np.abs(step[rows]) > 0)]).size:
            break
    return best


def unit_deviances(structure: Structure, design: Design, coefficients: np.ndarray) -> np.ndarray:
    """Twice the gain from giving a row its own location and gate, at its fitted shape. It is never negative."""
    linear, y = linear_predictors(design, coefficients), design.y
    log_shape = (linear[1] if DISPERSION in structure.parts else 0.0) + np.zeros(len(y))
    best, open_ = np.zeros(len(y)), y > structure.excludes_zero  # some location makes the lowest count certain
    cases, places = np.unique(np.stack([y, log_shape])[:, open_], axis=1, return_inverse=True)
    best[open_] = _saturated(structure, *cases)[places.ravel()]
    return 2 * np.maximum(best - ask(structure, "log_prob", linear, y), 0)


def _quantile_residuals(structure: Structure, linear: list[np.ndarray], y: np.ndarray, seed: Any) -> np.ndarray:
    """Dunn and Smyth's residuals, from the nearer tail and in logs, so that an outlier's stays finite."""
    share = generator(seed).uniform(np.finfo(float).tiny, 1, len(y))
    log_mass = ask(structure, "log_prob", linear, y)
    lower = np.logaddexp(ask(structure, "log_cdf", linear, y - 1), np.log(share) + log_mass)
    upper = np.logaddexp(ask(structure, "log_sf", linear, y), np.log1p(-share) + log_mass)
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))


def residuals(structure: Structure, design: Design, coefficients: np.ndarray, kind: str, seed: Any) -> np.ndarray:
    if kind not in _RESIDUALS:
        raise ValueError(f"Unknown residual {kind!r}; choose from {list(_RESIDUALS)}.{suggestion(kind, _RESIDUALS)}")
    linear = linear_predictors(design, coefficients)
    if kind == "quantile":
        return _quantile_residuals(structure, linear, design.y, seed)
    raw = design.y - ask(structure, "mean", linear)
    if kind == "pearson":
        return raw / np.sqrt(ask(structure, "variance", linear))
    return raw if kind == "raw" else np.sign(raw) * np.sqrt(unit_deviances(structure, design, coefficients))


def leverage(
    structure: Structure, design: Design, coefficients: np.ndarray, estimated: np.ndarray, dispersion: bool
) -> np.ndarray:
    """The diagonal of the hat matrix of the columns d mean / d coefficient / sd, for the `estimated` ones.

    The dispersion has no such column. Sellers and Shmueli (2010) give it the one that the same weighted least
    squares would need: its score times sd / (y - mean).
    """
    linear = linear_predictors(design, coefficients)
    deviation = np.sqrt(ask(structure, "variance", linear))[:, None]
    columns, used = means_and_gradients(structure, design, coefficients)[1] / deviation, estimated.copy()
    if (place := part_slices(design).get(DISPERSION)) is not None:
        used[place] &= dispersion
        if used[place].any():
            gap = (design.y - ask(structure, "mean", linear))[:, None] / deviation
            columns[:, place] = scores(structure, design, coefficients)[:, place] / np.copysign(
                np.maximum(np.abs(gap), 1e-8), gap
            )
    return (np.linalg.qr(columns[:, used] * np.sqrt(design.weights)[:, None])[0] ** 2).sum(1)
