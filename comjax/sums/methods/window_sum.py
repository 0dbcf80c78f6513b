"""The general method: a sum over the window that holds the mass, for any parameters and any range of counts.

Formula. `frame.window` bounds the distances from the anchor beyond which every term is negligible, from the concavity
of the log terms. One loop crosses that window, 16 nodes at a time, on the nodes of `euler_maclaurin.py`.

Region. Every law whose window is shorter than 1/1024 of the largest float. The work grows as the log of its length.

Error. The window's is proved, and the rest is that of the nodes. All is measured from the anchor, so nothing cancels.
"""

import jax
import numpy as np

from comjax.arrays.either import Array, column_sums, while_loop, xp
from comjax.arrays.elementary import LOG2_E, log_one_plus, power_of_two
from comjax.sums.frame import Frame, in_range, log_term, monomial, statistics, window
from comjax.sums.methods.euler_maclaurin import JUNCTION, Route, block_nodes, route_over
from comjax.sums.request import ONE, Power, Sums
from comjax.sums.terms import Terms

# The anchor is near the peak, so only rounding at an absurd shape gets a log term up to here.
_HIGHEST_LOG_TERM = 40.0


def _route(frame: Frame, low: Array | None, high: Array | None) -> Route:
    """It has no blocks if the sum overflows."""
    anchor, (back, ahead) = frame.anchor, window(frame)
    lowest = xp.zeros_like(anchor) if low is None else low
    cut = ~(back < anchor - lowest)
    first, back = xp.where(cut, lowest, anchor - back), xp.where(cut, anchor - lowest, back)
    length = back + (ahead if high is None else xp.minimum(ahead, high - anchor))
    route = route_over(first, back, length, high is not None)
    return route._replace(blocks=xp.where(in_range(length) & in_range(anchor), route.blocks, 0.0))


def window_sum(
    kind: Terms, given: Frame, powers: tuple[Power, ...], low: Array | None = None, high: Array | None = None
) -> Sums:
    """Sum flat rows. A NaN anchor takes no work, and an overflow gives +inf."""
    route = _route(frame := given.finite(), low, high)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        block, position, totals = state
        distance, weight, position = block_nodes(route, block, position, high is not None)
        at = statistics(kind, frame.anchor, route.first + distance, distance - route.back)
        term = power_of_two(xp.minimum(log_term(kind, frame, at), _HIGHEST_LOG_TERM) * LOG2_E)
        # Where every count is a node, the anchor's own term of 1 is kept out, for the sake of log(1 + tiny).
        weight = xp.where(route.integrates | (at.u != 0), weight * term, 0.0)
        sums = column_sums([monomial(weight, at, power) for power in (ONE, *powers)])
        return block + 1, position, totals + xp.stack(sums)

    blocks = route.blocks.astype(np.int32).max()
    totals = xp.zeros_like(frame.tilt, shape=(1 + len(powers), *frame.tilt.shape))
    start = np.int32(0), xp.full_like(frame.tilt, JUNCTION), totals
    rest, *totals = while_loop(lambda state: state[0] < blocks, step, start)[2]
    total = rest + ~route.integrates
    log_total, inverse = log_one_plus(xp.where(route.integrates, total * route.length - 1, rest)), 1 / total
    results = log_total, {power: x * inverse for power, x in zip(powers, totals, strict=True)}
    return Sums(given.anchor, given.tilt, *jax.tree.map(lambda x: xp.where(route.blocks > 0, x, np.inf), results))
