"""Why a climb stopped where it did.

At a true maximum the next Newton step is nothing. Where the likelihood only approaches its supremum, the gain
is nothing while the step stays large, and the predictors it would move say what is running away.
"""

from functools import reduce
from typing import Annotated, NamedTuple, get_type_hints

import numpy as np

from comjax.arrays.either import Array, xp
from comjax.arrays.elementary import epsilon
from comjax.fitting.status import Status
from comjax.model.row_derivatives import cross_product
from comjax.model.structure import LOCATION, ZERO, Data, Structure
from comjax.optimisers.curvature import is_minimum
from comjax.optimisers.newton import Solution, decrement

MOVING = 2e-3  # a step in a linear predictor, far above what is left at a maximum
PATIENCE = 40  # Newton steps; an ordinary fit takes 5 to 10, and an ordinary separation 30
_FAR = 7.0  # the size of a log shape from which one that still moves outward has run away
_CERTAIN = 1e-4  # minus a log-likelihood
_VANISHED = 1e-7  # a shape, or its inverse, times a count below this is 0 to the likelihood


class Signs(NamedTuple):
    """What is wrong with each member's last point, and the status that it gives. The first that holds is the cause."""

    undefined: Annotated[Array, Status.NOT_CONVERGED]
    all_extreme: Annotated[Array, Status.ALL_ZERO]
    single_trials: Annotated[Array, Status.NOT_CONVERGED]
    only_zeros: Annotated[Array, Status.SEPARATION]
    shape_grows: Annotated[Array, Status.TOO_NARROW]
    shape_falls: Annotated[Array, Status.TOO_WIDE]
    outgrows_limit: Annotated[Array, Status.NOT_CONVERGED]
    stopped_short: Annotated[Array, Status.NOT_CONVERGED]
    location_runs: Annotated[Array, Status.SEPARATION]
    gate_runs: Annotated[Array, Status.SEPARATION]
    closing_rows: Annotated[Array, Status.BOUNDARY]
    vanishing_rows: Annotated[Array, Status.BOUNDARY]
    is_flat: Annotated[Array, Status.NOT_CONVERGED]

    @property
    def status(self) -> Array:
        return xp.select([x > 0 for x in self], _STATUSES, np.int32(Status.CONVERGED))


_STATUSES = [np.int32(x.__metadata__[0]) for x in get_type_hints(Signs, include_extras=True).values()]


def _largest(values: Array, rows: Array) -> Array:
    return xp.where(rows, values, 0.0).max(-1, keepdims=True)


def gram_within(data: Data, matrix: Array, rows: Array) -> Array:
    """Of orthonormal columns, in some of the rows. A fixed column counts as identified."""
    weights = data.weights * rows
    shares = weights / xp.where(weights.any(-1, keepdims=True), weights.sum(-1, keepdims=True), 1.0)
    return cross_product(matrix, shares, matrix) + xp.diag(~matrix.any(0)).astype(matrix.dtype)


def may_be_positive(data: Data) -> Array:
    return (data.y if data.upper is None else data.upper) > 0


def _is_untold(data: Data, matrix: Array, rows: Array) -> Array:
    least = xp.linalg.eigvalsh(gram_within(data, matrix, rows))[..., :1]
    return (least < epsilon(least) ** 0.75).any(-1)


