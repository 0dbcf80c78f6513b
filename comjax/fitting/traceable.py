"""The maximum of a regression as one pure function of arrays, on either library, with its implicit derivative."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import PartitionSpec, auto_axes

from comjax.arrays.dispatch import beside, fits_on_host
from comjax.arrays.either import Array, held_constant, is_fixed, look_up, on_host, own_rules, xp
from comjax.arrays.elementary import is_double
from comjax.fitting.search.climb import Climber, point_at
from comjax.fitting.search.finish import finish, verified
from comjax.fitting.search.loop import search
from comjax.fitting.search.restarts import Effort, Table
from comjax.fitting.search.ridge import Ridge
from comjax.fitting.search.surface import Surface
from comjax.fitting.status import Status
from comjax.model.row_derivatives import loss_at
from comjax.model.structure import Data, Structure
from comjax.optimisers.curvature import covariance_root
from comjax.optimisers.newton import Point, choose

_NO_VERDICT = np.int32(Status.CONVERGED)
_COLLINEAR = {True: 1e-10, False: 3e-6}  # the share of a column's length that those before it must leave unexplained


class Maximum(NamedTuple):
    """The numbers are NaN, and so are their derivatives, where there is no maximum.

    Attributes:
        coefficients, errors: By part, as in `Finished`.
        predictors: Each part's, for the model's own family. A log mu has them at a shape that is 0 to rounding.
    """

    coefficients: list[Array]
    errors: list[Array]
    covariance: Array
    predictors: list[Array]
    llf: Array
    status: Array
    steps: Array
    at_limit: Array


def _whitening(matrix: Array, shares: Array) -> tuple[Array, Array]:
    """The T for which matrix @ T has orthonormal columns, and whether the columns are independent."""
    identity = np.eye(matrix.shape[1], dtype=matrix.dtype)
    if is_fixed(matrix.shape) and (len(matrix) < matrix.shape[1] or not matrix.size):
        return identity, np.bool_(not matrix.size)
    weighted = matrix if matrix.shape[0] == 1 else matrix * xp.sqrt(shares)[:, None]
    sizes = xp.abs(weighted).max(0)
    weighted = weighted / xp.where(sizes > 0, sizes, 1.0)
    if len(identity) == 1:
        return 1 / xp.where(sizes > 0, sizes * xp.linalg.norm(weighted), 1.0)[:, None], sizes[0] > 0
    triangle = xp.linalg.qr(weighted, mode="r")
    is_whole = (xp.abs(xp.diag(triangle)) > _COLLINEAR[is_double(matrix)] * xp.linalg.norm(triangle, axis=0)).all()
    return xp.linalg.inv(xp.where(is_whole, triangle, identity)) / xp.where(is_whole, sizes, 1.0)[:, None], is_whole


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(structure: Structure, data: Data, ridge: Ridge | None, projector: Array, point: Point) -> Point:
    """The point as a function of the data: as they move, its free coefficients keep the gradient at 0."""
    return point


@_stationary.defjvp
def _stationary_slopes(structure: Structure, primals: Any, tangents: Any) -> tuple[Point, Point]:
    (data, ridge, projector, _), d_data, point = primals, tangents[0]._replace(y=None), _stationary(structure, *primals)

    def at(rest: Data, x: Array) -> Point:
        return point_at(loss_at, structure, rest._replace(y=data.y), ridge, projector, x)

    with own_rules(data.y):
        change = jax.linearize(at, data._replace(y=None), point.x)[1]
        push, root = change(d_data, xp.zeros_like(point.x)).gradient, covariance_root(point.hessian)
        return point, change(d_data, -root @ (root.T @ push))


def _only_rows(data: Data, rows: Array) -> Data:
    """The others become copies of the heaviest row, with no weight, and so cannot spoil a sum whatever they held."""
    heaviest = xp.argmax(xp.where(rows, data.weights, 0.0))

    def replaced(x: Array) -> Array:
        return choose(rows, x, held_constant(look_up(x, heaviest))) if x.shape[0] == rows.shape[0] else x

    found = jax.tree.map(replaced, data)
    return found._replace(weights=xp.where(rows, data.weights, 0.0))


def _is_valid(raw: Data) -> tuple[Array, Array]:
    """Which rows hold nothing bad, and whether all those with weight do."""
    y, weights, most = raw.y, raw.weights, 2.0**53 if is_double(raw.y) else 2.0**24
    is_good = (y >= 0) & (y == xp.floor(y)) & (y <= most) & xp.isfinite(raw.offsets[0])
    for matrix in raw.matrices:
        is_good = is_good & xp.isfinite(matrix).all(1)
    for trials in raw.trials:
        is_good = is_good & (trials >= y) & (trials == xp.floor(trials)) & (trials <= most)
    is_good = is_good & (weights >= 0) & (weights < np.inf)
    return is_good, (is_good | (weights == 0)).all() & (weights > 0).any()


def _moving(surface: Surface, moving: Data, x: Array) -> Data:
    """The data for the derivative, in the form in which they were climbed. A row of weight 0 keeps its values, since
    the slope in its weight is its influence, unless they are so wild that they might overflow."""
    is_tame = xp.ones_like(moving.y, bool)
    for own in held_constant(moving).predictors(surface.coefficients(x, by_rate=True)[0]):
        is_tame = is_tame & (xp.abs(own) <= 2 * xp.where(moving.weights > 0, xp.abs(own), 0.0).max() + 20)
    moving = _only_rows(moving, is_tame)
    if surface.climbed[0] == surface.structure:
        return moving
    assert surface.ridge is not None
    rest = moving.offsets[0] - moving.moves(surface.ridge.shift)[0]
    return moving._replace(offsets=surface.climbed[1].offsets, rate_offset=rest)


def _maximum(
    structure: Structure, optimizer: Any, raw: Data, start: Array | None, max_steps: Any, verdict: Array
) -> Maximum:
    raw = raw._replace(y=held_constant(raw.y), trials=held_constant(raw.trials))
    for trials in raw.trials:  # a row with no trials adds nothing
        raw = raw._replace(weights=xp.where((trials == 0) & (raw.y == 0), 0.0, raw.weights))
    is_good, is_valid = _is_valid(held_constant(raw))
    used = _only_rows(held_constant(raw), is_good & (raw.weights > 0))
    # The tolerances are in units of one observation, so weights that are shares are made to add up to the rows.
    gain = xp.maximum((used.weights > 0).sum(dtype=used.y.dtype) / used.weights.sum(), 1)
    transforms, whole = zip(*(_whitening(x, used.weights / used.weights.sum()) for x in used.matrices), strict=True)
    is_valid = is_valid & xp.stack(whole).all()

    def scaled(data: Data) -> Data:
        return data._replace(weights=data.weights * gain, matrices=tuple(map(xp.matmul, data.matrices, transforms)))

    sizes = [len(x) for x in transforms]
    transform = xp.concatenate(
        [xp.pad(x, ((0, 0), (sum(sizes[:i]), sum(sizes[i + 1 :])))) for i, x in enumerate(transforms)]
    )
    intercepts = xp.concatenate([(x == 1).all(0) for x in used.matrices])
    surface = Surface(structure, scaled(used), np.ones(sum(sizes), bool), intercepts)
    verdict = xp.where(used.weights @ used.y > 0, verdict, np.int32(Status.ALL_ZERO))
    verdict = xp.where(is_valid, verdict, np.int32(Status.INVALID_DATA))
    if start is not None:
        usual = transform @ surface.starts.usual()[0]
        start = surface.place(xp.linalg.solve(transform, xp.where(xp.isfinite(start), held_constant(start), usual)))
    found, _ = search(Table(surface, Effort.of(start, optimizer, max_steps)), Climber(surface, optimizer), verdict == 0)
    point, hold = found.run.solution.point, found.hold
    status = xp.where(verdict == 0, verified(found.run.status, surface, point), verdict)
    if not on_host(raw):
        moving = _moving(surface, scaled(_only_rows(raw, is_good)), point.x)
        point = _stationary(surface.climbed[0], moving, surface.ridge, surface.projector(hold), point)
    # A product, and not a choice, so that the derivatives of a failed fit are NaN too, whatever they are taken in.
    moved = sum(xp.nan_to_num(x).sum() * 0 for x in jax.tree.leaves(raw._replace(y=None)))
    poison = (1 + xp.nan_to_num(moved)) * xp.where(status <= Status.BOUNDARY, 0.0, np.nan).astype(point.x.dtype)
    end = finish(surface, point._replace(x=point.x + poison), hold, transform)
    root, is_held = transform @ end.root, end.is_held | end.is_held[:, None]
    covariance = xp.where(is_held, np.nan, root @ root.T * gain) + poison
    errors = xp.where(end.is_held, np.nan, xp.sqrt(xp.where(end.is_held, 1.0, xp.diag(covariance)))) + poison
    predictors = raw.predictors(transform @ surface.coefficients(point.x + poison)[0])
    numbers = raw.split(end.coefficients + poison), raw.split(errors), covariance, predictors
    return Maximum(*numbers, poison - point.value / gain, status, found.run.solution.steps, found.at_limit)


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(structure: Structure, optimizer: Any, data: Data, *others: Any) -> Maximum:
    """On a mesh with explicit axes, the compiler chooses the sharding of the steps, and the result is replicated."""
    solve = partial(_maximum, structure, optimizer)
    shardings = [jax.typeof(x).sharding for x in jax.tree.leaves(data)]
    for sharding in (x for x in shardings if any(x.spec)):
        with jax.sharding.use_abstract_mesh(sharding.mesh):
            return auto_axes(solve, out_sharding=PartitionSpec())(data, *others)
    return solve(data, *others)


def maximum(
    structure: Structure,
    data: Data,
    given: Any,
    optimizer: Any = None,
    start: Any = None,
    max_steps: Any = None,
    verdict: Any = _NO_VERDICT,
) -> Maximum:
    """In NumPy if the arrays that the user has `given` are at hand, and otherwise compiled. Call it under `own_rules`.

    A `verdict` is a status that is known beforehand, and 0 if there is none.
    """
    if optimizer is None and all(fits_on_host(x, shape=data.y.shape) for x in (*jax.tree.leaves(given), max_steps)):
        return _maximum(structure, None, data, start, None if max_steps is None else int(max_steps), verdict)
    return _compiled(structure, optimizer, *beside(given, (data, start, max_steps, verdict)))
