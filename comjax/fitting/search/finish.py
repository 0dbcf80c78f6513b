"""What follows every search: its end is verified, and gets its coefficients and their covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from comjax.arrays.dispatch import MOST_ON_HOST
from comjax.arrays.either import Array, on_host, xp
from comjax.arrays.elementary import epsilon
from comjax.fitting.search.surface import ABSENT, Hold, Surface
from comjax.fitting.status import Status
from comjax.model.structure import DISPERSION, ZERO, Data, Structure, log_chance
from comjax.optimisers.curvature import covariance_root
from comjax.optimisers.newton import Point, choose


def _log_likelihood(structure: Structure, data: Data, predictors: Sequence[Array]) -> Array:
    """Known rows go a part at a time, so that nothing is compiled."""

    def total(cells: list[Array | None]) -> Array:
        y, upper, weights, *linear = cells
        logs = log_chance(structure.distribution(linear), y, upper)  # type: ignore[arg-type]
        return xp.where(weights > 0, weights * (np.asarray(logs) if on_host(cells) else logs), 0.0).sum(-1)  # type: ignore[operator]

    cells, (*batch, rows) = [data.y, data.upper, data.weights, *predictors], data.y.shape
    if not on_host(cells):
        return total(cells)
    step = max(MOST_ON_HOST // max(batch, default=1), 1)
    parts = (slice(first, first + step) for first in range(0, rows, step))
    return sum(total([x if x is None or x.shape[-1] == 1 else x[..., part] for x in cells]) for part in parts)


def verified(status: Array, surface: Surface, point: Point, predictors: Sequence[Array] = ()) -> Array:
    """The status, unless it claims a maximum where the public distribution has another likelihood than the search.

    The two come from separate code, and part only where one of them has lost its digits. A mixed model gives the
    `predictors` at the mode of its effects, and the loss of its rows there.
    """
    predictors = predictors or surface.data.predictors(surface.coefficients(point.x)[0])
    slack = epsilon(point.value) ** 0.45 * (1 + xp.abs(point.value)) + 8 * point.noise
    is_right = xp.abs(_log_likelihood(surface.structure, surface.data, predictors) + point.value) <= slack
    return xp.where((status <= Status.BOUNDARY) & ~is_right, np.int32(Status.NOT_CONVERGED), status)


class Finished(NamedTuple):
    """
    Attributes:
        coefficients: On a boundary a part's intercept is infinite, and its other coefficients are 0.
        root: One of the covariance of the coefficients of the orthonormal columns.
        is_held: Which coefficients have no error, because a boundary holds them.
        is_by_rate: Whether the coefficients are for the log rate, because a log mu has no finite value.
    """

    coefficients: Array
    root: Array
    is_held: Array
    is_by_rate: Array


def finish(surface: Surface, point: Point, hold: Hold, transform: Array) -> Finished:
    """`transform` takes the coefficients of the orthonormal columns to the user's."""
    family, projector, at_limit = surface.structure.family, surface.projector(hold), xp.asarray(hold.at_limit)
    is_by_rate = at_limit & (family.limit is not None and surface.has_one_shape)
    theta, slopes = choose(is_by_rate, surface.coefficients(point.x, by_rate=True), surface.coefficients(point.x))
    shape = at_limit[..., None] & (surface.within[DISPERSION] > 0)
    gate = xp.asarray(hold.gate == ABSENT)[..., None] & (surface.within[ZERO] > 0)
    is_set = gate | (shape & (not surface.keeps_ratios))  # shapes that keep their ratios stay finite
    ends = xp.where(surface.intercepts, xp.where(gate, -np.inf, family.boundary.log_shape), 0.0).astype(theta.dtype)
    root = slopes @ projector @ covariance_root(point.hessian)
    root = xp.where(xp.isfinite(point.value)[..., None, None], root, np.nan)
    return Finished(
        xp.where(is_set, ends, theta @ transform.T), root, is_set | (shape & surface.intercepts), is_by_rate
    )
