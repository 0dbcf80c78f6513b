"""The fast method for small counts: take the terms at the nodes of a fixed grid, and all moments in one product."""

import math
from functools import partial

import numpy as np

from comjax.series.arrays import Array, look_up, product, switch, xp
from comjax.series.elementary import LOG2_E, epsilon, horner, is_double, log_one_plus
from comjax.series.frame import Frame, depth
from comjax.series.fusion.formulas import one_kernel
from comjax.series.fusion.kernels import computed_once, product_of_short
from comjax.series.fusion.reductions import over_rows
from comjax.series.methods.grid import MOST_SHAPE, MOST_SHARPNESS, Grid, every_count, stretched
from comjax.series.methods.moments import centred, powers_above, powers_below, retilted
from comjax.series.methods.tuning import Tuning
from comjax.series.request import ONE, UU, Power, Progress, Sums, U, degree
from comjax.series.terms import Terms

# A mean is reached from the first guess by a Taylor series in the tilt, whose coefficients are higher moments.
_TAYLOR_ORDER = {True: 5, False: 3}  # for float64 and float32
_FEW_TERMS = 64 * 88  # up to this many in all, taking the whole grid costs less than choosing a part

Limits = tuple[Array | None, Array | None]


def _suits(frame: Frame, powers: tuple[Power, ...], limits: Limits) -> Array:
    """The grid's bounds serve the moments too. These are summed about 0 and then moved to the anchor, which
    multiplies the rounding of a variance by mean^2 / variance, about shape * anchor."""
    (anchor, tilt, shape), (low, high) = frame, limits
    cancellation = shape * anchor
    if low is not None and any(sum(power) > 1 for power in powers):
        # The mass may lie against a limit, or flat between the two.
        cancellation = xp.minimum(cancellation + (tilt**2 + 12 / (high - low + 1) ** 2) * anchor**2, anchor**2)
    if not is_double(tilt) and degree(powers) > 3:  # these lose the square, which float32 cannot spare
        cancellation = xp.maximum(cancellation, cancellation * cancellation)
    return (shape <= MOST_SHAPE) & (cancellation <= MOST_SHARPNESS)


def _sum_terms(
    grid: Grid, frame: Frame, at_anchor: list[Array], powers: list[Power], tuning: Tuning, limits: Limits, wanted: Array
) -> tuple[Array, Array]:
    """The weighted sums of the terms times powers of k, T and S, and the rows whose terms end within the grid.

    An anchor among the whole nodes is left out, for the sake of log(1 + tiny).
    """
    (anchor, tilt, shape), (low, high), (statistic, log_pivot) = frame, limits, at_anchor
    slope, bend = (tilt + shape * log_pivot) * LOG2_E, shape * LOG2_E
    counts, statistics = (x.astype(tilt.dtype)[:, None] for x in (grid.counts, grid.statistic))

    def log2_terms(nodes: slice | int) -> Array:
        return slope * (counts[nodes] - anchor) - bend * (statistics[nodes] - statistic)

    # A rare count's E[T] starts at k = 2, so its depth is measured from there. So is a steep tail's variance.
    floor = (xp.where(anchor == (0 if low is None else low), 2 * xp.minimum(tilt, 0), 0.0) - depth(tilt)) * LOG2_E

    def has_ended(size: int) -> Array:
        """Past the peak the terms fall ever faster, so what follows one below the floor is negligible."""
        ended = (counts[size - 1] > anchor) & (log2_terms(size - 1) < floor)
        return ended if high is None else ended | (counts[size - 1] >= high)

    if tilt.size * grid.sizes[-1] <= _FEW_TERMS:
        sizes, multiply = grid.sizes[-1:], product
    elif tilt.size in tuning.short_rows:
        sizes, multiply = grid.sizes[1::2] if low is None else grid.sizes, product_of_short
    else:
        sizes, multiply = grid.sizes, product
    *ends, last = map(has_ended, sizes)
    wanted = wanted & last
    slope, wanted, need = computed_once((slope, wanted, wanted * sum((~x for x in ends), xp.ones_like(last, np.int32))))
    factors = [grid.weights * grid.counts**i * grid.statistic**j * grid.stirling**n for i, j, n in powers]

    def totals(size: int) -> Array:
        if size == 0:
            return xp.zeros_like(tilt, shape=(len(powers), tilt.size))
        count = counts[:size]
        used = np.where(count < grid.whole, count, np.nan) != anchor
        used = used if low is None else used & (count >= low) & (count <= high)
        terms = xp.where(used, tuning.exp2(log2_terms(slice(size))), 0.0)
        return multiply(np.array(factors, tilt.dtype)[:, :size], terms)

    if len(sizes) == 1:
        return totals(*sizes), wanted
    return switch(over_rows(largest=[need])[0], [partial(totals, size) for size in (0, *sizes)]), wanted


