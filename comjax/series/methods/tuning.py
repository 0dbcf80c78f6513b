"""Block and chunk sizes by platform. They change the speed, and the results only by rounding."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from comjax.series.elementary import polynomial_exp


@dataclass(frozen=True)
class Tuning:
    """
    Attributes:
        exp: The exponential of the inner loops; it returns 0 for NaN.
        few_rows: Up to this many rows, a second method costs more to compile than it saves.
        table_block: Terms in one step of the table method.
        table_chunk: Rows that the table method takes at a time.
        walk_chunk: Rows that the general method takes at a time.
        shared_rows: From this many rows with one shape, interpolation pays for its nodes.
    """

    exp: Callable[[Array], Array]
    few_rows: int
    table_block: int
    table_chunk: int
    walk_chunk: int
    shared_rows: int


def _native_exp(x: Array) -> Array:
    return jnp.where(jnp.isnan(x), 0.0, jnp.exp(x))


# A block of terms stays in the second-level cache.
CPU = Tuning(polynomial_exp, few_rows=32, table_block=32, table_chunk=1024, walk_chunk=512, shared_rows=2**14)
# Few, large kernels, since every step of a loop is a launch; the chunks only bound the memory. Not timed.
ACCELERATOR = Tuning(
    _native_exp, few_rows=2**14, table_block=128, table_chunk=2**18, walk_chunk=2**16, shared_rows=2**17
)
