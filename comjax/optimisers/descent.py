"""Minimisation by any optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from comjax.arrays.either import own_rules
from comjax.arrays.elementary import is_double

_PATIENCE = 500  # steps without a new best point before giving up


class _State(NamedTuple):
    x: Array
    optimizer: Any
    steps: Array
    best: Array
    best_value: Array
    best_slope: Array
    best_step: Array


def check_optimizer(optimizer: Any) -> None:
    """It is tried on a parabola, which only traces it."""
    if optimizer is None:
        return
    try:
        with own_rules():
            jax.eval_shape(lambda x: descend(lambda z: z @ z, x, optimizer, 1), jax.ShapeDtypeStruct((2,), np.float32))
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(
            "optimizer must be None, for Newton's method, or an optax optimizer that needs only a value and a "
            f"gradient, such as optax.lbfgs() or optax.adam(0.1). This one fails with {type(error).__name__}: {error}"
        ) from error


def descend(
    objective: Callable[[Array], Array], start: Array, optimizer: Any, max_steps: Array | int
) -> tuple[Array, Array]:
    """The best point found and the number of steps. `objective` should have a curvature near 1."""
    import optax  # here, because importing it takes a fifth of a second that Newton fits need not spend

    optimizer = optax.with_extra_args_support(optimizer)
    flat, noise = (1e-8, 1e-14) if is_double(start) else (2e-5, 2e-6)

    def advance(state: _State) -> _State:
        value, gradient = jax.value_and_grad(objective)(state.x)
        slope, slack = jnp.abs(gradient).max(), noise * (1 + jnp.abs(value))
        # Values stop telling points apart well before gradients do.
        better = (value < state.best_value - slack) | ((value <= state.best_value + slack) & (slope < state.best_slope))
        best = (
            jnp.where(better, new, old)
            for new, old in zip((state.x, value, slope, state.steps), state[3:], strict=True)
        )
        updates, inner = optimizer.update(
            gradient, state.optimizer, state.x, value=value, grad=gradient, value_fn=objective
        )
        return _State(optax.apply_updates(state.x, updates), inner, state.steps + 1, *best)

    def unfinished(state: _State) -> Array:
        hopeful = (state.steps - state.best_step < _PATIENCE) & jnp.isfinite(state.x).all()
        return (state.steps < max_steps) & (state.best_slope > flat) & hopeful

    zero = jnp.zeros_like(start, shape=())
    none, worst = zero.astype(np.int32), zero + jnp.inf
    state = _State(start, optimizer.init(start), none, start, best_value=worst, best_slope=worst, best_step=none)
    state = lax.while_loop(unfinished, advance, state)
    return state.best, state.steps
