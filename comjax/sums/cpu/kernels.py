"""Two ways to steer XLA's CPU back end, in plain `lax` operations. Neither changes a value."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from comjax.arrays.either import is_fixed, product

_MOST_ON_ONE_THREAD = 256  # rows; more take longer to compute than XLA needs to wake a second thread


def _either_bits(a: Array, b: Array) -> Array:
    if a.dtype.kind != "f":
        return lax.bitwise_or(a, b)
    bits = (lax.bitcast_convert_type(x, np.dtype(f"int{8 * a.dtype.itemsize}")) for x in (a, b))
    return lax.bitcast_convert_type(lax.bitwise_or(*bits), a.dtype)


def together(*arrays: Array) -> list[Array]:
    """The same arrays, those of one shape and type computed by one kernel.

    XLA makes a kernel for each array that it stores, and repeats in each the arithmetic that leads to it. Only a
    reduction has several results. So each number is doubled, and one reduction joins the copies of all the arrays.
    """
    results = dict(enumerate(arrays))
    for shape, dtype in dict.fromkeys((x.shape, x.dtype) for x in arrays if is_fixed(x.shape)):
        alike = [i for i, x in enumerate(arrays) if (x.shape, x.dtype) == (shape, dtype)]
        pairs = [lax.broadcast_in_dim(arrays[i], (*shape, 2), range(len(shape))) for i in alike]
        # XLA would reduce constants as it compiles, at 10 microseconds a number.
        starts = [lax.optimization_barrier(np.zeros((), dtype))] * len(pairs)
        joined = lax.reduce(pairs, starts, lambda a, b: list(map(_either_bits, a, b)), [len(shape)])
        results.update(zip(alike, joined, strict=True))
    return list(results.values())


def product_on_one_thread(weights: Array, terms: Array) -> Array:
    """weights @ terms. XLA keeps the kernel of the terms on one thread if that fills in a part of a larger array."""
    if not is_fixed(terms.shape) or terms.shape[1] > _MOST_ON_ONE_THREAD:
        return product(weights, terms)
    room = jnp.zeros_like(terms, shape=(len(terms) + 1, terms.shape[1]))
    room, start = lax.optimization_barrier((room, np.int32(0)))
    terms = lax.dynamic_update_slice_in_dim(room, terms, start, 0, allow_negative_indices=False)
    return product(jnp.pad(weights, ((0, 0), (0, 1))), terms)
