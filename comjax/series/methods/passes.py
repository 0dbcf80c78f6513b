"""The schedule as a compiled program, whose loops take the rows in chunks of a fixed size."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from comjax.series.arrays import Array, is_fixed, look_up, only_if, repeat
from comjax.series.frame import Frame
from comjax.series.fusion.kernels import computed_once, short_loop
from comjax.series.fusion.reductions import any_row, over_rows
from comjax.series.methods.apply import beside, by_table, by_table_then_walk, by_walk, frame_of, interpolates
from comjax.series.methods.interpolate import Interpolation, Sweep
from comjax.series.methods.tuning import Tuning
from comjax.series.request import Progress, Request, Rows, Sums, stacked

_CLEAR_OF_ZERO = 100.0  # the shape times the anchor from which the terms are a bell


def _in_slices(method: Callable[[Rows], Any], rows: Rows, most: int, outputs: int) -> Array:
    """The stacked results of `method`, which takes at `most` so many rows at a time."""
    count = rows.location.size
    chunks = -(-count // most)
    size = min(-(-count // (8 * chunks)) * 8, count)

    def step(chunk: Array, results: Array) -> Array:
        # Slices are clamped, so the last chunk overlaps the one before it and nothing is padded.
        part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, chunk * size, size) if x.ndim else x, rows)
        return lax.dynamic_update_slice_in_dim(results, stacked(method(part)), chunk * size, 1)

    return repeat(chunks, step, jnp.zeros((outputs, count), rows.location.dtype))


def _table_pass(request: Request, tuning: Tuning, rows: Rows) -> Array:
    """The table's sums of all rows, and under them whether they hold."""

    def table(part: Rows) -> Progress:
        part = part.in_full()
        return by_table(request, tuning, part, frame_of(request, part))

    return _in_slices(table, rows, tuning.table_rows(has_limits=rows.low is not None), request.layout.num_leaves + 1)


def _keys(pending: Array, is_slow: Array | bool = False) -> Array:
    """Sorted, these are a queue of the pending rows. A loop is as long as its slowest row, so the slow ones go last."""
    count = np.uint32(len(pending))
    return jnp.where(pending, jnp.arange(count, dtype=np.uint32) + count * jnp.uint32(is_slow), 2 * count)


def _sorted_if(needed: Array, keys: Array) -> Array:
    return only_if(needed, partial(lax.sort, keys, is_stable=True), keys)  # a stable sort is quick on runs


def _in_chunks(queue: Array, total: Array, size: int, step: Callable[[Array, Any], Any], state: Any) -> Any:
    """Apply `step` to the indices of `size` rows at a time. A short last chunk repeats its last row."""

    def one_chunk(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        start, state = carry
        keys = look_up(queue, jnp.minimum(start + np.arange(size, dtype=np.int32), total - 1))
        return start + size, step(lax.rem(keys, np.uint32(len(queue))).astype(np.int32), state)

    return short_loop(lambda carry: carry[0] < total, one_chunk, (np.int32(0), state))[1]


def _scattered(results: Array, index: Array, sums: Sums) -> Array:
    columns = stacked(sums)
    return results.at[: len(columns), index].set(columns, mode="drop", wrap_negative_indices=False)


def _general_pass(request: Request, tuning: Tuning, rows: Rows, results: Array) -> Sums:
    """Gather the rows that the table left, sum them from the frames that it left, and scatter the results."""
    (total,) = over_rows(totals=[results[-1] == 0])

    def step(index: Array, results: Array) -> Array:
        part = rows.at(index)
        anchor, tilt = look_up(results, np.s_[:2, index])
        sums = by_walk(request, tuning, *computed_once((part, Frame(anchor, tilt, part.shape))))
        return _scattered(results, index, sums)

    def finish(state: tuple[Array, Array]) -> tuple[Any, Array]:
        results = state[1]
        keys = _keys(results[-1] == 0, (rows.shape < 1) & (rows.shape * results[0] < _CLEAR_OF_ZERO))
        queue = _sorted_if(any_row(keys[1:] < keys[:-1]), keys)
        return np.False_, _in_chunks(queue, total, tuning.walk_rows(rows.location.size), step, results)

    # A loop of one step at most, since a condition would copy the results.
    return request.layout.unflatten(short_loop(lambda state: state[0], finish, (total > 0, results))[1][:-1])


def _interpolation_pass(fast: Interpolation, tuning: Tuning) -> Sums:
    """Sum the nodes of each segment, and then the rows that no segment holds.

    All go through one loop, so that the general method is compiled once. The nodes' sums land past the rows' own.
    """
    rows, count, size, layout = fast.rows, fast.rows.location.size, fast.size, fast.node_request.layout
    rows = rows if fast.request.by_mean or rows.pivot is not None else rows._replace(pivot=jnp.ones_like(rows.shape))

    def one_pass(state: tuple[Array, Array, Sweep]) -> tuple[Array, Array, Sweep]:
        _, results, sweep = state
        plan = fast.plan(sweep)

        def step(index: Array, results: Array) -> Array:
            nodes, gathered = (plan.nodes.in_full(), count + np.arange(size, dtype=np.int32)), (rows.at(index), index)
            part, index = computed_once(jax.tree.map(partial(jnp.where, plan.goes_on), nodes, gathered))
            return _scattered(results, index, beside(fast, tuning, part))

        queue = _sorted_if(~plan.goes_on, _keys(~fast.covers(sweep)))
        results = _in_chunks(queue, plan.to_sum, size, step, results)
        sweep = fast.absorb(sweep, plan, layout.unflatten(results[:, count:]))
        return plan.goes_on, results, sweep

    results = jnp.zeros((layout.num_leaves, count + size), rows.location.dtype)
    start = np.True_, results, fast.start()
    # A condition on one number alone would have XLA copy the whole step, again and again, in search of a counter.
    _, results, sweep = short_loop(lambda state: state[0] & ~fast.covers_all(state[2]), one_pass, start)
    rest = layout.unflatten(results[:, :count])
    return fast.evaluate(sweep, rest._replace(moments={power: rest.moments[power] for power in fast.request.powers}))


def _in_padded_chunks(method: Callable[[Rows], Sums], rows: Rows, size: int) -> Sums:
    """For a symbolic number of rows. The last chunk repeats its last row."""
    count = rows.location.size

    def one_chunk(start: Array) -> Sums:
        index = jnp.minimum(start + np.arange(size, dtype=np.int32), count - 1)
        return method(rows.take(index))

    sums = lax.map(one_chunk, size * lax.iota(np.int32, (count + size - 1) // size))
    return jax.tree.map(lambda x: look_up(x.ravel(), lax.iota(np.int32, count)), sums)


def in_passes(request: Request, tuning: Tuning, rows: Rows) -> Sums:
    if not is_fixed(rows.location.shape):
        return _in_padded_chunks(partial(in_passes, request, tuning), rows, tuning.walk_chunk)
    if interpolates(tuning, rows):
        if rows.location.size <= tuning.shared_chunk:
            return _interpolation_pass(Interpolation(request, rows), tuning)
        method, layout = partial(in_passes, request, tuning), request.layout
        return layout.unflatten(_in_slices(method, rows, tuning.shared_chunk, layout.num_leaves))
    if rows.location.size > tuning.gathered_rows:
        return _general_pass(request, tuning, rows, _table_pass(request, tuning, rows))
    rows = rows.in_full()
    if rows.location.size > tuning.few_rows:
        return by_table_then_walk(request, tuning, rows)
    return by_walk(request, tuning, rows, frame_of(request, rows))
