"""Send each row to the cheapest method that holds for it, in chunks of bounded size."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from comjax.series.frame import Frame
from comjax.series.methods.apply import sum_any_rows, sum_rows
from comjax.series.methods.interpolate import interpolate
from comjax.series.methods.table import from_table
from comjax.series.methods.tuning import Tuning
from comjax.series.methods.walk import walk
from comjax.series.request import Power, Request, Rows, Sums
from comjax.series.terms import Terms

# The general method runs twice: first with this limit, which takes in every strided row, and then without.
# A loop is as long as its slowest row, and so the slow rows keep each other's company.
_QUICK_BLOCKS = 4

Progress = tuple[Sums, Array]  # the sums so far, and which rows are done


def _blank(request: Request, rows: Rows) -> Progress:
    zero = jnp.zeros_like(rows.location)
    return Sums(zero, zero, zero, dict.fromkeys(request.powers, zero)), jnp.zeros_like(zero, bool)


def _select(rows: Rows, pick: Callable[[Array], Array]) -> Rows:
    location = pick(rows.location)
    return jax.tree.map(lambda x: pick(x) if x.ndim else jnp.broadcast_to(x, location.shape), rows)


def _general(request: Request, rows: Rows, tuning: Tuning, most_blocks: Array | float = math.inf) -> Progress:
    method = partial(walk, request.kind, tuning=tuning, low=rows.low, high=rows.high, most_blocks=most_blocks)
    return sum_any_rows(request, rows, method)


def _table_then_walk(kind: Terms, tuning: Tuning, frame: Frame, powers: tuple[Power, ...]) -> Progress:
    """For a single chunk, where gathering the rows that the table leaves would only add to the compilation."""
    sums, holds = from_table(kind, frame, powers, tuning)

    def finish() -> Sums:
        most_blocks = jnp.where(holds, 0, jnp.inf).astype(frame.tilt.dtype)
        walked, _ = walk(kind, frame, powers, tuning, most_blocks=most_blocks)
        return jax.tree.map(partial(jnp.where, holds), sums, walked)

    return lax.cond(holds.all(), lambda: sums, finish), jnp.ones_like(holds)


def _table_pass(request: Request, rows: Rows, tuning: Tuning) -> Progress:
    size = tuning.table_chunk
    method = partial(from_table, request.kind, tuning=tuning, stragglers=size // 8)

    def step(chunk: Array, progress: Progress) -> Progress:
        # Slices are clamped, so the last chunk overlaps the one before it and nothing is padded.
        part = sum_rows(request, _select(rows, lambda x: lax.dynamic_slice_in_dim(x, chunk * size, size)), method)
        return jax.tree.map(lambda whole, x: lax.dynamic_update_slice_in_dim(whole, x, chunk * size, 0), progress, part)

    return lax.fori_loop(0, -(-rows.location.size // size), step, _blank(request, rows))


def _general_pass(request: Request, rows: Rows, tuning: Tuning, progress: Progress) -> Sums:
    """Gather the rows that are not done, sum them and scatter the results."""
    count = rows.location.size
    size = tuning.walk_chunk

    def sweep(state: tuple[Array, Progress]) -> tuple[Array, Progress]:
        turn, progress = state
        rank = jnp.cumsum(~progress[1], dtype=np.int32)
        places = jnp.where(progress[1], count, rank - 1)
        pending = jnp.zeros_like(rank).at[places].set(jnp.arange(count, dtype=np.int32), mode="drop")
        most_blocks = jnp.where(turn == 0, _QUICK_BLOCKS, jnp.inf).astype(rows.location.dtype)

        def step(chunk: Array, progress: Progress) -> Progress:
            # A short last chunk repeats its last row.
            wanted = jnp.minimum(chunk * size + jnp.arange(size, dtype=np.int32), rank[-1] - 1)
            index = pending.at[wanted].get(mode="promise_in_bounds")
            gathered = _select(rows, lambda x: x.at[index].get(mode="promise_in_bounds"))
            part = _general(request, gathered, tuning, most_blocks)
            return jax.tree.map(lambda whole, x: whole.at[index].set(x, mode="promise_in_bounds"), progress, part)

        return turn + 1, lax.fori_loop(np.int32(0), (rank[-1] + size - 1) // size, step, progress)

    start = jnp.zeros((), np.int32), progress
    return lax.while_loop(lambda state: (state[0] < 2) & ~state[1][1].all(), sweep, start)[1][0]


def evaluate(request: Request, rows: Rows, tuning: Tuning) -> Sums:
    """The sums for rows of any shape; `location` has the full one, and the others broadcast to it."""
    full, count = rows.location.shape, rows.location.size
    flat = jax.tree.map(lambda x: x.reshape(()) if x.size == 1 else jnp.broadcast_to(x, full).ravel(), rows)
    flat = flat._replace(location=rows.location.ravel())
    if count == 0:
        sums = _blank(request, flat)[0]
    elif count <= (tuning.few_rows if flat.low is None else tuning.walk_chunk):
        sums = _general(request, _select(flat, lambda x: x), tuning)[0]
    elif count <= tuning.table_chunk and flat.low is None:
        sums = sum_any_rows(request, _select(flat, lambda x: x), partial(_table_then_walk, request.kind, tuning))[0]
    else:
        if flat.low is not None:
            progress = _blank(request, flat)
        elif flat.shape.ndim == 0 and count >= tuning.shared_rows:
            progress = interpolate(request, flat, partial(walk, request.kind, tuning=tuning))
        else:
            progress = _table_pass(request, flat, tuning)
        sums = _general_pass(request, flat, tuning, progress)
    return jax.tree.map(lambda x: x.reshape(full), sums)
