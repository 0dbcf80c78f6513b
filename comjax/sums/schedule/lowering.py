"""Lower a primitive as an ordinary JAX function."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
from jax import Array
from jax.interpreters import mlir
from jax.sharding import AbstractMesh

from comjax.arrays.either import own_rules


@lru_cache(maxsize=1024)
def _traced(function: Callable[..., Sequence[Array]], **params: Any) -> Callable[..., Sequence[Array]]:
    return jax.jit(partial(function, **params))


def lower_plainly(function: Callable[..., Sequence[Array]], context: Any, *operands: Any, **params: Any) -> Any:
    """Shardings and varying axes have been checked, and are left out of the types.

    A sampler lowers the same gradient into several programs, so the trace is kept.
    """
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())), own_rules(*context.avals_in):
        plain = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in context.avals_in]
        return mlir.lower_fun(_traced(function, **params))(context.replace(avals_in=plain), *operands)
