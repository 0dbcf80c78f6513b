"""The schedule in NumPy, where a chunk can have any size and the rows any order."""

import numpy as np

from comjax.arrays.either import Array
from comjax.sums.frame import Frame, window
from comjax.sums.methods import stretched_trapezoid as stretched
from comjax.sums.methods.chebyshev import Interpolation
from comjax.sums.request import Request, Rows, Sums, stacked
from comjax.sums.schedule.cascade import at_nodes, by_trapezoids, by_window, frame_of, interpolates
from comjax.sums.schedule.settings import Settings


def _chunks(index: Array, size: int) -> list[Array]:
    return [index[start : start + size] for start in range(0, len(index), size)]


def in_numpy(request: Request, settings: Settings, rows: Rows) -> Sums:
    """The last row of the results says whether the sums above it hold. Until they do, the first two are a frame."""
    layout, count = request.layout, rows.location.size
    results = np.zeros((layout.num_leaves + 1, count), rows.location.dtype)
    if interpolates(settings, rows):
        interpolation = Interpolation(request, rows)
        sweep = interpolation.start()
        while (plan := interpolation.plan(sweep)).goes_on:
            sweep = interpolation.absorb(sweep, plan, at_nodes(interpolation, settings, plan.nodes))
        results = stacked((interpolation.evaluate(sweep, layout.unflatten(results[:-1])), interpolation.covers(sweep)))

    def at(index: Array) -> tuple[Rows, Frame]:
        part = rows.at(index)
        return part, Frame(results[0, index], results[1, index], part.shape)

    if (pending := np.flatnonzero(results[-1] == 0)).size:
        results[:2, pending] = frame_of(request, at(pending)[0])[:2]
    if len(pending) > settings.window_chunk:  # rows of one rule and of like length go together
        part, frame = at(pending)
        is_stretched = stretched.suits(frame, request.powers, (part.low, part.high))
        pending = pending[np.argsort(np.where(is_stretched, -1 / (frame.anchor + window(frame)[1]), frame.shape))]
    for index in _chunks(pending, settings.chunk):
        results[:, index] = stacked(by_trapezoids(request, settings, *at(index)))
    for index in _chunks(pending[results[-1, pending] == 0], settings.window_chunk):
        results[:-1, index] = stacked(by_window(request, *at(index)))
    return layout.unflatten(results[:-1])
