"""The maximum of a regression as one pure function of arrays, on either library, with its implicit derivative.

It takes the stages of `estimate` that need no decision on the host: orthonormal columns, a start, Newton's loop and the
reading of its end. A shape that heads for its boundary is followed until the likelihood no longer changes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from comjax.estimation.families.family import Derivatives, Family
from comjax.estimation.fit import FitResult
from comjax.estimation.likelihood.row_derivatives import loss_at, loss_of_rows, row_derivatives
from comjax.estimation.likelihood.structure import DISPERSION, LOCATION, Data, Structure
from comjax.estimation.newton import Point
from comjax.estimation.search.starts import starting_points
from comjax.estimation.status import Status
from comjax.regression.maximum.endings import Cause, read_cause
from comjax.regression.maximum.solver import TOLERANCE, minimise
from comjax.series.arrays import Array, held_constant, on_host, own_rules, xp
from comjax.series.elementary import is_double

_TOLERANCE = {True: TOLERANCE, False: 1e-5}  # on the decrement, in float64 and float32
_COLLINEAR = {True: 1e-10, False: 3e-6}  # the share of a column's length that those before it must leave unexplained
_STATUS_OF = {
    Cause.ALL_LOWEST: Status.ALL_ZERO,
    Cause.COLLAPSE: Status.TOO_NARROW,
    Cause.LOCATION_RUNS: Status.SEPARATION,
    Cause.VANISHED: Status.BOUNDARY,
    Cause.NONE: Status.CONVERGED,
}
_STATUSES = np.array([_STATUS_OF.get(cause, Status.NOT_CONVERGED) for cause in Cause], np.int32)


class _Model(NamedTuple):
    """Toward shape 0, log mu follows a bending ridge. With one shape, such a family is fitted `by_rate`, on which the
    ridge is straight: the location's coefficients are then the shape times its own."""

    family: Family
    by_rate: bool

    @property
    def structure(self) -> Structure:
        return Structure(self.family.limit if self.by_rate and self.family.limit else self.family, None, False)

    def loss(self, data: Data, x: Array) -> Point:
        if not self.by_rate:
            return loss_at(self.structure, data, x)
        log_rate, log_shape = data.moves(x)
        offset = xp.exp(log_shape) * data.offsets[0]  # which is also its own slope in the log shape
        value, (a, b), ((aa, ab), (_, bb)) = row_derivatives(self.structure, [log_rate + offset, log_shape], data.y)
        mixed = ab + aa * offset
        hessian = xp.array([[aa, mixed], [mixed, bb + (ab + mixed + a) * offset]])
        return loss_of_rows(data, x, log_rate + offset, Derivatives(value, xp.array([a, b + a * offset]), hessian))


def _whitening(matrix: Array, shares: Array) -> tuple[Array, Array]:
    """The T for which matrix @ T has orthonormal columns, and whether the columns are independent."""
    identity = np.eye(matrix.shape[1], dtype=matrix.dtype)
    if len(matrix) < matrix.shape[1] or not matrix.size:
        return identity, np.bool_(not matrix.size)
    weighted = matrix if len(matrix) == 1 else matrix * xp.sqrt(shares)[:, None]
    sizes = xp.abs(weighted).max(0)
    triangle = xp.linalg.qr(weighted / xp.where(sizes > 0, sizes, 1.0), mode="r")
    is_whole = (xp.abs(xp.diag(triangle)) > _COLLINEAR[is_double(matrix)] * xp.linalg.norm(triangle, axis=0)).all()
    return xp.linalg.inv(xp.where(is_whole, triangle, identity)) / xp.where(is_whole, sizes, 1.0)[:, None], is_whole


