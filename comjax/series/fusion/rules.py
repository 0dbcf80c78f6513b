"""What the rules of the primitives share."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import mlir
from jax.sharding import AbstractMesh

from comjax.series.arrays import own_rules


@lru_cache(maxsize=1024)
def _traced(function: Callable[..., Sequence[Array]], **params: Any) -> Callable[..., Sequence[Array]]:
    return jax.jit(partial(function, **params))


def lower_plainly(function: Callable[..., Sequence[Array]], context: Any, *operands: Any, **params: Any) -> Any:
    """Lower a primitive as `function`. Shardings and varying axes have been checked, and are left out of the types.

    A sampler lowers the same gradient into several programs, so the trace is kept.
    """
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())), own_rules(*context.avals_in):
        plain = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in context.avals_in]
        return mlir.lower_fun(_traced(function, **params))(context.replace(avals_in=plain), *operands)


def zeros_over(arrays: Sequence[Any], dtype: Any) -> Array:
    """Zeros with the shape, the sharding and the varying axes of all the arrays together."""
    kinds = {jax.typeof(x).update(dtype=np.dtype(bool), weak_type=False): x for x in arrays}
    with own_rules(*arrays):
        return reduce(add, (jnp.zeros_like(x, dtype) for x in kinds.values()))


def batch_in_front(operands: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """Make the axis of a `vmap` one more over which the operands broadcast. The first has the full shape."""
    rank = operands[0].ndim - (axes[0] is not None)
    return [
        jnp.asarray(x) if axis is None else jnp.expand_dims(jnp.moveaxis(x, axis, 0), range(1, 2 + rank - x.ndim))
        for x, axis in zip(operands, axes, strict=True)
    ]
