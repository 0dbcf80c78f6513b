"""Why a fit stopped where it did.

At a true maximum the next Newton step is nothing. Where the likelihood only approaches its supremum, the gain
is nothing while the step stays large, and the predictors it would move say what is running away.
"""

from enum import Enum, IntEnum
from functools import reduce
from typing import NamedTuple

import numpy as np

from comjax.estimation.likelihood.structure import DISPERSION, LOCATION, ZERO, Data, Structure
from comjax.estimation.newton import decrement
from comjax.regression.likelihood.scaling import Scaled, coefficient_names, part_slices
from comjax.regression.maximum.solver import Solution, balanced
from comjax.series.arrays import Array, xp

_MOVING = 2e-3  # a step in a linear predictor, far above what is left at a maximum
PATIENCE = 40  # Newton steps; an ordinary fit takes 5 to 10, and an ordinary separation 30
_VANISHED = 1e-7  # a shape, or its inverse, times a count below this is 0 to the likelihood


class BoundaryWarning(UserWarning):
    """The maximum is on the edge of the parameters, such as nu = 0.

    Examples:
        >>> import warnings, comjax
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = comjax.glm("y ~ 1", {"y": [3, 4, 5, 4]}, family="negative_binomial").fit()
        >>> caught[0].category.__name__
        'BoundaryWarning'
    """


class ConvergenceWarning(UserWarning):
    """No maximum was reached: it does not exist, or the optimizer stopped short of it.

    Examples:
        >>> import warnings, comjax
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = comjax.glm("y ~ x", {"y": [0, 0, 5, 3], "x": [0, 0, 1, 1]}, family="poisson").fit()
        >>> caught[0].category.__name__
        'ConvergenceWarning'
    """


class Ending(Enum):
    CONVERGED = "converged"
    BOUNDARY = "boundary"
    SEPARATION = "separation"
    UNBOUNDED_SHAPE = "dispersion runs to infinity"
    NOT_CONVERGED = "not converged"


class Diagnosis(NamedTuple):
    ending: Ending
    message: str = ""

    @property
    def converged(self) -> bool:
        return self.ending in (Ending.CONVERGED, Ending.BOUNDARY)


class Cause(IntEnum):
    """Why a run ended. The first that applies is the one given."""

    UNDEFINED = 0
    ALL_LOWEST = 1
    COLLAPSE = 2
    STOPPED_SHORT = 3
    LOCATION_RUNS = 4
    GATE_RUNS = 5
    VANISHED = 6
    FLAT = 7
    NONE = 8


ENDING_OF = {
    Cause.UNDEFINED: Ending.NOT_CONVERGED,
    Cause.ALL_LOWEST: Ending.SEPARATION,
    Cause.COLLAPSE: Ending.UNBOUNDED_SHAPE,
    Cause.STOPPED_SHORT: Ending.NOT_CONVERGED,
    Cause.LOCATION_RUNS: Ending.SEPARATION,
    Cause.GATE_RUNS: Ending.SEPARATION,
    Cause.VANISHED: Ending.BOUNDARY,
    Cause.FLAT: Ending.NOT_CONVERGED,
    Cause.NONE: Ending.CONVERGED,
}


def _is_minimum(hessian: Array) -> Array:
    return (xp.diagonal(hessian, 0, -2, -1) > 0).all(-1) & (xp.linalg.eigvalsh(balanced(hessian)[0]) > 0).all(-1)


def _largest(values: Array, rows: Array) -> Array:
    return xp.where(rows, values, 0.0).max(-1, keepdims=True)


