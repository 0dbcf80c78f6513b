"""Residuals and influence."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri_exp

from comjax.design.blocks import DISPERSION, Design
from comjax.estimation.families import suggestion
from comjax.estimation.newton import Point, newton
from comjax.regression.likelihood.row_laws import ask, gradients, in_float64, linear_predictors
from comjax.regression.likelihood.scaling import part_slices
from comjax.regression.likelihood.structure import Structure
from comjax.series.law import Law
from comjax.series.request import Rows
from comjax.series.terms import Terms

_RESIDUALS = ("raw", "pearson", "deviance", "quantile")


@partial(jax.jit, static_argnums=(0, 1))
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def _saturated(family: Terms, positive: bool, y: Array, shape: Array) -> Array:
    """The largest log mass that any location gives `y` at this shape. It is concave in the tilt."""

    def loss(x: Array) -> Array:
        limits = (jnp.ones_like(y), jnp.full_like(y, jnp.inf)) if positive else (None, None)
        return -Law(family, Rows(x[0], shape, y, *limits)).log_prob(y)

    def evaluate(x: Array) -> Point:
        (value, gradient), (_, curve) = jax.jvp(jax.value_and_grad(loss), (x,), (jnp.ones_like(x),))
        return Point(x, value, gradient, curve[None], jnp.full_like(value, 1e-14))

    def direction(point: Point) -> Array:
        return jnp.clip(-point.gradient / jnp.maximum(point.hessian[0], 1e-300), -2, 2)

    return -newton(evaluate, direction, ((shape - 1) * jnp.log1p(0.5 / y))[None], 1e-12, 100)[0].value


def unit_deviances(structure: Structure, design: Design, coefficients: np.ndarray) -> np.ndarray:
    """Twice the gain from giving a row its own location and gate, at its fitted shape. It is never negative."""
    linear, y = linear_predictors(design, coefficients), design.y
    positive = structure.truncated or structure.gate == "hurdle"
    shape = np.exp(linear[1]) + np.zeros(len(y)) if DISPERSION in structure.parts else np.ones(len(y))
    lowest = y <= positive  # which some location makes certain
    best = in_float64(_saturated, structure.family.series, positive, np.where(lowest, 2.0, y), shape)
    return 2 * np.maximum(np.where(lowest, 0.0, best) - ask(structure, "log_prob", linear, y), 0)


def _quantile_residuals(structure: Structure, linear: list[np.ndarray], y: np.ndarray, seed: Any) -> np.ndarray:
    """Dunn and Smyth's residuals, from the nearer tail and in logs, so that an outlier's stays finite."""
    share = np.random.default_rng(seed).uniform(np.finfo(float).tiny, 1, len(y))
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
    columns, used = gradients(structure, "mean", design, coefficients) / deviation, estimated.copy()
    if (place := part_slices(design).get(DISPERSION)) is not None:
        used[place] &= dispersion
        if used[place].any():
            gap = (design.y - ask(structure, "mean", linear))[:, None] / deviation
            scores = gradients(structure, "log_prob", design, coefficients, design.y)
            columns[:, place] = scores[:, place] / np.copysign(np.maximum(np.abs(gap), 1e-8), gap)
    return (np.linalg.qr(columns[:, used] * np.sqrt(design.weights)[:, None])[0] ** 2).sum(1)
