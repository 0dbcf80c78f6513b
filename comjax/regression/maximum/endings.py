"""Why a fit stopped where it did.

At a true maximum the next Newton step is nothing. Where the likelihood only approaches its supremum, the gain
is nothing while the step stays large, and the predictors it would move say what is running away.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from comjax.design.blocks import DISPERSION, LOCATION, ZERO
from comjax.regression.likelihood.scaling import Scaled, coefficient_names, part_slices
from comjax.regression.maximum.solver import Solution

_MOVING = 2e-3  # a step in a linear predictor, far above what is left at a maximum
PATIENCE = 40  # Newton steps; an ordinary fit takes 5 to 10, and an ordinary separation 30
_VANISHED = 1e-7  # a shape, or its inverse, times a count below this is 0 to the likelihood


class BoundaryWarning(UserWarning):
    """The maximum is on the edge of the parameters, such as nu = 0."""


class ConvergenceWarning(UserWarning):
    """No maximum was reached: it does not exist, or the optimizer stopped short of it."""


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


def _runaways(scaled: Scaled, step: np.ndarray, part: str) -> str:
    place, matrix = part_slices(scaled.design)[part], scaled.design.blocks[part].matrix
    moves = np.abs(scaled.transform @ step)[place] * np.abs(matrix).max(0)
    names = np.array(coefficient_names(scaled.structure, scaled.design), object)[place]
    return ", ".join(map(repr, names[moves > 0.05 * moves.max()]))


def _is_minimum(hessian: np.ndarray) -> bool:
    diagonal = np.diag(hessian)
    if not (diagonal > 0).all():
        return False
    return bool((np.linalg.eigvalsh(hessian / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None]) > 0).all())


def _is_creeping(moves: dict[str, np.ndarray], is_lowest: np.ndarray, gain: float) -> bool:
    """Whether a step that gains little moves some lowest counts far, and hardly any other row: a slow separation."""
    lengths = np.abs([moves[part] + np.zeros(len(is_lowest)) for part in (LOCATION, ZERO) if part in moves]).max(0)
    return bool(gain < 1 and lengths[is_lowest].max(initial=0) > max(1, 100 * lengths[~is_lowest].max(initial=0)))


def diagnose(scaled: Scaled, y: np.ndarray, solution: Solution, tolerance: float) -> Diagnosis:
    """`tolerance` is the largest Newton decrement that counts as having arrived."""
    point, step, shape = solution.point, np.asarray(solution.step), scaled.structure.family.shape
    family, edge = scaled.structure.family, scaled.structure.family.boundary
    if not np.isfinite(point.value):
        return Diagnosis(
            Ending.NOT_CONVERGED,
            "The fit did not converge: the likelihood is 0 or undefined at the starting values. "
            "Check start_params, fixed and the offsets.",
        )
    if y.max() <= scaled.structure.truncated and scaled.free[part_slices(scaled.design)[LOCATION]].all():
        return Diagnosis(
            Ending.SEPARATION, f"No maximum exists, because of complete separation: every count is {y.max():g}."
        )
    data, parts = scaled.data, scaled.structure.parts
    moves = {part: np.asarray(m) @ s for part, m, s in zip(parts, data.matrices, data.split(step), strict=True)}
    gain = -float(np.asarray(point.gradient) @ step)
    arrived = gain <= tolerance + 4 * float(point.noise)
    # An optimizer that is merely close leaves a step of sqrt(gain) standard errors, which is not a runaway.
    moving = max(_MOVING, 30 * abs(gain) ** 0.5) if arrived else np.inf

    vanishing = np.zeros(len(y), bool)
    if DISPERSION in parts and scaled.free[part_slices(scaled.design)[DISPERSION]].any():
        log_shape = np.asarray(data.predictors(np.asarray(point.x))[1]) + np.zeros(len(y))
        inward, move = -edge.sign * log_shape, -edge.sign * moves[DISPERSION]  # both grow away from the boundary
        excess = inward - (np.inf if family.collapsed_at is None else np.log(family.collapsed_at(y)))
        rising = (move > moving) & (inward > 1) if arrived else excess > 0
        if rising.any() or (excess > np.log(3)).all():
            end = "infinity" if edge.sign < 0 else "0"
            return Diagnosis(Ending.UNBOUNDED_SHAPE, f"{shape} runs to {end}, so no maximum exists: {family.collapse}")
        vanishing = ((move < -moving) & (inward < -5)) | (inward < np.log(_VANISHED / (y.max() + 1)))
    if not arrived and not (solution.steps >= PATIENCE and _is_creeping(moves, y <= scaled.structure.truncated, gain)):
        return Diagnosis(
            Ending.NOT_CONVERGED,
            f"The fit did not converge in {int(solution.steps)} steps: the log-likelihood can still rise, "
            f"by about {gain / 2:.2g}. Raise max_steps, or simplify the model.",
        )
    moving = moving if arrived else 1.0
    if family.limit is not None:  # log mu = log rate / shape follows a vanishing shape
        moves[LOCATION] = np.where(vanishing, 0.0, moves[LOCATION])
    for part in (LOCATION, ZERO):
        if part in moves and (np.abs(moves[part]) > moving).any():
            cause = "the counts are all at their lowest value" if part == LOCATION else "the zero gate runs to 0 or 1"
            hint = " The data show no excess of zeros." if part == ZERO and (moves[part] < -moving).all() else ""
            return Diagnosis(
                Ending.SEPARATION,
                f"No maximum exists, because of separation: in some rows {cause}, so "
                f"{_runaways(scaled, step, part)} grow without limit and their standard errors mean nothing.{hint} "
                "Merge levels, drop the term or use priors (GLM.sample).",
            )
    if vanishing.any():
        return Diagnosis(
            Ending.BOUNDARY,
            f"{shape} is on its boundary at {edge.value} in {int(vanishing.sum())} of {len(y)} rows. The coefficients "
            "that take it there are arbitrarily large, and their standard errors mean nothing.",
        )
    if not _is_minimum(np.asarray(point.hessian)[np.ix_(scaled.free, scaled.free)]):
        return Diagnosis(
            Ending.NOT_CONVERGED,
            "The fit did not converge: the likelihood is flat in some direction, so the model is not "
            "identified by these data.",
        )
    return Diagnosis(Ending.CONVERGED)
