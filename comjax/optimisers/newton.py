"""Damped Newton minimisation, which every search of a model without random terms uses.

Every array may have a first axis of separate problems, the members of a batch. Under JAX that axis is `vmap`'s.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from comjax.arrays.either import Array, total, while_loop, xp

_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_SHORTEST_STEP = 2.0**-40
_Tree = TypeVar("_Tree")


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


class Solution(NamedTuple):
    """The last accepted point, the step that would follow it, and the number of steps tried."""

    point: Point
    step: Array
    steps: Array


def decrement(point: Point, step: Array) -> Array:
    """Twice the fall that the quadratic model expects from a full Newton step."""
    return -total(point.gradient * step)


def choose(is_first: Array, first: _Tree, second: _Tree) -> _Tree:
    """For each member, its arrays from one tree or the other."""

    def either(a: Array, b: Array) -> Array:
        return xp.where(is_first.reshape(is_first.shape + (1,) * (np.ndim(a) - is_first.ndim)), a, b)

    return jax.tree.map(either, first, second)


def take(tree: _Tree, members: Any) -> _Tree:
    return jax.tree.map(lambda x: x[members], tree)


def put(tree: _Tree, members: Any, part: _Tree) -> None:
    for whole, new in zip(jax.tree.leaves(tree), jax.tree.leaves(part), strict=True):
        whole[members] = new


def newton(
    evaluate: Callable[..., Point],
    direction: Callable[[Point], Array],
    start: Array,
    tolerance: Array | float,
    max_steps: Array | int,
) -> Solution:
    """Minimise.

    A step along `direction` is halved until the value falls. Once the decrement is below `tolerance` one more
    step is taken, which squares the error. It also ends at a step whose gain is lost in the rounding of the value, if
    that leaves the next step no smaller. There is one call of `evaluate`, so it is compiled once. The members of a
    batch leave it as they finish, and `evaluate` is told the places of the `members` that remain.
    """

    def attempt(state: _State, evaluate: Callable[..., Point] = evaluate) -> _State:
        last, fraction = state.point, state.fraction
        trial, expected = evaluate(last.x + fraction[..., None] * state.step), decrement(last, state.step)
        finite = xp.isfinite(trial.value + total(trial.gradient + total(trial.hessian)))
        accept = finite & (trial.value <= last.value - _SUFFICIENT_DECREASE * fraction * expected + last.noise)
        point = choose(accept, trial, last)
        first = state.evaluations == 0
        step = xp.where(accept[..., None], direction(point), state.step)
        is_lost = (fraction * expected <= last.noise) & (decrement(point, step) >= expected)
        finished = xp.where(first, ~accept, (expected <= tolerance) | is_lost) | (fraction < _SHORTEST_STEP)
        return _State(point, step, xp.where(accept, 1.0, fraction / 2), state.evaluations + 1, finished)

    def goes_on(state: _State) -> Array:
        return ~state.polished & (state.evaluations <= max_steps)

    zero, flat = xp.zeros_like(start[..., 0]), xp.zeros_like(start)
    nowhere = Point(start, zero + np.inf, flat, flat[..., None] + flat[..., None, :], zero)
    state = _State(nowhere, flat, zero + 1, zero.astype(np.int32), zero.astype(bool))
    if start.ndim == 1:
        state = while_loop(goes_on, attempt, state)
    else:
        state = jax.tree.map(np.array, state)
        while (members := np.flatnonzero(goes_on(state))).size:
            put(state, members, attempt(take(state, members), partial(evaluate, members=members)))
    return Solution(state.point, state.step, state.evaluations - 1)