@one_kernel
def _step_to_mean(totals: dict[Power, Array], frame: Frame, mean: Array, whole: int) -> tuple[Array, Array]:
    """The root of the sum of (k - mean) times the terms, by two of Halley's steps on its Taylor series, and the sum of
    the terms there."""
    (anchor, tilt, _), order = frame, _TAYLOR_ORDER[is_double(mean)]
    # The anchor's term joins each derivative here, with its exact distance from the mean.
    own = xp.where(anchor < whole, mean - anchor, 0.0)
    slopes = {(n, 0, 0): totals[n + 1, 0, 0] - mean * totals[n, 0, 0] - own * anchor**n for n in range(order + 1)}

    def halley(value: Array, slope: Array, bend: Array) -> Array:
        return value / (slope - value / slope * bend / 2)

    step = -halley(slopes[ONE], slopes[U], slopes[UU])
    step = step - halley(*(retilted(slopes, (n, 0, 0), step, order - n) for n in range(3)))
    step = xp.where(tilt == -np.inf, 0.0, step)
    return step, retilted(totals, ONE, step, order)


def _is_close(totals: dict[Power, Array], step: Array, order: int) -> Array:
    """Whether the first term left out of the highest moment's series is below a rounding."""
    top = max(i for i, j, n in totals if j == n == 0)
    left_over = step ** (order + 1) * totals[top, 0, 0] * (1 / math.factorial(order + 1))
    return xp.abs(left_over) <= epsilon(step) * totals[top - order - 1, 0, 0]


@one_kernel
def _log_and_share(rest: Array, anchor: Array, step: Array | None, whole: int) -> tuple[Array, Array]:
    """The log total and one over the total, from the sum of the terms that were not left out."""
    own, rise = (anchor < whole).astype(rest.dtype), 0.0
    if step is not None:  # the anchor's term moves with the tilt, and by the same series as the others
        rise, order = step * anchor, _TAYLOR_ORDER[is_double(rest)]
        own = own * horner([1 / math.factorial(n) for n in range(order + 1)], rise)
    return log_one_plus(rest + (own - 1)) - rise, 1 / (own + rest)


def from_table(
    kind: Terms, frame: Frame, mean: Array | None, powers: tuple[Power, ...], tuning: Tuning, limits: Limits
) -> Progress:
    """Sum the flat rows whose mass lies within the grid, and say which those are.

    With a `mean`, the tilt is a guess at the one that gives it. A row whose guess was too far off is left undone, with
    a better one.
    """
    (anchor, tilt, _), counted = frame, every_count(kind.stirling_share)
    grid = stretched(kind.stirling_share) if limits[0] is None else counted
    wanted = anchor <= grid.most_anchor
    index = xp.where(wanted, anchor, 0).astype(np.int32)
    columns = counted.statistic, counted.stirling, np.log(np.maximum(counted.counts, 1)), 1 / counted.weights
    statistic, stirling, log_pivot, scale = (look_up(x.astype(tilt.dtype), index) for x in columns)

    order, below = _TAYLOR_ORDER[is_double(tilt)], powers_below(powers)
    needed = below if mean is None else powers_above([U, *below], order)
    wanted = wanted & _suits(frame, powers, limits)
    sums, holds = _sum_terms(grid, frame, [statistic, log_pivot], needed, tuning, limits, wanted)
    totals = dict(zip(needed, sums if kind.stirling_share else sums * scale, strict=True))

    step, rest = None, totals[ONE]
    if mean is not None:
        step, rest = _step_to_mean(totals, frame, mean, grid.whole)
        tilt, holds = xp.where(holds & (xp.abs(step) < 1), tilt + step, tilt), holds & _is_close(totals, step, order)
        totals = {power: retilted(totals, power, step, order) for power in below[1:]} | {ONE: rest}
    log_total, share = _log_and_share(rest, anchor, step, grid.whole)
    # The anchor's term is 0 in every moment about the anchor.
    moments = {p: x * share for p, x in centred(totals, powers, [anchor, statistic, stirling], log_pivot).items()}
    # As one formula this is long enough for XLA to wake its threads at a hundred rows, which costs more than it saves.
    tilt, moments, holds = computed_once((tilt, moments, holds))
    return Sums(anchor, tilt, log_total, moments), holds
