"""A row's law in a group that was not seen: its mean, variance or mass, averaged over the random effects.

The effects add an independent normal to each predictor. The law is linear in the gate, so that is averaged first. The
others take the trapezoid rule, whose error on such integrands squares each time that its step is halved.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_expit

from comjax.regression.likelihood.row_laws import ask, in_float64
from comjax.regression.likelihood.structure import Structure

_STEP, _REACH, _FARTHEST = 0.8, 8.0, 38.0  # in standard deviations
_SHAPE_REACH = 6.5
_MOST_NODES = 50_000
_CELLS_A_BATCH = 2**17

Linear = list[np.ndarray]


def _mean_gate(logit: np.ndarray, deviation: Any) -> np.ndarray:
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
    function: Callable[[Linear], np.ndarray], linear: Linear, deviation: Any, step: float, floor: float
) -> Any:
    """The mean of a function that is never negative. Errors below `floor` do not matter."""
    shape = np.broadcast_shapes(*map(np.shape, (*linear, deviation)))
    count = max(_CELLS_A_BATCH // max(function(linear).size, 1), 1)

    def total(nodes: np.ndarray) -> Any:
        found = 0.0
        for z in (nodes[first : first + count] for first in range(0, len(nodes), count)):
            moved = np.concatenate([np.broadcast_to(linear[0] + deviation * x, shape) for x in z])
            values = function([moved, *(x if len(x) == 1 else np.concatenate([x] * len(z)) for x in linear[1:])])
            found += np.tensordot(np.exp(-z * z / 2), values.reshape(len(z), -1, *values.shape[1:]), 1)
        return found / np.sqrt(2 * np.pi)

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
        if not (np.abs(value - last) > 1e-7 * value + floor).any():
            return value
    raise ValueError("The average over the random effects does not settle. Use simulate with effects='average'.")


def _step_for_counts(structure: Structure, linear: Linear, deviation: Any, counts: np.ndarray) -> float:
    """A large count's mass is a narrow peak in the location, which the first nodes must not step over."""
    family, count = structure.family, np.full(1, counts.max(initial=0) + 1.0)
    log_shape = np.max(linear[1], keepdims=True).ravel() if family.shape else np.zeros(1)
    curve = family.rows(family.predictor_at(count, np.exp(log_shape)), log_shape).at(count).hessian[0, 0, 0]
    step = _STEP / float(np.fmax(np.max(deviation) * np.sqrt(np.abs(curve)), 1))
    if step * _MOST_NODES < 4 * _REACH:
        raise ValueError(
            "These counts are too large to average their probabilities. Use simulate with effects='average'."
        )
    return step


@in_float64()
def average(structure: Structure, variances: list[Any], name: str, linear: Linear, *counts: np.ndarray) -> np.ndarray:
    """As `ask`, for "mean", "variance" or "log_prob". `variances` are those that the effects add to each predictor."""
    if name == "variance":
        return average(structure, variances, "square", linear) - average(structure, variances, "mean", linear) ** 2
    linear = list(linear)
    deviations = [
        np.sqrt(v)[:, None] if np.ndim(v) == 1 < x.ndim else np.sqrt(v) for v, x in zip(variances, linear, strict=True)
    ]
    if structure.gate is not None and np.any(deviations[-1]):
        linear[-1] = _mean_gate(linear[-1], deviations[-1])
    if name == "mean" and structure.family.is_by_mean and not structure.excludes_zero:
        return ask(structure, name, [linear[0] + deviations[0] ** 2 / 2, *linear[1:]])

    def function(at: Linear) -> np.ndarray:
        if name == "square":
            return ask(structure, "variance", at) + ask(structure, "mean", at) ** 2
        return np.exp(ask(structure, name, at, *counts)) if counts else ask(structure, name, at)

    def at_shape(at: Linear) -> np.ndarray:
        if not np.any(deviations[0]):
            return function(at)
        step = _step_for_counts(structure, at, deviations[0], counts[0]) if counts else _STEP
        return _over_location(function, at, deviations[0], step, 1e-14 if counts else 0.0)

    if structure.family.shape is None or not np.any(deviations[1]):
        value: Any = at_shape(linear)
    else:
        points = np.linspace(-_SHAPE_REACH, _SHAPE_REACH, int(np.clip(40 * np.max(deviations[1]), 17, 161)))
        weights = np.exp(-points * points / 2)
        shapes = ([linear[0], linear[1] + deviations[1] * z, *linear[2:]] for z in points)
        value = sum(weight * at_shape(at) for weight, at in zip(weights / weights.sum(), shapes, strict=True))
    return np.log(value) if counts else value
