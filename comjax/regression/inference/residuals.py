"""Residuals and influence."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from comjax.checks import suggestion
from comjax.design.blocks import Design
from comjax.model.row_derivatives import row_derivatives
from comjax.model.row_laws import (
    ask,
    expected_counts,
    generator,
    in_float64,
    linear_predictors,
    means_and_gradients,
    scores,
)
from comjax.model.scaling import part_slices
from comjax.model.structure import DISPERSION, Structure

_RESIDUALS = ("raw", "pearson", "deviance", "quantile")
_MOST_STEPS = 100  # toward a saturated row; three or four are usual


@in_float64()
def _saturated(
    structure: Structure, y: np.ndarray, upper: np.ndarray, log_shape: np.ndarray, *constants: Any
) -> np.ndarray:
    """The largest log chance that any location gives each range at its shape, by Newton's method on all at once."""
    family = structure.family.limit or structure.family  # the same laws, by a location that stays finite
    structure = replace(structure, family=family, gate=None, truncated=structure.excludes_zero)
    location = family.predictor_at((y + upper) / 2, np.exp(log_shape), *constants[: family.has_trials])
    is_censored = (upper > y).any()
    best, step, rows = np.full(len(y), -np.inf), np.zeros(len(y)), np.arange(len(y))
    for _ in range(_MOST_STEPS):
        linear = [location[rows] + step[rows], *[log_shape[rows]] * bool(family.shape), *(x[rows] for x in constants)]
        value, slope, curve = row_derivatives(structure, linear, y[rows], upper[rows] if is_censored else None)
        better, gain = value >= best[rows], slope[0] ** 2 / np.abs(curve[0, 0])
        location[rows] += np.where(better, step[rows], 0)
        best[rows] = np.where(better, value, best[rows])
        step[rows] = np.where(better, np.clip(slope[0] / np.abs(curve[0, 0]), -2, 2), step[rows] / 2)
        if not (rows := rows[~(gain < 1e-13) & (np.abs(step[rows]) > 0)]).size:
            break
    return best


def _upper(design: Design) -> np.ndarray:
    return design.y if design.upper is None else design.upper


def log_chances(structure: Structure, linear: list[np.ndarray], design: Design) -> np.ndarray:
    """Of what was recorded in each row. The predictors may have a second axis."""
    ends = [x.reshape(-1, *[1] * (linear[0].ndim - 1)) for x in (design.y, design.upper) if x is not None]
    return ask(structure, "log_prob" if design.upper is None else "log_chance", linear, *ends)


def _unit_deviances(structure: Structure, design: Design, linear: list[np.ndarray]) -> np.ndarray:
    """Twice the gain from giving a row its own location and gate, at its fitted shape. It is never negative."""
    y, (low, high) = design.y, structure.ends(design.constants)
    log_shape = linear[1] if DISPERSION in structure.parts else 0.0
    # Some location makes the lowest count certain, and some the highest.
    best, open_ = np.zeros(len(y)), (y > np.maximum(low, structure.excludes_zero)) & (_upper(design) < high)
    inputs = np.array(np.broadcast_arrays(y, _upper(design), log_shape, *design.constants))
    cases, places = np.unique(inputs[:, open_], axis=1, return_inverse=True)
    best[open_] = _saturated(structure, *cases)[places.ravel()] if open_.any() else 0.0
    return 2 * np.maximum(best - log_chances(structure, linear, design), 0)


def _quantile_residuals(structure: Structure, linear: list[np.ndarray], design: Design, seed: Any) -> np.ndarray:
    """Dunn and Smyth's residuals, from the nearer tail and in logs, so that an outlier's stays finite."""
    share = generator(seed).uniform(np.finfo(float).tiny, 1, len(design.y))
    log_mass = log_chances(structure, linear, design)
    lower = np.logaddexp(ask(structure, "log_cdf", linear, design.y - 1), np.log(share) + log_mass)
    upper = np.logaddexp(ask(structure, "log_sf", linear, _upper(design)), np.log1p(-share) + log_mass)
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))


def residuals(structure: Structure, design: Design, linear: list[np.ndarray], kind: str, seed: Any) -> np.ndarray:
    """For raw and Pearson's residuals, the predictors may have draws on a first axis."""
    if kind not in _RESIDUALS:
        raise ValueError(f"Unknown residual {kind!r}; choose from {list(_RESIDUALS)}.{suggestion(kind, _RESIDUALS)}")
    if kind == "quantile":
        return _quantile_residuals(structure, linear, design, seed)
    raw = expected_counts(structure, linear, design) - ask(structure, "mean", linear)
    if kind == "pearson":  # limits may leave a row a single count
        return raw / np.sqrt(np.maximum(ask(structure, "variance", linear), np.finfo(float).tiny))
    return raw if kind == "raw" else np.sign(raw) * np.sqrt(_unit_deviances(structure, design, linear))


def leverage(
    structure: Structure, design: Design, coefficients: np.ndarray, estimated: np.ndarray, dispersion: bool
) -> np.ndarray:
    """The diagonal of the hat matrix of the columns d mean / d coefficient / sd, for the `estimated` ones.

    The dispersion has no such column. Sellers and Shmueli (2010) give it the one that the same weighted least
    squares would need: its score times sd / (y - mean).
    """
    if design.upper is not None:
        raise ValueError("Leverage and Cook's distance need exact counts, and some rows are censored by upper.")
    linear = linear_predictors(design, coefficients)
    variance = ask(structure, "variance", linear)[:, None]
    deviation = np.sqrt(np.maximum(variance, np.finfo(float).tiny))
    columns, used = means_and_gradients(structure, design, coefficients)[1] / deviation, estimated.copy()
    if (place := part_slices(design).get(DISPERSION)) is not None:
        used[place] &= dispersion
        if used[place].any():
            gap = (design.y - ask(structure, "mean", linear))[:, None] / deviation
            columns[:, place] = scores(structure, design, coefficients)[:, place] / np.copysign(
                np.maximum(np.abs(gap), 1e-8), gap
            )
    # A row whose limits leave it one count tells nothing, and its column is only rounding over 0.
    columns = np.where(variance == 0, 0.0, columns[:, used]) * np.sqrt(design.weights)[:, None]
    return (np.linalg.qr(columns)[0] ** 2).sum(1)