def read_cause(
    structure: Structure, data: Data, free: np.ndarray, solution: Solution, tolerance: float
) -> tuple[Array, Array]:
    """The code of a `Cause`, and the rows whose shape vanishes. It takes a batch, and either array library.

    `tolerance` is the largest Newton decrement that counts as having arrived.
    """
    point, y, family, sign = solution.point, data.y, structure.family, structure.family.boundary.sign
    moves, is_free = (dict(zip(structure.parts, x, strict=True)) for x in (data.moves(solution.step), data.split(free)))
    used, gain = data.weights + xp.zeros_like(y) > 0, decrement(point, solution.step)[..., None]
    arrived = gain <= tolerance + 4 * xp.asarray(point.noise)[..., None]
    # An optimizer that is merely close leaves a step of sqrt(gain) standard errors, which is not a runaway.
    moving = xp.where(arrived, xp.maximum(30 * xp.abs(gain) ** 0.5, _MOVING), 1.0)
    low, high = data.limits or (int(structure.truncated), np.inf)
    is_lowest, is_highest = y <= low, (y if data.upper is None else data.upper) >= high

    vanishing, collapses = xp.zeros_like(used), xp.zeros_like(arrived[..., 0])
    if is_free.get(DISPERSION, free[:0]).any():
        inward, move = -sign * data.predictors(point.x)[1], -sign * moves[DISPERSION]  # both grow off the boundary
        excess = inward - (np.inf if family.collapsed_at is None else xp.log(family.collapsed_at(y)))
        rising = xp.where(arrived, (move > moving) & (inward > 1), excess > 0)
        collapses = (rising & used).any(-1) | ((excess > np.log(3)) | ~used).all(-1)
        vanishing = arrived & (move < -moving) & (inward < -5)
        vanishing = used & (vanishing | (inward < xp.log(_VANISHED / (_largest(y, used) + 1))))

    # A step that gains little, moves some extreme counts far and hardly any other row is a slow separation.
    lengths = {part: xp.abs(moves[part]) for part in (LOCATION, ZERO) if part in moves}
    longest, is_extreme = reduce(xp.maximum, lengths.values()), is_lowest | is_highest
    creeps = _largest(longest, used & is_extreme) > xp.maximum(100 * _largest(longest, used & ~is_extreme), 1)
    creeps = creeps & (gain < 1) & (xp.asarray(solution.steps)[..., None] >= PATIENCE)
    if family.limit is not None:  # log mu = log rate / shape follows a vanishing shape
        lengths[LOCATION] = xp.where(vanishing, 0.0, lengths[LOCATION])
    runs = [((lengths.get(part, 0.0) > moving) & used).any(-1) for part in (LOCATION, ZERO)]
    all_extreme = (is_lowest | ~used).all(-1) | (is_highest | ~used).all(-1)
    signs = [~xp.isfinite(point.value), all_extreme & is_free[LOCATION].all(), collapses, ~(arrived | creeps)[..., 0]]
    places = np.flatnonzero(free)
    signs += [*runs, vanishing.any(-1), ~_is_minimum(point.hessian[..., places[:, None], places])]
    return xp.argmax(xp.stack([*signs, xp.ones_like(collapses)]), 0), vanishing


def _runaways(scaled: Scaled, step: np.ndarray, part: str) -> str:
    place, matrix = part_slices(scaled.design)[part], scaled.design.blocks[part].matrix
    moves = np.abs(scaled.transform @ step)[place] * np.abs(matrix).max(0)
    names = np.array(coefficient_names(scaled.structure, scaled.design), object)[place]
    return ", ".join(map(repr, names[moves > 0.05 * moves.max()]))


def _in_words(cause: Cause, scaled: Scaled, solution: Solution, vanishing: np.ndarray) -> str:
    family, y, step = scaled.structure.family, scaled.data.y, solution.step
    has_ranges = scaled.structure.has_limits or scaled.data.upper is not None
    extreme = "their lowest value" + ", or all at their highest" * has_ranges
    match cause:
        case Cause.UNDEFINED:
            return (
                "The fit did not converge: the likelihood is 0 or undefined at the starting values. "
                "Check start_params, fixed and the offsets."
            )
        case Cause.ALL_LOWEST:
            counts = f"the counts are all at {extreme}" if has_ranges else f"every count is {y.max():g}"
            return f"No maximum exists, because of complete separation: {counts}."
        case Cause.COLLAPSE:
            end = "infinity" if family.boundary.sign < 0 else "0"
            return f"{family.shape} runs to {end}, so no maximum exists: {family.collapse}"
        case Cause.STOPPED_SHORT:
            return (
                f"The fit did not converge in {int(solution.steps)} steps: the log-likelihood can still rise, "
                f"by about {decrement(solution.point, step) / 2:.2g}. Raise max_steps, or simplify the model."
            )
        case Cause.LOCATION_RUNS | Cause.GATE_RUNS:
            part = LOCATION if cause is Cause.LOCATION_RUNS else ZERO
            what = f"the counts are all at {extreme}" if part == LOCATION else "the zero gate runs to 0 or 1"
            closes = part == ZERO and (scaled.data.moves(step)[-1] < -_MOVING).all()
            hint = " The data show no excess of zeros." if closes else ""
            return (
                f"No maximum exists, because of separation: in some rows {what}, so {_runaways(scaled, step, part)} "
                f"grow without limit and their standard errors mean nothing.{hint} "
                "Merge levels, drop the term or use priors (GLM.sample)."
            )
        case Cause.VANISHED:
            return (
                f"{family.shape} is on its boundary at {family.boundary.value} in {int(vanishing.sum())} of {len(y)} "
                "rows. The coefficients that take it there are arbitrarily large, and their standard errors mean "
                "nothing."
            )
        case Cause.FLAT:
            return (
                "The fit did not converge: the likelihood is flat in some direction, so the model is not "
                "identified by these data."
            )
    return ""


def diagnose(scaled: Scaled, solution: Solution, tolerance: float) -> Diagnosis:
    code, vanishing = read_cause(scaled.structure, scaled.data, scaled.free, solution, tolerance)
    return Diagnosis(ENDING_OF[cause := Cause(int(code))], _in_words(cause, scaled, solution, vanishing))
