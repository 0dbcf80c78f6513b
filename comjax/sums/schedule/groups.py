"""Lay rows of any shape out flat, in groups that share a shape where that pays, and hand them to a schedule."""

import math
from functools import partial

import jax
import numpy as np
from jax import lax

from comjax.arrays.either import is_fixed, look_up, on_host, xp
from comjax.sums.request import Request, Rows, Sums
from comjax.sums.schedule.chunks import in_chunks
from comjax.sums.schedule.host import in_numpy
from comjax.sums.schedule.settings import Settings


def evaluate(request: Request, rows: Rows, settings: Settings) -> Sums:
    """The sums for rows of any shape; `location` has the full one, and the others broadcast to it."""
    full, count = rows.location.shape, rows.location.size
    if count == 0:
        return Sums(rows.location, rows.location, rows.location, dict.fromkeys(request.powers, rows.location))
    method = partial(in_numpy if on_host(rows) else in_chunks, request, settings)
    # Rows that share a shape are a group, such as those of one chain under vmap.
    own = (1,) * (len(full) - rows.shape.ndim) + rows.shape.shape
    axes, groups = sorted(range(len(full)), key=lambda axis: own[axis] == 1), math.prod(own)
    if groups == 1 or not (is_fixed(full) and rows.has_shared_limits) or count // groups < settings.shared_rows:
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
