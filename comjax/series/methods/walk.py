"""The general method: any parameters, any range of counts, bounded work.

A tail bound fixes the window that holds the mass, and one loop crosses it a block at a time. Each row takes
its own nodes:

- every count, where the window is short;
- every h-th count with weight h, where the terms are a smooth bump clear of both ends of the range;
- otherwise a head of single terms at each end, and Gauss-Legendre panels between them.
"""

import math
from functools import reduce
from operator import add

import numpy as np
from jax import lax

from comjax.series.arrays import Array, on_host, repeat, xp
from comjax.series.elementary import LOG2_E, computed_once, log_one_plus, stirling_remainder
from comjax.series.frame import Frame, Statistics, depth, in_range, log_term, monomial, statistics, window
from comjax.series.methods.quadrature import BLOCK, JUNCTION, Route, block_nodes, route_over
from comjax.series.methods.tuning import Tuning
from comjax.series.request import ONE, Power, Sums
from comjax.series.terms import Terms

# The anchor is near the peak, so only rounding at an absurd shape gets a log term up to here.
_HIGHEST_LOG_TERM = 40.0


def _stride(frame: Frame) -> Array:
    """The largest step whose aliasing error, exp(-shape * mu * (1 - cos(2 pi / (step * shape)))), is rounding."""
    drop = depth(frame.tilt)
    skew = 1 + drop / (8 * frame.shape * frame.pivot)  # bounds the arcsine that solves for the step
    deviation = xp.sqrt(frame.pivot) / xp.sqrt(frame.shape)
    return xp.maximum(xp.floor(deviation * (2 * math.pi / math.sqrt(2 * drop)) / skew), 1)


def _route(frame: Frame, low: Array | None, high: Array | None) -> Route:
    anchor, (back, ahead) = frame.anchor, window(frame)
    lowest = xp.zeros_like(anchor) if low is None else low
    cut = ~(back < anchor - lowest)
    first, back = xp.where(cut, lowest, anchor - back), xp.where(cut, anchor - lowest, back)
    if high is not None:
        cut, ahead = cut | (ahead >= high - anchor), xp.minimum(ahead, high - anchor)
    return route_over(first, back, back + ahead, xp.where(cut, 1.0, _stride(frame)), cut, high is not None)


def _monomials(weight: Array, at: Statistics, powers: tuple[Power, ...]) -> Array:
    """Each power's products along a new first axis. For XLA they are selected, since a stack is a kernel apiece."""
    products = [monomial(weight, at, power) for power in powers]
    if on_host(weight):
        return xp.stack(products)
    which = lax.broadcasted_iota(np.int32, (len(powers), *weight.shape), 0)
    return reduce(lambda others, i: xp.where(which == i, products[i], others), range(1, len(powers)), products[0])


def blocks_needed(frame: Frame, low: Array | None, high: Array | None) -> Array:
    return _route(frame.finite(), low, high).blocks


def walk(
    kind: Terms,
    frame: Frame,
    powers: tuple[Power, ...],
    tuning: Tuning,
    low: Array | None = None,
    high: Array | None = None,
    most_blocks: Array | float = math.inf,
) -> tuple[Sums, Array]:
    """Sum flat rows. Those that need more than `most_blocks` are left undone; an overflow gives +inf."""
    given, frame = frame, frame.finite()
    route = _route(frame, low, high)
    finite = in_range(route.length) & in_range(frame.anchor)
    affordable = ~finite | (route.blocks <= most_blocks)
    route = route._replace(blocks=xp.where(finite & affordable, route.blocks, 0.0))
    # Where every count is a node, the anchor's own term of 1 is kept out, for the sake of log(1 + tiny).
    direct = (route.stride == 1) & ~route.integrates
    at_pivot = stirling_remainder(frame.pivot)

    def step(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        position, totals = state
        distance, weight, position = block_nodes(route, block, position, high is not None)
        at = statistics(kind, frame.anchor, route.first + distance, distance - route.back, at_pivot)
        term = tuning.exp2(xp.minimum(log_term(kind, frame, at), _HIGHEST_LOG_TERM) * LOG2_E)
        weight = computed_once(xp.where(direct & (at.u == 0), 0.0, weight * term))
        return position, totals + _monomials(weight, at, (ONE, *powers))

    blocks = xp.max(route.blocks, initial=0).astype(np.int32)
    zeros = xp.zeros_like(frame.tilt, shape=(1 + len(powers), BLOCK, len(frame.tilt)))
    totals = repeat(blocks, step, (xp.full_like(frame.tilt, JUNCTION), zeros))[1]
    rest, *totals = reduce(add, totals.swapaxes(0, 1))  # XLA does not vectorise its own sum over so short an axis
    total = rest + direct
    spacing = xp.where(route.integrates, route.length, route.stride)
    log_total = xp.where(finite, log_one_plus(xp.where(direct, rest, total * spacing - 1)), np.inf)
    moments = {power: xp.where(finite, part / total, np.inf) for power, part in zip(powers, totals, strict=True)}
    return Sums(given.anchor, given.tilt, log_total, moments), affordable
