"""Send each row to the cheapest method that holds for it, in chunks of bounded size.

A fast method takes the rows first: interpolation if many share a shape, and otherwise the table. The rest are gathered
for the general method.
"""

import math
from functools import partial

import jax
import numpy as np
from jax import lax

from comjax.series.arrays import Array, is_fixed, look_up, on_host, xp
from comjax.series.frame import Frame
from comjax.series.methods.apply import beside, by_table, by_walk, frame_of, interpolates
from comjax.series.methods.interpolate import Interpolation
from comjax.series.methods.passes import in_passes
from comjax.series.methods.tuning import Tuning
from comjax.series.methods.walk import blocks_needed
from comjax.series.request import Request, Rows, Sums, stacked


def _on_host(request: Request, tuning: Tuning, rows: Rows) -> Sums:
    """The last row of the results says whether the sums above it hold. Until they do, the first two are a frame."""
    layout, count = request.layout, rows.location.size
    results = np.zeros((layout.num_leaves + 1, count), rows.location.dtype)
    if interpolates(tuning, rows):
        fast = Interpolation(request, rows)
        sweep = fast.start()
        while (plan := fast.plan(sweep)).goes_on:
            sweep = fast.absorb(sweep, plan, beside(fast, tuning, plan.nodes.in_full()))
        results = stacked((fast.evaluate(sweep, layout.unflatten(results[:-1])), fast.covers(sweep)))

    def at(index: Array) -> tuple[Rows, Frame]:
        part = rows.at(index)
        return part, Frame(results[0, index], results[1, index], part.shape)

    def chunks(index: Array, size: int) -> list[Array]:
        return [index[start : start + size] for start in range(0, len(index), size)]

    if (pending := np.flatnonzero(results[-1] == 0)).size:
        results[:2, pending] = frame_of(request, at(pending)[0])[:2]
    if len(pending) > tuning.walk_chunk:  # rows of like length go together
        part, frame = at(pending)
        pending = pending[np.argsort(blocks_needed(frame, part.low, part.high))]
    for index in chunks(pending, tuning.table_chunk):
        results[:, index] = stacked(by_table(request, tuning, *at(index)))
    for index in chunks(pending[results[-1, pending] == 0], tuning.walk_chunk):
        results[:-1, index] = stacked(by_walk(request, tuning, *at(index)))
    return layout.unflatten(results[:-1])


def evaluate(request: Request, rows: Rows, tuning: Tuning) -> Sums:
    """The sums for rows of any shape; `location` has the full one, and the others broadcast to it."""
    full, count = rows.location.shape, rows.location.size
    if count == 0:
        return Sums(rows.location, rows.location, rows.location, dict.fromkeys(request.powers, rows.location))
    method = partial(_on_host if on_host(rows) else in_passes, request, tuning)
    # Rows that share a shape are a group, such as those of one chain under vmap.
    own = (1,) * (len(full) - rows.shape.ndim) + rows.shape.shape
    axes, groups = sorted(range(len(full)), key=lambda axis: own[axis] == 1), math.prod(own)
    if groups == 1 or not (is_fixed(full) and rows.has_shared_limits) or count // groups < tuning.shared_rows:
        flat = jax.tree.map(lambda x: x.reshape(()) if x.size == 1 else xp.broadcast_to(x, full).ravel(), rows)
        return jax.tree.map(lambda x: x.reshape(full), method(flat._replace(location=rows.location.ravel())))
    grouped = jax.tree.map(lambda x: xp.broadcast_to(x, full).transpose(axes).reshape(groups, -1), rows)
    low, high = (None if x is None else x[:, 0] for x in (grouped.low, grouped.high))
    grouped = grouped._replace(shape=rows.shape.ravel(), low=low, high=high)
    if on_host(rows):
        parts = [method(jax.tree.map(partial(look_up, index=i), grouped)) for i in range(groups)]
        sums = jax.tree.map(lambda *x: np.stack(x), *parts)
    else:
        sums = lax.map(method, grouped)
    return jax.tree.map(lambda x: x.reshape([full[axis] for axis in axes]).transpose(np.argsort(axes).tolist()), sums)
