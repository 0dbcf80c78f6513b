"""The trapezoid rule on a stretched grid, for laws that reach down to the count 0.

Formula. The terms t(k) are analytic in k, so their sum over the counts equals the sum over j = 0, 1, ... of
t(k(j)) k'(j), where k(j) = j + exp(a + d j - b exp(-j / c)). The second part starts far below rounding, so the first
nodes are the counts themselves, and in the end it spaces the nodes by the share d of k. All rows have the same nodes,
so the sums of t times powers of k, T(k) and S(k) are one matrix product. They are then moved to the anchor.

Region. The sharpness, shape * anchor, is about (mean / sd)^2. It must be at most 100, and the shape at most 7.5. Laws
that are less sharp take a coarser grid. A sum with limits ends abruptly, and takes every count up to 255 instead.

Error. Both sums are trapezoid rules for one integral, with the same end at 0. They differ by aliasing alone, which
for a bell is exp(-2 pi^2 sd^2 / spacing^2), or exp(-2 pi^2 / (d^2 sharpness)). Each grid's constants come from a search
for the longest reach at which the error, against sums of every count, stays below 2e-16 in its region. The terms are
log-concave past their peak, so those beyond the last node are negligible once that one is. Moving a variance to the
anchor multiplies its rounding by the sharpness, which is why float32 stops at 20.
"""

from decimal import Decimal
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from comjax.arrays.either import Array, Product, look_up, product, switch, xp
from comjax.arrays.elementary import LOG2_E, epsilon, is_double, logarithm, power_of_two
from comjax.sums.frame import Frame, last_log_term
from comjax.sums.methods.mean import follow_to_mean
from comjax.sums.methods.moments import centred, powers_above, powers_below, shares
from comjax.sums.request import Limits, Power, Progress, Sums, U, degree
from comjax.sums.stirling import exact_parts, stirling_part_from_log
from comjax.sums.terms import Terms


class _Stretch(NamedTuple):
    sharpness: float
    shape: float
    constants: tuple[float, float, float, float]  # a, d, b and c


_STRETCHES = (  # from the coarsest to the finest
    _Stretch(3, 0.3, (0.184, 0.145, 82.186, 5.019)),
    _Stretch(10, 1.5, (0.068, 0.121, 77.727, 5.501)),
    _Stretch(32, 3, (0.318, 0.094, 71.374, 6.531)),
    _Stretch(100, 7.5, (0.15, 0.0768, 85.0, 8.08)),
)
_WHOLE = 4  # the nodes that are counts of weight 1, to rounding
SIZES = (32, 48, 64, 88, 128, 208, 336)  # the finest grid reaches 20,000 with 128 nodes, and `_FARTHEST` with all
_SIZES_IN_LIMITS = (32, 64, 128, 256)
_FARTHEST = 1e11  # count; the rounding of T(k) grows with log k
_TAYLOR_ORDER = {True: 6, False: 3}  # for float64 and float32: enough to reach a mean from the first guess


@cache
def _nodes(share: int, stretch: _Stretch | None) -> np.ndarray:
    """The rows k, T(k), S(k) and the weight times exp(C(k)). None is every count."""
    found = []
    for j in range(SIZES[-1] if stretch else _SIZES_IN_LIMITS[-1]):
        count, weight = float(j), Decimal(1)
        if stretch and j >= _WHOLE:
            a, d, b, c = map(Decimal, stretch.constants)
            excess = (a + d * j - (delay := b * (-j / c).exp())).exp()
            count, weight = float(j + excess), 1 + excess * (d + delay / c)
        leading, rest = exact_parts(count) if count < _FARTHEST else (Decimal(0), Decimal(0))
        found.append((count, leading + share * rest, rest, weight * Decimal.exp((share - 1) * rest)))
    return np.array(found, float).T


