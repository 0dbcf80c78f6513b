"""The general method: any parameters, any range of counts, bounded work.

A tail bound fixes the window that holds the mass, and one loop crosses it a block at a time. Each row takes
its own nodes:

- every count, where the window is short;
- one block of Gauss-Hermite nodes, where the terms are a smooth bell clear of both ends of the range;
- otherwise a head of single terms at each end, and Gauss-Legendre panels between them.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from comjax.series.arrays import Array, xp
from comjax.series.elementary import LOG2_E, log_one_plus
from comjax.series.frame import Frame, in_range, log_term, monomial, statistics, window
from comjax.series.fusion.formulas import one_kernel
from comjax.series.fusion.kernels import computed_once, short_loop
from comjax.series.fusion.reductions import add_columns, over_rows
from comjax.series.methods.quadrature import JUNCTION, Route, bell_route, block_nodes, route_over
from comjax.series.methods.tuning import Tuning
from comjax.series.request import ONE, Power, Sums
from comjax.series.stirling import stirling_remainder
from comjax.series.terms import Terms

# The anchor is near the peak, so only rounding at an absurd shape gets a log term up to here.
_HIGHEST_LOG_TERM = 40.0
_SMOOTH = 1.75  # the standard deviation from which a bell's sum is its integral: they differ by exp(-2 pi^2 variance)


def _route(frame: Frame, low: Array | None, high: Array | None) -> Route:
    anchor, (back, ahead) = frame.anchor, window(frame)
    lowest = xp.zeros_like(anchor) if low is None else low
    cut = ~(back < anchor - lowest)
    first, back = xp.where(cut, lowest, anchor - back), xp.where(cut, anchor - lowest, back)
    if high is not None:
        cut, ahead = cut | (ahead >= high - anchor), xp.minimum(ahead, high - anchor)
    deviation = xp.sqrt(frame.pivot) / xp.sqrt(frame.shape)
    is_bell = ~cut & (deviation > _SMOOTH) & (xp.abs(frame.tilt) * deviation < 1) & in_range(back + ahead)
    counted = route_over(first, back, back + ahead, high is not None)
    return Route(*map(partial(xp.where, is_bell), bell_route(anchor, deviation), counted))


@one_kernel
def _prepare(
    low: Array | None, high: Array | None, shape: Array, anchor: Array, tilt: Array
) -> tuple[Route, Array, Array]:
    """The route, which has no blocks if the sum overflows, a finite tilt, and Stirling's remainder at the pivot.

    The tilt comes last, since the limits and the shape may be constants.
    """
    frame = Frame(anchor, tilt, shape).finite()
    route = _route(frame, low, high)
    blocks = xp.where(in_range(route.length) & in_range(frame.anchor), route.blocks, 0.0)
    return route._replace(blocks=blocks), frame.tilt, stirling_remainder(frame.pivot)


def blocks_needed(frame: Frame, low: Array | None, high: Array | None) -> Array:
    return _prepare(low, high, frame.shape, frame.anchor, frame.tilt)[0].blocks


class Totals(NamedTuple):
    """What a walk has added up: the terms times each power. Whoever takes the `sums` does so in a kernel of its own."""

    anchor: Array
    tilt: Array
    of_powers: dict[Power, Array]
    length: Array
    integrates: Array
    blocks: Array

    def sums(self) -> Sums:
        """An overflow gives +inf."""
        rest, direct = self.of_powers[ONE], ~self.integrates
        total = rest + direct
        log_total, share = log_one_plus(xp.where(direct, rest, total * self.length - 1)), 1 / total
        results = log_total, {power: x * share for power, x in self.of_powers.items() if power != ONE}
        return Sums(self.anchor, self.tilt, *jax.tree.map(lambda x: xp.where(self.blocks > 0, x, np.inf), results))


def walk(
    kind: Terms,
    frame: Frame,
    powers: tuple[Power, ...],
    tuning: Tuning,
    low: Array | None = None,
    high: Array | None = None,
) -> Totals:
    """Sum flat rows. A NaN anchor takes no work."""
    route, tilt, at_pivot = _prepare(low, high, frame.shape, frame.anchor, frame.tilt)
    given, frame = frame, frame._replace(tilt=tilt)

    def step(state: tuple[Array, Array, list[Array]]) -> tuple[Array, Array, list[Array]]:
        block, position, totals = state
        distance, weight, position = block_nodes(route, block, position, high is not None)
        at = statistics(kind, frame.anchor, route.first + distance, distance - route.back, at_pivot)
        term = tuning.exp2(xp.minimum(log_term(kind, frame, at), _HIGHEST_LOG_TERM) * LOG2_E)
        # Where every count is a node, the anchor's own term of 1 is kept out, for the sake of log(1 + tiny).
        weight = computed_once(xp.where(route.integrates | (at.u != 0), weight * term, 0.0))
        return block + 1, position, add_columns(totals, [monomial(weight, at, power) for power in (ONE, *powers)])

    blocks = over_rows(largest=[route.blocks.astype(np.int32)])[0]
    start = np.int32(0), xp.full_like(tilt, JUNCTION), [xp.zeros_like(tilt)] * (1 + len(powers))
    *_, totals = short_loop(lambda state: state[0] < blocks, step, start)
    of_powers = dict(zip((ONE, *powers), totals, strict=True))
    return Totals(given.anchor, given.tilt, of_powers, route.length, route.integrates, route.blocks)
