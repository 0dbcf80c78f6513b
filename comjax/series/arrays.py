"""What lets one formula run on JAX's arrays and on NumPy's.

A small regression takes far longer to compile than to fit, so it runs the same formulas in NumPy.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_State = TypeVar("_State")
_HOST_TYPES = (np.ndarray, np.generic, float, int)


def namespace(*arrays: Any) -> Any:
    """numpy if none of the arrays is JAX's, and otherwise jax.numpy."""
    for x in arrays:
        if not isinstance(x, _HOST_TYPES):
            return jnp
    return np


def while_loop(xp: Any, goes_on: Callable[[_State], Any], step: Callable[[_State], _State], state: _State) -> _State:
    if xp is jnp:
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def with_slopes(*rules: Callable[..., Array]) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """`jax.custom_jvp` with one rule for each argument, which NumPy's arrays pass by."""

    def decorate(function: Callable[..., Array]) -> Callable[..., Array]:
        differentiable = jax.custom_jvp(function)
        differentiable.defjvps(*rules)
        return wraps(function)(lambda *arrays: (function if namespace(*arrays) is np else differentiable)(*arrays))

    return decorate
