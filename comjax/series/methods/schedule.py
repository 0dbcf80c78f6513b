"""Send each row to the cheapest method that holds for it, in chunks of bounded size.

A fast method takes the rows first: interpolation if many share a shape, and otherwise the table. The rest are gathered
for the general method.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from comjax.series.arrays import Array, look_up, on_host, only_if, repeat, with_entry, xp
from comjax.series.frame import Frame
from comjax.series.methods.apply import frame_of, with_limits
from comjax.series.methods.interpolate import Interpolation, Sweep
from comjax.series.methods.mean import solve_mean
from comjax.series.methods.table import from_table
from comjax.series.methods.tuning import Tuning
from comjax.series.methods.walk import blocks_needed, walk
from comjax.series.request import Progress, Request, Rows, Sums

# The general method runs twice: first with this limit, which takes in every strided row, and then without.
# A loop is as long as its slowest row, and so the slow rows keep each other's company.
_QUICK_BLOCKS = 4


def _blank(request: Request, like: Array, size: int) -> Progress:
    anchor, tilt, log_total, *moments = (xp.zeros_like(like, shape=size) for _ in range(3 + len(request.powers)))
    return Sums(anchor, tilt, log_total, dict(zip(request.powers, moments, strict=True))), xp.zeros_like(anchor, bool)


def _select(rows: Rows, pick: Callable[[Array], Array]) -> Rows:
    location = pick(rows.location)
    return jax.tree.map(lambda x: pick(x) if x.ndim else xp.broadcast_to(x, location.shape), rows)


def _store(progress: Progress, index: Any, part: Progress) -> Progress:
    return jax.tree.map(lambda whole, x: with_entry(whole, index, x), progress, part)


def _table(request: Request, tuning: Tuning, rows: Rows, stragglers: int = 0) -> Progress:
    return from_table(request.kind, *frame_of(request, rows), request.powers, tuning, (rows.low, rows.high), stragglers)


def _interpolation(request: Request, tuning: Tuning, rows: Rows) -> Interpolation | None:
    applies = rows.shape.ndim == 0 and rows.low is None and rows.location.size >= tuning.shared_rows
    return Interpolation(request, rows) if applies else None


def _on_host(request: Request, tuning: Tuning, rows: Rows) -> Sums:
    progress = _blank(request, rows.location, rows.location.size)
    if (fast := _interpolation(request, tuning, rows)) is not None:
        sweep = fast.start()
        while (plan := fast.plan(sweep)).goes_on:
            sweep = fast.absorb(sweep, plan, _beside(fast, tuning, fast.nodes(plan)[0]))
        progress = jax.tree.map(np.array, fast.evaluate(sweep))
    for method, size in ((_table, tuning.table_chunk), (_general, tuning.walk_chunk)):
        pending = np.flatnonzero(~progress[1])
        if len(pending) > size:  # rows of like length go together
            left = _select(rows, partial(look_up, index=pending))
            pending = pending[np.argsort(blocks_needed(frame_of(request, left)[0], left.low, left.high))]
        for start in range(0, len(pending), size):
            index = pending[start : start + size]
            progress = _store(progress, index, method(request, tuning, _select(rows, partial(look_up, index=index))))
    return progress[0]


def _resume(request: Request, tuning: Tuning, rows: Rows, left: Sums | Frame, most_blocks: Any) -> Progress:
    """The general method, from the anchor and the tilt that the table left."""
    method = partial(walk, request.kind, tuning=tuning, low=rows.low, high=rows.high, most_blocks=most_blocks)
    frame = Frame(left.anchor, left.tilt, rows.shape)
    if request.by_mean:
        return with_limits(request, rows, solve_mean(method, frame, rows.location - left.anchor, request.powers))
    return with_limits(request, rows, method(frame, request.powers))


def _general(request: Request, tuning: Tuning, rows: Rows) -> Progress:
    return _resume(request, tuning, rows, frame_of(request, rows)[0], np.inf)


def _table_then_walk(request: Request, tuning: Tuning, rows: Rows) -> Sums:
    """For a single chunk, where gathering the rows that the table leaves would only add to the compilation."""
    sums, holds = _table(request, tuning, rows)

    def finish() -> Sums:
        walked = _resume(request, tuning, rows, sums, xp.where(holds, 0.0, np.inf))[0]
        return jax.tree.map(partial(xp.where, holds), sums, walked)

    return only_if(~holds.all(), finish, sums)


def _beside(fast: Interpolation, tuning: Tuning, rows: Rows) -> Sums:
    """The sums of an interpolation's nodes, or of rows that it leaves."""
    request = fast.node_request
    return _table_then_walk(request, tuning, rows) if fast.takes_table else _general(request, tuning, rows)[0]


