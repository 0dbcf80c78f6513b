"""Many outcomes on one design, each with the estimate that it would get alone.

The members of a batch take the usual course of `estimate` together: the same starts, Newton's loop, the reading of its
end, the run on the boundary and the simpler models. The few that need more than that, such as another start, are
handed to `estimate` one by one.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from comjax.design.blocks import Design
from comjax.estimation.likelihood.row_derivatives import cross_product
from comjax.estimation.likelihood.structure import DISPERSION, Data, Structure
from comjax.estimation.newton import choose, put, take
from comjax.estimation.search.starts import starting_points
from comjax.regression.likelihood.row_laws import in_float64
from comjax.regression.likelihood.scaling import Scaled, scale
from comjax.regression.maximum.boundary import held_at_limit, is_near_limit
from comjax.regression.maximum.endings import ENDING_OF, PATIENCE, Cause, Ending, read_cause
from comjax.regression.maximum.estimate import covariance_root, estimate, weight_gain
from comjax.regression.maximum.nested import simpler_models
from comjax.regression.maximum.runs import MOST_STEPS, SAME_LIKELIHOOD, Options
from comjax.regression.maximum.slices import Slices
from comjax.regression.maximum.solver import TOLERANCE, Solution, minimise

_STATUS_OF = np.array([ENDING_OF[cause].value for cause in Cause], object)
_CONVERGED, _BOUNDARY, _SEPARATION, _NOT_CONVERGED = (
    x.value for x in (Ending.CONVERGED, Ending.BOUNDARY, Ending.SEPARATION, Ending.NOT_CONVERGED)
)
_UNIDENTIFIED = 1e-10  # the least eigenvalue of orthonormal columns, in the rows that an outcome has
_IN_NUMPY = Slices()


class Outcomes(NamedTuple):
    """Outcomes by rows, with NaN for a missing count. Each may have a number of its own added to its log shape."""

    y: np.ndarray
    upper: np.ndarray | None = None
    log_shape: np.ndarray | None = None


class Estimates(NamedTuple):
    """As `Estimate`, with the outcomes on the first axis. `covariance` is NaN for a coefficient that has none."""

    coefficients: np.ndarray
    covariance: np.ndarray
    llf: np.ndarray
    status: np.ndarray
    at_limit: np.ndarray

    @classmethod
    def unknown(cls, count: int, size: int) -> "Estimates":
        numbers = (np.full((count, *[size] * order), np.nan) for order in (1, 2, 0))
        return cls(*numbers, np.full(count, _NOT_CONVERGED, object), np.zeros(count, bool))  # type: ignore[call-arg]


def converged(status: np.ndarray) -> np.ndarray:
    return (status == _CONVERGED) | (status == _BOUNDARY)


def _covariance(root: np.ndarray) -> np.ndarray:
    has_error = np.asarray(root.any(-1))
    return np.where(has_error[..., None] & has_error[..., None, :], root @ root.mT, np.nan)


def _data(scaled: Scaled, outcomes: Outcomes) -> Data:
    """The weights have the axis of the batch only if counts are missing."""
    data, missing = scaled.data, np.isnan(outcomes.y)
    if outcomes.log_shape is not None:
        data = data._replace(
            offsets=(data.offsets[0], data.offsets[1] + outcomes.log_shape[:, None], *data.offsets[2:])
        )
    if not missing.any():
        return data._replace(y=outcomes.y, upper=outcomes.upper)
    lowest = data.limits[0] if data.limits else float(scaled.structure.truncated)
    return data._replace(y=np.where(missing, lowest, outcomes.y), weights=data.weights * ~missing, upper=outcomes.upper)


def _run(scaled: Scaled, data: Data, theta: np.ndarray, slices: Slices, most_steps: int) -> tuple[Solution, np.ndarray]:
    """As in `best_run`, a slow run goes on only if it has found no cause."""

    def stage(data: Data, theta: np.ndarray, steps: int) -> tuple[Solution, np.ndarray]:
        solution = minimise(partial(slices.loss, scaled.structure, data), data, theta, steps, TOLERANCE)
        return solution, _STATUS_OF[read_cause(scaled.structure, data, scaled.free, solution, TOLERANCE)[0]]

    solution, status = found = stage(data, theta, PATIENCE)
    if most_steps > PATIENCE and (slow := np.flatnonzero((solution.steps >= PATIENCE) & (status != _SEPARATION))).size:
        put(found, slow, stage(data.take(slow), solution.point.x[slow], most_steps - PATIENCE))
    return found


def _best(scaled: Scaled, outcomes: Outcomes, start: np.ndarray | None, slices: Slices) -> Estimates:
    data, structure, free = _data(scaled, outcomes), scaled.structure, scaled.free
    starts = starting_points(structure, data, scaled.data.weights) if start is None else [scaled.theta(start)]
    takes_detour = structure.family.limit is not None and free.all()  # see `search`
    best, *others = (_run(scaled, data, theta, slices, PATIENCE if takes_detour else MOST_STEPS) for theta in starts)
    for other in others:
        ranks = [solution.point.value - SAME_LIKELIHOOD * converged(status) for solution, status in (best, other)]
        best = choose(ranks[1] < ranks[0], other, best)
    point, status = best[0].point, best[1]
    root = np.where(free[:, None], scaled.transform[:, free] @ covariance_root(point, free), 0.0)
    return Estimates(scaled.coefficients(point.x), _covariance(root), -point.value, status, np.zeros(len(status), bool))


def _search(scaled: Scaled, outcomes: Outcomes, start: np.ndarray | None, slices: Slices) -> Estimates:
    """An outcome that needs more than this comes out as not converged."""
    found = _best(scaled, outcomes, start, slices)
    is_open = (found.status != _CONVERGED) & (found.status != _NOT_CONVERGED)
    if (near := np.flatnonzero(is_open & is_near_limit(scaled, found.coefficients))).size:
        if (held := held_at_limit(scaled, found.coefficients[near])) is None:
            found.status[near] = _NOT_CONVERGED
        else:
            is_other = held[0].structure != scaled.structure
            limit = _best(held[0], take(outcomes, near), held[1], _IN_NUMPY if is_other else slices)
            limit.status[converged(limit.status)], limit.at_limit[:] = _BOUNDARY, is_other
            replaces = (limit.status == _NOT_CONVERGED) | (limit.llf >= found.llf[near] - SAME_LIKELIHOOD)
            put(found, near[replaces], take(limit, replaces))
    for _, *simpler in simpler_models(scaled.structure, scaled.design, scaled.fixed) if start is None else ():
        inner = _search(scale(*simpler), outcomes, None, slices)  # type: ignore[arg-type]
        found.status[(inner.status == _NOT_CONVERGED) | (inner.llf > found.llf + SAME_LIKELIHOOD)] = _NOT_CONVERGED
    return found


def _is_identified(scaled: Scaled, missing: np.ndarray) -> np.ndarray:
    """Whether the rows that each outcome has still tell all the coefficients apart."""
    found, some = np.ones(len(missing), bool), missing.any(1)
    shares = ~missing[some] * (scaled.data.weights / scaled.data.weights.sum())
    for matrix, free in zip(scaled.data.matrices, scaled.data.split(scaled.free), strict=True):
        for i, own in zip(np.flatnonzero(some), shares, strict=True):
            gram = cross_product(matrix[:, free], own, matrix[:, free])
            found[i] &= own.any() and (np.linalg.eigvalsh(gram) > _UNIDENTIFIED).all()
    return found & ((~missing @ np.maximum(scaled.data.weights, 1)) >= scaled.free.sum())


def design_of(design: Design, outcome: Outcomes) -> Design:
    """That of a single outcome, without its missing rows."""
    design = replace(design, y=outcome.y, upper=outcome.upper)
    if outcome.log_shape is not None:
        block = design.blocks[DISPERSION]
        design = replace(
            design, blocks=design.blocks | {DISPERSION: block._replace(offset=block.offset + outcome.log_shape)}
        )
    return design.take(np.flatnonzero(~np.isnan(outcome.y)))


@in_float64()
def estimate_batch(
    structure: Structure,
    design: Design,
    fixed: np.ndarray,
    outcomes: Outcomes,
    slices: Slices = _IN_NUMPY,
    start: np.ndarray | None = None,
    retries: bool = True,
) -> Estimates:
    """`design` has only rows with weight. An outcome whose own rows do not identify the model has NaN.

    Without `retries`, none is handed on to `estimate`.
    """
    count, gain = len(outcomes.y), weight_gain(design)
    found, scaled = (
        Estimates.unknown(count, len(fixed)),
        scale(structure, replace(design, weights=design.weights * gain), fixed),
    )
    members = np.flatnonzero(_is_identified(scaled, np.isnan(outcomes.y)))
    starts = None if start is None else np.broadcast_to(start, (count, len(fixed)))
    if members.size and not design.random:
        together = _search(scaled, take(outcomes, members), take(starts, members), slices)
        put(found, members, together._replace(covariance=together.covariance * gain, llf=together.llf / gain))
    for i in members[found.status[members] == _NOT_CONVERGED] if retries else ():
        first = fixed * np.nan if starts is None else starts[i]
        one = estimate(structure, design_of(design, take(outcomes, i)), fixed, first, Options())
        own: Any = one.coefficients, _covariance(one.root), one.llf, one.diagnosis.ending.value, one.at_limit
        put(found, i, Estimates(*own))
    return found