@cache
def _tables(share: int, has_limits: bool, powers: tuple[Power, ...], dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """By grid, k and T(k), and the weights times each power. From where those would overflow, a grid repeats its
    last node with the weight 0."""
    grids = np.array([_nodes(share, x) for x in ([None] if has_limits else _STRETCHES)])
    k, statistic, stirling, weight = grids.swapaxes(0, 1)
    factors = np.stack([weight * k**i * statistic**j * stirling**n for i, j, n in powers], axis=1)
    usable = ((np.abs(factors) < np.finfo(dtype).max / 1e6).all(1) & (k < _FARTHEST))[:, None]
    nodes = np.take_along_axis(grids[:, :2], usable.cumsum(2) - 1, 2)
    return nodes.astype(dtype), np.where(usable, factors, 0).astype(dtype)


def suits(frame: Frame, powers: tuple[Power, ...], limits: Limits) -> Array:
    (anchor, tilt, shape), (low, high) = frame, limits
    cancellation = shape * anchor
    if low is not None and any(sum(power) > 1 for power in powers):
        # The mass may lie against a limit, or flat between the two.
        cancellation = xp.minimum(cancellation + (tilt**2 + 12 / (high - low + 1) ** 2) * anchor**2, anchor**2)
    if not is_double(tilt) and degree(powers) > 3:  # these lose the square, which float32 cannot spare
        cancellation = xp.maximum(cancellation, cancellation * cancellation / 5)
    most = xp.where(anchor > 128, 60.0, _STRETCHES[-1].sharpness * 1.0) if is_double(tilt) else 20
    reach = _FARTHEST if low is None else _SIZES_IN_LIMITS[-1]
    return (shape <= _STRETCHES[-1].shape) & (cancellation <= most) & (anchor < reach)


def _highest(index: Array, wanted: Array) -> Array:
    return (index * wanted).max()


def stretched_trapezoid(
    kind: Terms,
    frame: Frame,
    mean: Array | None,
    powers: tuple[Power, ...],
    limits: Limits,
    sizes: tuple[int, ...],
    multiply: Product = product,
    spared_share: float = 0.0,
) -> Progress:
    """Sum the flat rows in the region, and say which those are.

    With a `mean`, the tilt is a guess at the one that gives it. A row whose guess was too far off is left undone, with
    a better one. The rule takes the first of the `sizes` that has as many nodes as the widest row needs, or leaves
    undone the `spared_share` of the rows if they alone would lengthen it. Each size adds to the compilation.
    """
    (anchor, tilt, shape), (low, high), share = frame, limits, kind.stirling_share
    order, below = _TAYLOR_ORDER[is_double(tilt)], powers_below(powers)
    needed = tuple(below if mean is None else powers_above([U, *below], order))
    wanted, none = suits(frame, powers, limits), xp.zeros_like(tilt, np.int32)
    too_coarse = ((shape * anchor > x.sharpness) | (shape > x.shape) for x in _STRETCHES[:-1])
    grid = _highest(sum(too_coarse, none), wanted) if low is None else 0
    (counts, statistics), factors = (look_up(x, grid) for x in _tables(share, low is not None, needed, tilt.dtype))

    log_pivot = logarithm(frame.pivot)
    stirling = stirling_part_from_log(anchor, log_pivot)
    statistic = xp.where(anchor > share, anchor * (log_pivot - 1) + share * stirling, 0.0)
    slope, bend = (tilt + shape * log_pivot) * LOG2_E, shape * LOG2_E

    def log2_terms(count: Array, at_count: Array) -> Array:
        log = slope * (count - anchor) - bend * (at_count - statistic)
        return log if share else log + stirling * LOG2_E

    def has_ended(size: int) -> Array:
        count, floor = counts[size - 1], last_log_term(frame, low) * LOG2_E
        ended = (count > anchor) & (log2_terms(count, statistics[size - 1]) < floor)
        return ended if high is None else ended | (count >= high)

    def totals(size: int) -> Array:
        count = counts[:size, None]
        is_used = np.where(np.arange(size) < whole, np.arange(size), np.nan).astype(tilt.dtype)[:, None] != anchor
        is_used = is_used if low is None else is_used & (count >= low) & (count <= high)
        terms = xp.where(is_used, power_of_two(log2_terms(count, statistics[:size, None])), 0.0)
        return multiply(factors[:, :size], terms)

    whole = _WHOLE if low is None else _SIZES_IN_LIMITS[-1]
    sizes = sizes if low is None else _SIZES_IN_LIMITS if sizes == SIZES else (whole,)
    holds, size = xp.zeros_like(wanted), none
    for ended in map(has_ended, sizes):
        holds = holds | ended
        size = size + ~holds
    holds = holds & wanted
    if len(sizes) > 1 and (spared := int(len(anchor) * spared_share)):
        enough = sum((((size > i) & holds).sum(dtype=np.int32) > spared for i in range(len(sizes) - 1)), np.int32(0))
        holds = holds & (size <= enough)
    found = switch(_highest(size, holds), [partial(totals, x) for x in sizes])

    # The anchor's own term is left out of the sums where it is a node, for the sake of log(1 + tiny).
    raw, is_apart, step = dict(zip(needed, found, strict=True)), anchor < whole, None
    if mean is not None:
        step, moved = follow_to_mean(raw, anchor, mean, is_apart, tilt, below, order)
        tilt = xp.where(holds & (xp.abs(step) < 1), tilt + step, tilt)
        top = max(i for i, j, n in needed if j == n == 0)
        left_out = step ** (order + 1) * raw[top, 0, 0] * (1 / np.prod(np.arange(1.0, order + 2)).item())
        holds, raw = holds & (xp.abs(left_out) <= epsilon(step) * raw[top - order - 1, 0, 0]), moved
    log_total, inverse = shares(raw, is_apart, None if step is None else step * anchor, order)
    moments = centred(raw, powers, [anchor, statistic, stirling], log_pivot)
    return Sums(anchor, tilt, log_total, {power: x * inverse for power, x in moments.items()}), holds
