"""A row's law in a group or at a time that was not seen: its moments or mass, averaged over the effects.

The effects add a normal vector to the predictors. It is integrated one entry at a time, each given those before it, by
the trapezoid rule, whose error on such integrands squares each time that its step is halved. A moment is smoother than
a mass, and first tries short Gauss-Hermite rules. Without limits the law is
linear in the gate, so the gate is averaged by itself, at no cost in evaluations of the law.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_expit, roots_hermitenorm

from comjax.model.row_laws import ask, in_float64
from comjax.model.structure import Structure

_STEP, _REACH, _FARTHEST = 0.8, 8.0, 38.0  # in standard deviations
_OTHER_REACH = 6.5
_MOST_NODES = 50_000
_SHORT_RULES, _AGREEMENT = (5, 8), 1e-7  # the longer rule's error is about the square of their gap
_CELLS_A_BATCH = 2**17
_FEW_ROWS = 32  # for so many, a call costs more than its rows, and one takes all the nodes

Linear = list[np.ndarray]


def _root(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variance, 0))


def given(covariance: np.ndarray, part: int) -> tuple[np.ndarray, np.ndarray]:
    """How far each predictor moves with one standard deviation of this one, and the covariance that is then left."""
    deviation = _root(covariance[part, part])
    shifts = covariance[part] / np.where(deviation > 0, deviation, np.inf)
    rest = covariance - shifts * shifts[:, None]
    rest[part] = rest[:, part] = 0
    return shifts, rest


def mean_gate(logit: np.ndarray, deviation: Any) -> np.ndarray:
    """The logit of the mean gate."""
    step, reach = 0.7 / max(np.max(deviation), 1), _REACH + min(np.max(deviation), 2 * _REACH)
    logs = [-np.inf, -np.inf]
    for z in np.arange(-reach, reach, max(step, 1e-2)):
        logs = [
            np.logaddexp(x, log_expit(s * (logit + deviation * z)) - z * z / 2)
            for x, s in zip(logs, (1, -1), strict=True)
        ]
    return np.asarray(logs[0] - logs[1])


def _over_location(
    function: Callable[[Linear], np.ndarray], linear: Linear, deviation: Any, step: float, floor: float, share: Any
) -> Any:
    """The mean of a function that is never negative. Errors below `floor` do not matter, and a moment has none.

    It has this `share` in an outer average, and may be the rougher the smaller that is.
    """
    agreement = _AGREEMENT / np.sqrt(share)
    shape = np.broadcast_shapes(*map(np.shape, (*linear, deviation)))
    count = max(_CELLS_A_BATCH // max(function(linear).size if floor else math.prod(shape), 1), 1)

    def total(nodes: np.ndarray, weights: np.ndarray | None = None) -> Any:
        found, weights = 0.0, np.exp(-nodes * nodes / 2) if weights is None else weights
        for first in range(0, len(nodes), count):
            z, own = nodes[first : first + count], weights[..., first : first + count]
            moved = np.concatenate([np.broadcast_to(linear[0] + deviation * x, shape) for x in z])
            values = function([moved, *(x if len(x) == 1 else np.concatenate([x] * len(z)) for x in linear[1:])])
            found += np.tensordot(own, values.reshape(len(z), -1, *values.shape[1:]), 1)
        return found / np.sqrt(2 * np.pi)

    if not floor:
        points, weights = zip(*map(roots_hermitenorm, _SHORT_RULES), strict=True)
        rough, value = total(np.concatenate(points), block_diag(*weights))
        if not (np.abs(value - rough) > agreement * value).any():
            return value
    ends, stride = [-int(_REACH / step), int(_REACH / step)], int(np.ceil(1 / step))
    value = step * total(step * np.arange(ends[0], ends[1] + 1))
    for side, sign in enumerate((-1, 1)):
        while abs(ends[side]) * step < _FARTHEST:
            more = step * total(step * (ends[side] + sign * np.arange(1, stride + 1)))
            value, ends[side] = value + more, ends[side] + sign * stride
            if not (more > 1e-12 * value + floor).any():
                break
    nodes = step * np.arange(*ends)
    while len(nodes) <= _MOST_NODES:
        step, last = step / 2, value
        value, nodes = last / 2 + step * total(nodes + step), np.r_[nodes, nodes + step]
        if not (np.abs(value - last) > agreement * value + floor).any():
            return value
    raise ValueError("The average over the random effects does not settle. Use simulate with effects='average'.")


def _step_for_counts(structure: Structure, linear: Linear, deviation: Any, counts: np.ndarray) -> float:
    """A large count's mass is a narrow peak in the location, which the first nodes must not step over."""
    family, count = structure.family, np.full(1, counts.max(initial=0) + 1.0)
    log_shape = np.max(linear[1], keepdims=True).ravel() if family.shape else None
    trials = [np.full(1, max(np.max(x), 2)) for x in structure.trials(linear)]
    count = np.minimum(count, trials[0] // 2) if trials else count  # the peak is narrowest in the middle
    location = family.predictor_at(count, 1.0 if log_shape is None else np.exp(log_shape), *trials)
    curve = family.rows(location, log_shape, *trials).at(count).hessian[0, 0, 0]
    step = _STEP / float(np.fmax(np.max(deviation) * np.sqrt(np.abs(curve)), 1))
    if step * _MOST_NODES < 4 * _REACH:
        raise ValueError(
            "These counts are too large to average their probabilities. Use simulate with effects='average'."
        )
    return step


def _over_other(
    function: Callable[[Linear, np.ndarray, Any], Any],
    part: int,
    linear: Linear,
    covariance: np.ndarray,
    is_smooth: bool,
) -> Any:
    """The mean over one predictor of a function of the means and the covariance of all of them given that one.

    The function is also told its share in the mean, which is taken as 1 unless it is smooth.
    """
    deviation = _root(covariance[part, part])
    if not deviation.any():
        return function(linear, covariance, 1.0)
    shifts, rest = given(covariance, part)
    points = np.linspace(-_OTHER_REACH, _OTHER_REACH, int(np.clip(40 * np.abs(shifts).max(), 17, 161)))
    weights = np.exp(-points * points / 2)
    if is_smooth:
        points, weights = roots_hermitenorm(int(min(8 + 14 * np.abs(shifts).max(), 80)))
    moved = [[x + shift * z for x, shift in zip(linear, shifts, strict=False)] + linear[len(shifts) :] for z in points]
    shares, size = weights / weights.sum(), np.broadcast_shapes(*map(np.shape, moved[0]))
    if not is_smooth or len(size) > 1 or size[0] > _FEW_ROWS:
        return sum(x * function(at, rest, x if is_smooth else 1.0) for x, at in zip(shares, moved, strict=True))
    as_rows = [np.concatenate([np.broadcast_to(x, size) for x in part]) for part in zip(*moved, strict=True)]
    rest = np.tile(np.broadcast_to(rest, (*rest.shape[:2], *size)), len(points))
    return shares @ function(as_rows, rest, shares.repeat(size[0])).reshape(len(points), -1)


@in_float64()
def average(structure: Structure, covariance: np.ndarray, name: str, linear: Linear, *counts: np.ndarray) -> np.ndarray:
    """As `ask`, for a moment or "log_prob". `covariance` is what the effects add to that of the predictors."""
    if name == "variance":
        return average(structure, covariance, "square", linear) - average(structure, covariance, "mean", linear) ** 2
    if not counts and linear[0].ndim == 1 and covariance.shape[-1] > 1:  # rows are often alike, as in a designed study
        columns = np.vstack([*np.broadcast_arrays(*linear, covariance[0, 0])[:-1], *covariance])
        _, firsts, places = np.unique(columns, return_index=True, return_inverse=True, axis=1)
        if len(firsts) < len(places.ravel()):
            own = [x if len(x) == 1 else x[firsts] for x in linear]
            return average(structure, covariance[..., firsts], name, own)[places.ravel()]
    covariance = covariance[..., None] if covariance.ndim == 1 + linear[0].ndim else covariance
    is_mean = name in ("mean", "count") and structure.family.is_by_mean
    is_lognormal, gate = is_mean and not structure.excludes_zero and not structure.has_limits, len(covariance) - 1

    def function(at: Linear) -> np.ndarray:
        if name == "square":
            return ask(structure, "variance", at) + ask(structure, "mean", at) ** 2
        return np.exp(ask(structure, name, at, *counts)) if name == "log_prob" else ask(structure, name, at)

    def given_location(at: Linear) -> np.ndarray:
        *own, slope, deviation = at
        own[gate] = mean_gate(own[gate] + slope * own[0], deviation)
        return function(own)

    def over_location(
        at: Linear, rest: np.ndarray, share: Any, integrand: Callable[[Linear], Any] = function
    ) -> np.ndarray:
        if is_lognormal or not (deviation := _root(rest[0, 0])).any():
            return integrand([at[0] + rest[0, 0] / 2, *at[1:]])
        step = _step_for_counts(structure, at, deviation, counts[0]) if name == "log_prob" else _STEP
        return _over_location(integrand, at, deviation, step, 1e-14 * (name == "log_prob"), share)

    def over_gate(at: Linear, rest: np.ndarray, share: Any) -> np.ndarray:
        if structure.gate is None or not rest[gate, gate].any():
            return over_location(at, rest, share)
        if structure.has_limits:
            return _over_other(over_location, gate, at, rest, False)
        if is_lognormal or not rest[0, gate].any():  # a lognormal factor shifts the gate by its covariance
            at[gate] = mean_gate(at[gate] + rest[0, gate], _root(rest[gate, gate]))
            return over_location(at, rest, share)
        slope = rest[0, gate] / np.where(rest[0, 0] > 0, rest[0, 0], np.inf)
        at[gate] = at[gate] - slope * at[0]
        return over_location([*at, slope, _root(rest[gate, gate] - slope * rest[0, gate])], rest, share, given_location)

    has_shape = structure.family.shape is not None and not is_lognormal
    # Under a log rate or a log mu, a small change of the shape can move the mean by orders.
    is_smooth = name not in ("log_prob", "zero") and not structure.family.drift
    value = (
        _over_other(over_gate, 1, list(linear), covariance, is_smooth)
        if has_shape
        else over_gate(list(linear), covariance, 1.0)
    )
    return np.log(value) if name == "log_prob" else value
