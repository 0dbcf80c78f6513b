"""Damped Newton minimisation, shared by `fit` and the regressions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from comjax.series.arrays import Array, while_loop, xp
from comjax.series.elementary import epsilon

_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_SHORTEST_STEP = 2.0**-40


class Point(NamedTuple):
    """An objective at `x`. `noise` is the rounding in its value."""

    x: Array
    value: Array
    gradient: Array
    hessian: Array
    noise: Array


class _State(NamedTuple):
    point: Point
    step: Array
    fraction: Array
    evaluations: Array
    polished: Array


def decrement(point: Point, step: Array) -> Array:
    """Twice the fall that the quadratic model expects from a full Newton step."""
    return -(point.gradient * step).sum()


def bounded_step(point: Point, fixed_shape: bool) -> Array:
    """For two parameters, the minimum of the quadratic model with the second at 0 or more."""
    (along_first, along_shape), ((curve, cross), (_, shape_curve)) = point.gradient, point.hessian
    lean = cross / curve
    left_over = xp.maximum(xp.abs(shape_curve - lean * cross), epsilon(curve) * xp.abs(shape_curve))
    d_shape = xp.clip((lean * along_first - along_shape) / left_over, -point.x[1], 10 * (point.x[1] + 1))
    d_shape = xp.where(fixed_shape | xp.isnan(d_shape), 0.0, d_shape)
    return xp.stack([-along_first / curve - lean * d_shape, d_shape])


def newton(
    evaluate: Callable[[Array], Point],
    direction: Callable[[Point], Array],
    start: Array,
    tolerance: Array | float,
    max_steps: Array | int,
) -> tuple[Point, Array, Array]:
    """Minimise, and return the last accepted point, the step that would follow it, and the number of steps tried.

    A step along `direction` is halved until the value falls. Once the decrement is below `tolerance` one more
    step is taken, which squares the error. There is one call of `evaluate`, so it is compiled once.
    """

    def attempt(state: _State) -> _State:
        last, fraction = state.point, state.fraction
        trial, expected = evaluate(last.x + fraction * state.step), decrement(last, state.step)
        finite = xp.isfinite(trial.value + trial.gradient.sum() + trial.hessian.sum())
        accept = finite & (trial.value <= last.value - _SUFFICIENT_DECREASE * fraction * expected + last.noise)
        point = jax.tree.map(lambda new, old: xp.where(accept, new, old), trial, last)
        first = state.evaluations == 0
        finished = xp.where(first, ~accept, expected <= tolerance) | (fraction < _SHORTEST_STEP)
        step = xp.where(accept, direction(point), state.step)
        return _State(point, step, xp.where(accept, 1.0, fraction / 2), state.evaluations + 1, finished)

    zero = xp.zeros_like(start, shape=())
    nowhere = Point(start, zero + np.inf, xp.zeros_like(start), xp.zeros_like(start, shape=start.shape * 2), zero)
    state = _State(nowhere, xp.zeros_like(start), zero + 1, zero.astype(np.int32), zero.astype(bool))
    state = while_loop(lambda state: ~state.polished & (state.evaluations <= max_steps), attempt, state)
    return state.point, state.step, state.evaluations - 1
