"""The general method: any parameters, any range of counts, bounded work.

A tail bound fixes the window that holds the mass, and one loop crosses it a block at a time. Each row takes
its own nodes:

- every count, where the window is short;
- every h-th count with weight h, where the terms are a smooth bump clear of both ends of the range;
- otherwise a head of single terms at each end, and Gauss-Legendre panels between them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from comjax.series.elementary import computed_once, log_one_plus, log_ratio, stirling_remainder
from comjax.series.frame import Frame, depth, in_range, log_term, monomial, statistics, window
from comjax.series.methods.quadrature import BLOCK, HEAD, JUNCTION, head_weights, panel_rule
from comjax.series.methods.tuning import Tuning
from comjax.series.request import ONE, Power, Sums
from comjax.series.terms import Terms

# Over a longer window the log terms change by at most 0.26 a count where they matter, as the head needs.
_LONGEST_DIRECT = 160
_PANELS = 5  # no panel is wider than this fraction of the window: 3.6 standard deviations of a bump
_HEAD_BLOCKS = HEAD // BLOCK
# The anchor is near the peak, so only rounding at an absurd shape gets a log term up to here.
_HIGHEST_LOG_TERM = 40.0


class Route(NamedTuple):
    """One row's nodes. They start at the count `first`, which is `back` below the anchor."""

    first: Array
    back: Array
    length: Array
    stride: Array
    integrates: Array
    blocks: Array


def _stride(frame: Frame) -> Array:
    """The largest step whose aliasing error, exp(-shape * mu * (1 - cos(2 pi / (step * shape)))), is rounding."""
    drop = depth(frame.tilt)
    skew = 1 + drop / (8 * frame.shape * frame.pivot)  # bounds the arcsine that solves for the step
    deviation = jnp.sqrt(frame.pivot) / jnp.sqrt(frame.shape)
    return jnp.maximum(jnp.floor(deviation * (2 * math.pi / math.sqrt(2 * drop)) / skew), 1)


def _route(frame: Frame, low: Array | None, high: Array | None) -> Route:
    anchor, (back, ahead) = frame.anchor, window(frame)
    lowest = jnp.zeros_like(anchor) if low is None else low
    cut = ~(back < anchor - lowest)
    first, back = jnp.where(cut, lowest, anchor - back), jnp.where(cut, anchor - lowest, back)
    if high is not None:
        cut, ahead = cut | (ahead >= high - anchor), jnp.minimum(ahead, high - anchor)
    length = back + ahead
    stride, integrates = jnp.where(cut, 1.0, _stride(frame)), cut & (length > _LONGEST_DIRECT)
    # Near 0, where k log k is singular, each panel ends at three times its start.
    growing = jnp.maximum(jnp.ceil(log_ratio(length / (2 * _PANELS), first + JUNCTION) / math.log(3)), 0)
    heads = _HEAD_BLOCKS * (1 if high is None else 2)
    blocks = jnp.where(integrates, heads + growing + _PANELS, jnp.floor(length / (stride * BLOCK)) + 1)
    return Route(first, back, length, stride, integrates, blocks)


def _nodes(route: Route, block: Array, position: Array, two_ends: bool) -> tuple[Array, Array, Array]:
    """A block's distances from the first count, its weights, and the position of the next panel."""
    dtype = position.dtype
    heads = _HEAD_BLOCKS * (2 if two_ends else 1)
    abscissas, weights = (x.astype(dtype)[:, None] for x in panel_rule())
    steps = np.arange(BLOCK, dtype=dtype)[:, None]
    head = jnp.asarray(head_weights().reshape(-1, BLOCK, 1), dtype)[block % _HEAD_BLOCKS]

    panel = route.integrates & (block >= heads)
    rest = route.length - position - (JUNCTION if two_ends else 0.0)
    width = jnp.clip(jnp.minimum(2 * (route.first + position), route.length / _PANELS), 0, jnp.maximum(rest, 0))
    lattice = (jnp.minimum(block.astype(dtype), route.blocks) * BLOCK + steps) * route.stride
    if two_ends:
        lattice = jnp.where(route.integrates & (block >= _HEAD_BLOCKS), route.length + HEAD - lattice, lattice)
    distance = jnp.where(panel, position + width * abscissas, lattice)
    # Weights add up to about 1, so that a moment overflows no sooner than its statistic does.
    weight = jnp.where(route.integrates, jnp.where(panel, width * weights, head) * (1 / route.length), 1.0)
    used = block.astype(dtype) < route.blocks
    if two_ends:
        used &= distance <= route.length
    return computed_once(distance), jnp.where(used, weight, 0.0), position + jnp.where(panel, width, 0.0)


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
    route = route._replace(blocks=jnp.where(finite & affordable, route.blocks, 0.0))
    # Where every count is a node, the anchor's own term of 1 is kept out, for the sake of log(1 + tiny).
    direct = (route.stride == 1) & ~route.integrates
    at_pivot = stirling_remainder(frame.pivot)

    def step(block: Array, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        position, totals = state
        distance, weight, position = _nodes(route, block, position, high is not None)
        at = statistics(kind, frame.anchor, route.first + distance, distance - route.back, at_pivot)
        term = tuning.exp(jnp.minimum(log_term(kind, frame, at), _HIGHEST_LOG_TERM))
        weight = computed_once(jnp.where(direct & (at.u == 0), 0.0, weight * term))
        # A product with ones is vectorised on the CPU, where a sum over so short an axis is not.
        ones = np.ones(BLOCK, weight.dtype)
        sums = [
            jnp.matmul(ones, monomial(weight, at, power), precision=lax.Precision.HIGHEST) for power in (ONE, *powers)
        ]
        return position, [total + part for total, part in zip(totals, sums, strict=True)]

    zero = jnp.zeros_like(frame.tilt)
    blocks = jnp.max(route.blocks, initial=0).astype(np.int32)
    _, (rest, *totals) = lax.fori_loop(np.int32(0), blocks, step, (zero + JUNCTION, [zero] * (len(powers) + 1)))
    total = rest + direct
    spacing = jnp.where(route.integrates, route.length, route.stride)
    log_total = jnp.where(finite, log_one_plus(jnp.where(direct, rest, total * spacing - 1)), jnp.inf)
    moments = {power: jnp.where(finite, part / total, jnp.inf) for power, part in zip(powers, totals, strict=True)}
    return Sums(given.anchor, given.tilt, log_total, moments), affordable