def _inverse(hessian: Array, is_free: Array) -> Array:
    """Among the free coefficients, and 0 elsewhere."""
    both = is_free & is_free[:, None]
    return xp.where(both, xp.linalg.inv(xp.where(both, hessian, np.eye(len(hessian), dtype=hessian.dtype))), 0.0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(model: _Model, data: Data, point: Point, is_free: Array) -> Point:
    """The point as a function of the data: as they move, its free coefficients keep the gradient at 0."""
    return point


@_stationary.defjvp
def _stationary_slopes(model: _Model, primals: Any, tangents: Any) -> tuple[Point, Point]:
    (data, _, is_free), d_data, point = primals, tangents[0]._replace(y=None), _stationary(model, *primals)
    with own_rules(data.y), jax.default_matmul_precision("highest"):
        change = jax.linearize(lambda rest, x: model.loss(rest._replace(y=data.y), x), data._replace(y=None), point.x)[
            1
        ]
        push = change(d_data, xp.zeros_like(point.x)).gradient
        return point, change(d_data, -_inverse(point.hessian, is_free) @ push)


def _usable(raw: Data) -> tuple[Data, Array]:
    """The data with harmless numbers in place of bad ones, and whether those were all in rows of weight 0."""
    y, weights, counts = held_constant(raw.y), raw.weights, raw.weights != 0
    is_count = (y >= 0) & (y == xp.floor(y)) & (y <= (2.0**53 if is_double(y) else 2.0**24))
    is_good = is_count & (weights > 0) & (weights < np.inf) & xp.isfinite(raw.offsets[0])
    for matrix in raw.matrices:
        is_good = is_good & xp.isfinite(matrix).all(1)
    is_valid = (is_good | ~counts).all() & counts.any()
    finite = jax.tree.map(lambda x: xp.where(xp.isfinite(x), x, 0.0), raw)
    return finite._replace(y=xp.where(is_count, y, 0.0), weights=xp.where(is_valid, weights, 1.0)), is_valid


def _report(
    model: _Model, raw: Data, transforms: tuple[Array, ...], x: Array, covariance: Array, at_limit: Array
) -> tuple[dict[str, Array], dict[str, Array], list[Array]]:
    """The coefficients and their errors by part, in the user's units, and the linear predictors."""
    slopes = [t @ rows.T for t, rows in zip(transforms, raw.split(np.eye(len(x), dtype=x.dtype)), strict=True)]
    values, limits = [slope @ x for slope in slopes], {DISPERSION: model.family.boundary.log_shape}
    if model.by_rate:
        values[0] = values[0] * xp.exp(-values[1])
        slopes[0] = slopes[0] * xp.exp(-values[1]) - values[0][:, None] * slopes[1]
        limits[LOCATION] = held_constant(values[0]) * np.inf
    params, bse = {DISPERSION: x[:0]}, {DISPERSION: x[:0]}
    for part, value, slope in zip(model.structure.parts, values, slopes, strict=True):
        variance, is_infinite = (slope @ covariance * slope).sum(1), at_limit & (part in limits)
        params[part] = xp.where(is_infinite, limits.get(part, 0.0), value)
        bse[part] = xp.where((variance > 0) & ~is_infinite, xp.sqrt(xp.where(variance > 0, variance, 1.0)), np.nan)
    return params, bse, raw.predictors(xp.concatenate(values))


def maximum(family: Family, has_one_shape: bool, raw: Data, max_steps: Any) -> FitResult:
    model, (raw, is_valid) = _Model(family, has_one_shape and family.limit is not None), _usable(raw)
    total, structure = held_constant(raw.weights).sum(), Structure(family, None, False)
    gain = xp.maximum((raw.weights > 0).sum(dtype=total.dtype) / total, 1)  # see `weight_gain`
    transforms, whole = zip(*(_whitening(*held_constant((x, raw.weights / total))) for x in raw.matrices), strict=True)
    is_valid = is_valid & whole[0] & whole[-1]
    data = raw._replace(weights=raw.weights * gain, matrices=tuple(map(xp.matmul, raw.matrices, transforms)))

    still = held_constant(data)
    (start,) = starting_points(structure, still)
    is_shape = np.arange(len(start)) >= len(transforms[0])
    if model.by_rate:
        start = xp.where(is_shape, start, start * xp.exp(still.moves(start)[1]))
    # NaN ends the loop at once where there is nothing to find.
    start, tolerance = xp.where(is_valid & (still.weights @ still.y > 0), start, np.nan), _TOLERANCE[is_double(start)]
    solution = minimise(partial(model.loss, still), still, start, max_steps, tolerance)
    cause = read_cause(model.structure, still, np.ones(len(start), bool), solution, tolerance)[0]
    status = xp.where(still.weights @ still.y > 0, xp.take(_STATUSES, cause), np.int32(Status.ALL_ZERO))
    status = xp.where(is_valid, status, np.int32(Status.INVALID_DATA))

    exists, at_limit = status <= Status.BOUNDARY, (status == Status.BOUNDARY) & has_one_shape
    point, is_free = solution.point._replace(x=xp.where(exists, solution.point.x, 0.0)), exists & ~(at_limit & is_shape)
    point = point if on_host(data) else _stationary(model, data, point, is_free)
    params, bse, predictors = _report(
        model, raw, transforms, point.x, _inverse(point.hessian, is_free) * gain, at_limit
    )
    params, bse, predictors, llf = jax.tree.map(
        lambda x: xp.where(exists, x, np.nan), (params, bse, predictors, -point.value / gain)
    )
    return FitResult(structure.distribution(predictors), params, bse, llf, exists, status, solution.steps)