def read_signs(
    structure: Structure, data: Data, solution: Solution, tolerance: float, moves_location: bool, moves_shape: Array
) -> Signs:
    """`tolerance` is the largest Newton decrement that counts as having arrived. The last two say whether all of the
    location was free, and any of the dispersion. The Hessian is the identity in the directions that were held."""
    point, y, family, sign = solution.point, data.y, structure.family, structure.family.boundary.sign
    moves = dict(zip(structure.parts, data.moves(solution.step), strict=True))
    used, gain = data.weights + xp.zeros_like(y) > 0, decrement(point, solution.step)[..., None]
    arrived = gain <= tolerance + 4 * xp.asarray(point.noise)[..., None]
    # An optimizer that is merely close leaves a step of sqrt(gain) standard errors, which is not a runaway.
    moving = xp.where(arrived, xp.maximum(30 * xp.abs(gain) ** 0.5, MOVING), 1.0)
    low, high = structure.ends(data.constants)
    is_lowest, is_highest = y <= low, (y if data.upper is None else data.upper) >= high

    vanishing, collapses = xp.zeros_like(used), xp.zeros_like(arrived[..., 0])
    outgrows = falls = is_single = is_emptied = collapses
    if family.shape is not None:
        # Both grow away from the boundary.
        inward, move = -sign * data.predictors(point.x)[1], -sign * moves[structure.parts[1]]
        excess = inward - (np.inf if family.collapsed_at is None else xp.log(family.collapsed_at(y, *data.trials)))
        rising = xp.where(arrived, (move > moving) & (inward > 1), excess > 0)
        collapses = ((rising & used).any(-1) | ((excess > np.log(3)) | ~used).all(-1)) & moves_shape
        size = _largest(high if data.trials else y, used) + 1
        vanishing = arrived & (move < -moving) & (inward < -5)
        vanishing = used & (vanishing | (inward < xp.log(_VANISHED / size))) & moves_shape
        for trials in data.trials:
            is_single = _is_untold(data, data.matrices[1], used & (trials > 1))
        if not family.has_boundary:  # its weights may lose their digits, and stop the climb, before it arrives
            goes_out = (move * xp.sign(inward) > moving * arrived) & (xp.abs(inward) > xp.where(arrived, 3, _FAR))
            is_far = used & (goes_out | (~arrived & (xp.abs(inward) > 2 * _FAR)))
            collapses, falls = ((is_far & (side * inward > 0)).any(-1) & moves_shape for side in (1, -1))
            vanishing = xp.zeros_like(used)
        elif sign > 0:  # away from a boundary at infinity, the shape falls
            # In rows of only zeros that does what a falling location does, and either may have got ahead.
            is_emptied = collapses & (rising & used).any(-1) & ~(rising & used & ~is_lowest).any(-1)
            collapses, falls = falls, collapses & ~is_emptied
        elif data.limits and family.is_by_mean:  # at shape 0 a rate above 1 has no mean
            is_beyond = (data.predictors(point.x)[0] > xp.log(high + 1) + 10) & (inward < -2) & ~is_highest & used
            outgrows = is_beyond.any(-1) & moves_shape & (~arrived[..., 0] | (xp.abs(move) > moving).any(-1))

    # A step that gains little, moves some extreme counts far and hardly any other row is a slow separation.
    lengths = {part: xp.abs(moves[part]) for part in (LOCATION, ZERO) if part in moves}
    longest, is_extreme = reduce(xp.maximum, lengths.values()), is_lowest | is_highest
    creeps = _largest(longest, used & is_extreme) > xp.maximum(100 * _largest(longest, used & ~is_extreme), 1)
    creeps = creeps & (gain < 1) & (xp.asarray(solution.steps)[..., None] >= PATIENCE)
    if family.limit is not None:  # log mu = log rate / shape follows a vanishing shape
        lengths[LOCATION] = xp.where(vanishing, 0.0, lengths[LOCATION])
    runs = [((lengths.get(part, 0.0) > moving) & used).any(-1) for part in (LOCATION, ZERO)]
    # Extra zeros that vanish in some rows, and grow in none, are on a boundary. A hurdle's are a logistic separation.
    closing = used & arrived & (moves.get(ZERO, 0.0) < -moving) & (structure.gate == "zero_inflation")
    closing = closing & ~((moves.get(ZERO, 0.0) > moving) & used).any(-1, keepdims=True)
    all_extreme = ((is_lowest | ~used).all(-1) | (is_highest | ~used).all(-1)) & moves_location
    # Where the location alone makes every count certain, the shape is left open, and its drift is no cause.
    is_certain = (is_extreme | ~used).all(-1) & (point.value < _CERTAIN) & moves_location
    collapses, falls, is_emptied = (
        collapses & ~is_certain,
        falls & ~is_certain,
        is_emptied | (is_certain & (collapses | falls)),
    )
    only_zeros = xp.zeros_like(collapses)
    for matrix in data.matrices[:-1] if structure.gate == "hurdle" else ():
        only_zeros = only_zeros | _is_untold(data, matrix, may_be_positive(data))
    first = ~xp.isfinite(point.value), all_extreme, is_single, only_zeros, collapses, falls, outgrows
    later = ~(arrived | creeps)[..., 0], runs[0] | is_emptied, runs[1] & ~closing.any(-1)
    return Signs(*first, *later, closing.sum(-1), vanishing.sum(-1), ~is_minimum(point.hessian))
