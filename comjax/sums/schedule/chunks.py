"""The schedule as a compiled program, whose loops take the rows in chunks of a fixed size."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from comjax.arrays.either import Array, is_fixed, look_up, only_if, repeat
from comjax.sums.frame import Frame
from comjax.sums.methods.chebyshev import Interpolation, Sweep
from comjax.sums.methods.stretched_trapezoid import SIZES
from comjax.sums.request import Progress, Request, Rows, Sums, stacked
from comjax.sums.schedule.cascade import at_nodes, by_every_method, by_trapezoids, by_window, frame_of, interpolates
from comjax.sums.schedule.settings import Settings

_FEW_SIZES = (128, SIZES[-1])  # beside interpolation, where few rows are summed and fewer sizes compile sooner
_LEAST_WITHOUT_MOMENTS = 8192  # rows
_MOST_GATHERED = 1024  # rows that the trapezoid rules take at a time after interpolation


def _in_slices(method: Callable[[Rows], Any], rows: Rows, most: int, outputs: int) -> Array:
    """The stacked results of `method`, which takes at `most` so many rows at a time."""
    count = rows.location.size
    if count <= most:
        return stacked(method(rows))
    chunks = -(-count // most)
    size = -(-count // (8 * chunks)) * 8

    def step(chunk: Array, results: Array) -> Array:
        # Slices are clamped, so the last chunk overlaps the one before it and nothing is padded.
        part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, chunk * size, size) if x.ndim else x, rows)
        return lax.dynamic_update_slice_in_dim(results, stacked(method(part)), chunk * size, 1)

    return repeat(chunks, step, jnp.zeros((outputs, count), rows.location.dtype))


def _gathered(method: Callable[[Array, Array], Any], pending: Array, size: int, results: Array) -> Array:
    """Put into `results` what `method` gives for them and for the indices of `size` pending rows at a time.

    With no row pending, the loop makes no trip. A short last chunk repeats its last row.
    """
    count, total = len(pending), pending.sum(dtype=np.int32)

    def pending_first() -> Array:
        places, rows = jnp.where(pending, jnp.cumsum(pending, dtype=np.int32) - 1, count), lax.iota(np.int32, count)
        return rows.at[places].set(rows, mode="drop", wrap_negative_indices=False)

    def one_chunk(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, order, results = state
        order = only_if(start == 0, pending_first, order)
        index = look_up(order, jnp.minimum(start + np.arange(size, dtype=np.int32), total - 1))
        columns = stacked(method(results, index))
        return start + size, order, results.at[: len(columns), index].set(columns, wrap_negative_indices=False)

    start = np.int32(0), lax.iota(np.int32, count), results
    return lax.while_loop(lambda state: state[0] < total, one_chunk, start)[2]


def _trapezoids(request: Request, settings: Settings, rows: Rows) -> Progress:
    rows = rows.in_full()
    return by_trapezoids(request, settings, rows, frame_of(request, rows))


def _rest_by_window(request: Request, settings: Settings, rows: Rows, progress: Array) -> Sums:
    """The window sum on the rows that the trapezoid rules left, from the frames that they left."""

    def window(results: Array, index: Array) -> Sums:
        part, (anchor, tilt) = rows.at(index), look_up(results, np.s_[:2, index])
        return by_window(request, part, Frame(anchor, tilt, part.shape))

    size = min(max(int(rows.location.size * settings.window_share) // 4 * 4, 32), settings.window_chunk) + 8
    return request.layout.unflatten(_gathered(window, progress[-1] == 0, size, progress)[:-1])


def _row_by_row(request: Request, settings: Settings, rows: Rows) -> Sums:
    most = settings.chunk // (1 if rows.low is None else 2)  # limits take a longer grid
    progress = _in_slices(partial(_trapezoids, request, settings), rows, most, request.layout.num_leaves + 1)
    return _rest_by_window(request, settings, rows, progress)


def _interpolated(request: Request, settings: Settings, rows: Rows) -> Sums:
    """Sum the nodes of each segment, and then the rows that no segment holds."""
    interpolation, count = Interpolation(request, rows), rows.location.size
    settings = replace(settings, sizes=_FEW_SIZES, spared_share=0.0)

    def one_segment(state: tuple[Array, Sweep]) -> tuple[Array, Sweep]:
        plan = interpolation.plan(sweep := state[1])
        return plan.goes_on, only_if(
            plan.goes_on,
            lambda: interpolation.absorb(sweep, plan, at_nodes(interpolation, settings, plan.nodes)),
            sweep,
        )

    start = np.True_, interpolation.start()
    sweep = lax.while_loop(lambda state: state[0] & ~interpolation.covers_all(state[1]), one_segment, start)[1]
    progress = _gathered(
        lambda _, index: _trapezoids(request, settings, rows.take(index)),
        ~interpolation.covers(sweep),
        min(-(-count // 32) * 8, _MOST_GATHERED),
        jnp.ones((request.layout.num_leaves + 1, count), rows.location.dtype),
    )
    return interpolation.evaluate(sweep, _rest_by_window(request, settings, rows, progress))


def _in_padded_chunks(method: Callable[[Rows], Sums], rows: Rows, size: int) -> Sums:
    """For a symbolic number of rows. The last chunk repeats its last row."""
    count = rows.location.size

    def one_chunk(start: Array) -> Sums:
        return method(rows.take(jnp.minimum(start + np.arange(size, dtype=np.int32), count - 1)))

    sums = lax.map(one_chunk, size * lax.iota(np.int32, (count + size - 1) // size))
    return jax.tree.map(lambda x: look_up(x.ravel(), lax.iota(np.int32, count)), sums)


def in_chunks(request: Request, settings: Settings, rows: Rows) -> Sums:
    method, layout = partial(in_chunks, request, settings), request.layout
    if not is_fixed(rows.location.shape):
        return _in_padded_chunks(method, rows, settings.window_chunk)
    if not settings.has_trapezoids:
        return by_window(request, rows := rows.in_full(), frame_of(request, rows))
    # A program with no moments has no gradient, and is seldom run so often that interpolation repays its compilation.
    if interpolates(settings, rows) and (request.powers or rows.location.size >= _LEAST_WITHOUT_MOMENTS):
        if rows.location.size <= settings.shared_chunk:
            return _interpolated(request, settings, rows)
        return layout.unflatten(_in_slices(method, rows, settings.shared_chunk, layout.num_leaves))
    if rows.location.size > settings.gathered_rows:
        return _row_by_row(request, settings, rows)
    return by_every_method(request, settings, rows.in_full())