def _table_pass(request: Request, tuning: Tuning, rows: Rows) -> Progress:
    count = rows.location.size
    chunks = -(-count // tuning.table_chunk)
    size = -(-count // (8 * chunks)) * 8

    def step(chunk: Array, progress: Progress) -> Progress:
        # Slices are clamped, so the last chunk overlaps the one before it and nothing is padded.
        cut = partial(lax.dynamic_slice_in_dim, start_index=chunk * size, slice_size=size)
        part = _table(request, tuning, _select(rows, cut), stragglers=size // 8)
        return jax.tree.map(lambda whole, x: lax.dynamic_update_slice_in_dim(whole, x, chunk * size, 0), progress, part)

    return repeat(chunks, step, _blank(request, rows.location, count))


def _queue(pending: Array) -> tuple[Array, Array]:
    """The places of the pending rows, first, and their number."""
    places = jnp.where(pending, jnp.arange(len(pending), dtype=np.int32), len(pending))
    return jnp.sort(places), pending.sum(dtype=np.int32)


def _in_chunks(queue: tuple[Array, Array], size: int, step: Callable[[Array, Any], Any], state: Any) -> Any:
    """Apply `step` to the places of `size` rows at a time. A short last chunk repeats its last row."""
    (places, total), lanes = queue, np.arange(size, dtype=np.int32)
    chunks = (total + size - 1) // size
    return repeat(
        chunks, lambda i, state: step(look_up(places, jnp.minimum(i * size + lanes, total - 1)), state), state
    )


def _general_pass(request: Request, tuning: Tuning, rows: Rows, progress: Progress) -> Sums:
    """Gather the rows that the table left, sum them and scatter the results."""

    def one_pass(state: tuple[Array, Progress]) -> tuple[Array, Progress]:
        turn, progress = state
        most_blocks = jnp.where(turn == 0, _QUICK_BLOCKS, np.inf)

        def step(index: Array, progress: Progress) -> Progress:
            part = _select(rows, partial(look_up, index=index))
            left = jax.tree.map(partial(look_up, index=index), progress[0]._replace(log_total=None, moments={}))
            return _store(progress, index, _resume(request, tuning, part, left, most_blocks))

        return turn + 1, _in_chunks(_queue(~progress[1]), tuning.walk_chunk, step, progress)

    return lax.while_loop(lambda state: (state[0] < 2) & ~state[1][1].all(), one_pass, (np.int32(0), progress))[1][0]


def _interpolation_pass(fast: Interpolation, tuning: Tuning) -> Sums:
    """Sum the nodes of each segment, and then the rows that no segment holds.

    All go through one loop, so that the other methods are compiled once. The nodes' sums land past the rows' own.
    """
    rows, request, count, size = fast.rows, fast.node_request, fast.rows.location.size, max(fast.size, tuning.few_rows)
    rows = rows if request.by_mean or rows.pivot is not None else rows._replace(pivot=jnp.ones_like(rows.shape))
    layout: Any = jax.tree.structure(_blank(request, np.zeros(()), 0)[0])

    def one_pass(state: tuple[Array, Array, Sweep]) -> tuple[Array, Array, Sweep]:
        _, results, sweep = state
        plan = fast.plan(sweep)
        nodes = (
            jax.tree.map(lambda x: jnp.resize(x, (size,)), fast.nodes(plan)[0]),
            count + np.arange(size, dtype=np.int32),
        )

        def step(index: Array, results: Array) -> Array:
            gathered = _select(rows, partial(look_up, index=index)), index
            part, index = jax.tree.map(partial(jnp.where, plan.goes_on), nodes, gathered)
            sums = _beside(fast, tuning, part)
            return with_entry(results, index, jnp.stack(jax.tree.leaves(sums), axis=1))

        queue = only_if(~plan.goes_on, lambda: _queue(~fast.covers(sweep)), (jnp.zeros(count, np.int32), np.int32(1)))
        results = _in_chunks(queue, size, step, results)
        sweep = fast.absorb(sweep, plan, layout.unflatten(results[count : count + fast.size].T))
        return plan.goes_on & ~fast.covers_all(sweep), results, sweep

    results = jnp.zeros((count + size, layout.num_leaves), rows.location.dtype)
    _, results, sweep = lax.while_loop(lambda state: state[0], one_pass, (np.True_, results, fast.start()))
    sums, covered = fast.evaluate(sweep)

    def with_the_rest() -> Sums:
        rest = layout.unflatten([results[:count, i] for i in range(layout.num_leaves)])
        rest = rest._replace(moments={power: rest.moments[power] for power in sums.moments})
        return jax.tree.map(partial(jnp.where, covered), sums, rest)

    return only_if(~fast.covers_all(sweep), with_the_rest, sums)


def _compiled(request: Request, tuning: Tuning, rows: Rows) -> Sums:
    if (fast := _interpolation(request, tuning, rows)) is not None:
        return _interpolation_pass(fast, tuning)
    if rows.location.size > tuning.table_chunk:
        return _general_pass(request, tuning, rows, _table_pass(request, tuning, rows))
    rows = _select(rows, lambda x: x)
    return (
        _table_then_walk(request, tuning, rows)
        if rows.location.size > tuning.few_rows
        else _general(request, tuning, rows)[0]
    )


def evaluate(request: Request, rows: Rows, tuning: Tuning) -> Sums:
    """The sums for rows of any shape; `location` has the full one, and the others broadcast to it."""
    full, count = rows.location.shape, rows.location.size
    if count == 0:
        return jax.tree.map(lambda x: x.reshape(full), _blank(request, rows.location, 0)[0])
    method = partial(_on_host if on_host(rows) else _compiled, request, tuning)
    # Rows that share a shape are a group, such as those of one chain under vmap.
    own = (1,) * (len(full) - rows.shape.ndim) + rows.shape.shape
    axes, groups = sorted(range(len(full)), key=lambda axis: own[axis] == 1), math.prod(own)
    if groups == 1 or rows.low is not None or count // groups < tuning.shared_rows:
        flat = jax.tree.map(lambda x: x.reshape(()) if x.size == 1 else xp.broadcast_to(x, full).ravel(), rows)
        return jax.tree.map(lambda x: x.reshape(full), method(flat._replace(location=rows.location.ravel())))
    grouped = jax.tree.map(lambda x: xp.broadcast_to(x, full).transpose(axes).reshape(groups, -1), rows)
    grouped = grouped._replace(shape=rows.shape.ravel())
    if on_host(rows):
        parts = [method(jax.tree.map(partial(look_up, index=i), grouped)) for i in range(groups)]
        sums = jax.tree.map(lambda *x: np.stack(x), *parts)
    else:
        sums = lax.map(method, grouped)
    return jax.tree.map(lambda x: x.reshape([full[axis] for axis in axes]).transpose(np.argsort(axes).tolist()), sums)
