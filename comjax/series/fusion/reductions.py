"""Several sums or maxima from one kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from comjax.series.arrays import on_host

# XLA reduces constants as it compiles, at 10 microseconds a number. A barrier keeps it from longer ones.
MOST_FOLDED = 16


def _add_each(left: list[Array], right: list[Array]) -> list[Array]:
    return list(map(lax.add, left, right))


def _reduce_together(arrays: Sequence[Array], starts: Sequence[Any], step: Callable[..., Any], axis: int) -> Any:
    """`lax.reduce`. The step must hold no call, such as `jax.numpy` can make: StableHLO would keep the reduction when
    none of its results is used, and then crash on it."""
    if arrays[0].size > MOST_FOLDED:
        starts = [lax.optimization_barrier(starts[0]), *starts[1:]]
    return lax.reduce(list(arrays), list(starts), step, [axis])


def over_rows(*, largest: Sequence[Any] = (), totals: Sequence[Any] = ()) -> list[Any]:
    """The largest number of some flat arrays and then the totals of others, from one kernel.

    The first hold no NaN and no negative integer.
    """
    if on_host(largest, totals):
        return [*(x.max() for x in largest), *(x.sum() for x in totals)]
    arrays = [x.astype(np.int32) if x.dtype == bool else x for x in (*largest, *totals)]
    starts = [np.array(-np.inf if x.dtype.kind == "f" else 0, x.dtype) for x in arrays]
    steps = [lambda a, b: lax.select(lax.gt(a, b), a, b)] * len(largest) + [lax.add] * len(totals)
    if len(arrays) == 1:  # XLA would make a tree of kernels of it, so it gets a companion
        return over_rows(largest=largest, totals=[*totals, jnp.ones(arrays[0].shape, np.int32)])[:1]
    results = _reduce_together(arrays, starts, lambda a, b: [f(x, y) for f, x, y in zip(steps, a, b, strict=True)], 0)
    return lax.optimization_barrier(results)  # or a companion would be dropped, as unused


def add_columns(totals: Sequence[Any], matrices: Sequence[Any]) -> list[Any]:
    """Add to each total the sums of a matrix down its few rows, by one kernel."""
    if on_host(totals, matrices):
        return [total + x.sum(0) for total, x in zip(totals, matrices, strict=True)]
    is_last = lax.broadcasted_iota(np.int32, matrices[0].shape, 0) == len(matrices[0]) - 1
    matrices = [jnp.where(is_last, total + x, x) for total, x in zip(totals, matrices, strict=True)]
    return _reduce_together(matrices, [np.zeros((), x.dtype) for x in matrices], _add_each, 0)


def any_row(chosen: Any) -> Any:
    return over_rows(largest=[chosen])[0] > 0
