"""Minimisation by any optax optimizer."""

import re
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from comjax.arrays.elementary import is_double

_PATIENCE = 500  # steps without a new best point before giving up
_UNUSABLE = {  # by name, a pattern for the function at its heart, and why
    "lookahead": (r"lookahead\.", "it needs parameters of its own type"),
    "dpsgd": (r"differentially_private_aggregate\.", "it needs a gradient for each example"),
    "sam": (r"sam\..*opaque", "with opaque_mode it needs a function for the gradient"),
    "sophia": (r"hutchinson_estimator_diag_hessian\.", "it needs a function for the objective"),
}


class _State(NamedTuple):
    x: Array
    optimizer: Any
    steps: Array
    best: Array
    best_value: Array
    best_slope: Array
    best_step: Array


def _unusable_part(optimizer: Any) -> str | None:
    """An optimizer has no name, but the functions that it closes over have."""
    pending, seen = [optimizer.update], set()
    while pending:
        if id(item := pending.pop()) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, list | tuple):
            pending += item
        for name, (function, _) in _UNUSABLE.items():
            if re.match(function, getattr(item, "__qualname__", "")) and item.__module__.startswith("optax"):
                return name
        if isinstance(item, FunctionType):
            with suppress(ValueError):  # a cell that was never filled
                pending += [cell.cell_contents for cell in item.__closure__ or ()]
    return None


def check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be None, for Newton's method, or an optax optimizer such as optax.lbfgs(); got "
            f"{optimizer!r}."
        )
    if optimizer is not None and (name := _unusable_part(optimizer)):
        raise TypeError(f"optax's {name} cannot be used here: {_UNUSABLE[name][1]}. Try optax.lbfgs() or optax.adam.")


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
