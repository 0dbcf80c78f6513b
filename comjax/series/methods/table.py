"""The fast method for small counts: sum from 0 with T(k) from a table, and take all moments in one product."""

import math
from functools import cache
from typing import Any

import numpy as np

from comjax.series.arrays import Array, look_up, product, while_loop, xp
from comjax.series.elementary import LOG2_E, computed_once, epsilon, exact_parts, horner, is_double, log_one_plus
from comjax.series.frame import Frame, depth
from comjax.series.methods.moments import centred, powers_below
from comjax.series.methods.tuning import Tuning
from comjax.series.request import ONE, Power, Progress, Sums, U
from comjax.series.terms import Terms

_TERMS = 640  # past this many terms the general method is no slower
_SHORT = 128  # up to this many, a chunk waits even for a single row
# Moments are summed about 0 and then moved to the anchor, which multiplies the rounding of a variance by
# mean^2 / variance, about shape * anchor. A larger shape can make the variance vanish.
_MOST_SHAPE, _MOST_CANCELLATION = 8.0, 100.0
# A mean is reached from the first guess by a Taylor series in the tilt, whose coefficients are higher moments.
_TAYLOR_ORDER = {True: 6, False: 3}  # for float64 and float32
_MOST_ROUNDS = 3  # one is usual

Limits = tuple[Array | None, Array | None]
Round = tuple[
    Any, Array, Array, Array, Array
]  # their number, the tilt, the sums, the rows that fit and that are settled


@cache
def _columns(share: int) -> np.ndarray:
    """The columns k, T(k), S(k) and log(max(k, 1))."""
    parts = [exact_parts(k) for k in range(_TERMS)]
    counts = np.arange(_TERMS)
    statistic, stirling = [float(lead + share * rest) for lead, rest in parts], [float(rest) for _, rest in parts]
    return np.array([counts, statistic, stirling, np.log(np.maximum(counts, 1))])


def _at_anchor(kind: Terms, anchor: Array) -> list[Array]:
    """T, S and the log of the pivot."""
    index = xp.where(anchor < _TERMS, anchor, 0).astype(np.int32)
    return [look_up(column.astype(anchor.dtype), index) for column in _columns(kind.stirling_share)[1:]]


def _sum_terms(
    kind: Terms, frame: Frame, raw_powers: list[Power], tuning: Tuning, limits: Limits, wanted: Array, stragglers: int
) -> tuple[dict[Power, Array], Array]:
    """The sums of the terms times powers of k, T and S, less the anchor's own term, and which rows were finished."""
    (anchor, tilt, shape), (low, high) = frame, limits
    # With few rows the steps of the loop cost more than the terms, so the blocks are longer.
    block = min(tuning.table_block * (4 if tilt.size <= 64 else 2 if tilt.size <= 256 else 1), _SHORT)
    exact = _columns(kind.stirling_share)
    statistic, stirling, log_pivot = _at_anchor(kind, anchor)
    slope, bend = (tilt + shape * log_pivot) * LOG2_E, shape * LOG2_E

    def log2_terms(at: Array) -> Array:
        log = slope * (at[0] - anchor) - bend * (at[1] - statistic)
        return log if kind.stirling_share else log - (at[2] - stirling) * LOG2_E

    # A rare count's E[T] starts at k = 2, so its depth is measured from there. So is a steep tail's variance.
    floor = (xp.where(anchor == (0 if low is None else low), 2 * xp.minimum(tilt, 0), 0.0) - depth(tilt)) * LOG2_E

    def has_ended(at: Array) -> Array:
        """Past the peak the terms fall ever faster, so what follows one below the floor is negligible."""
        ended = (at[0] > anchor) & (log2_terms(at) < floor)
        return ended if high is None else ended | (at[0] >= high)

    columns = exact[:3].astype(tilt.dtype).reshape(3, -1, block).swapaxes(0, 1)
    factors = np.array([exact[0] ** i * exact[1] ** j * exact[2] ** n for i, j, n in raw_powers], tilt.dtype)
    factors = factors.reshape(len(factors), -1, block).swapaxes(0, 1)
    wanted = wanted & has_ended(columns[-1, :, -1])

    def add_block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, _, totals = state
        at = look_up(columns, i)
        count = at[0, :, None]
        used = count != anchor if low is None else (count != anchor) & (count >= low) & (count <= high)
        terms = xp.where(used, tuning.exp2(log2_terms(at[..., None])), 0.0)
        waiting = (wanted & ~has_ended(at[:, -1])).sum(dtype=np.int32)
        return (
            i + 1,
            waiting > xp.where((i + 1) * block < _SHORT, 0, stragglers),
            totals + product(look_up(factors, i), terms),
        )

    start = np.int32(0), wanted.any(), xp.zeros_like(tilt, shape=(len(raw_powers), tilt.size))
    blocks, _, totals = while_loop(lambda state: state[1], add_block, start)
    finished = wanted & has_ended(look_up(columns[..., -1], xp.maximum(blocks - 1, 0)))
    return dict(zip(raw_powers, totals, strict=True)), finished


def _follow(totals: dict[Power, Array], power: Power, step: Array) -> Array:
    """The sum for `power` when the log rate is `step` higher."""
    i, j, n = power
    orders = range(_TAYLOR_ORDER[is_double(step)] + 1)
    return horner([totals[i + order, j, n] * (1 / math.factorial(order)) for order in orders], step)


def _step_to_mean(totals: dict[Power, Array], anchor: Array, offset: Array) -> Array:
    """The root of the sum of (k - mean) times the terms, by two of Halley's steps on its Taylor series."""
    mean, order = anchor + offset, _TAYLOR_ORDER[is_double(anchor)]
    # The anchor's term joins each derivative here, with its exact distance from the mean.
    slopes = [totals[n + 1, 0, 0] - mean * totals[n, 0, 0] - offset * anchor**n for n in range(order + 1)]
    step = -slopes[0] / (slopes[1] - slopes[0] / slopes[1] * slopes[2] / 2)
    value, slope, bend = (
        horner([x * (1 / math.factorial(n)) for n, x in enumerate(slopes[i:])], step) for i in range(3)
    )
    return step - value / (slope - value / slope * bend / 2)


def from_table(
    kind: Terms,
    frame: Frame,
    offset: Array | None,
    powers: tuple[Power, ...],
    tuning: Tuning,
    limits: Limits = (None, None),
    stragglers: int = 0,
) -> Progress:
    """Sum the flat rows whose mass lies within the table, and say which those are.

    With an `offset`, the tilt is a guess at the one that puts the mean that far above the anchor. Up to `stragglers`
    long rows are left undone, rather than have all the others wait for them.
    """
    anchor, tilt, shape = frame
    cancellation = shape * anchor
    if limits[0] is not None and any(sum(power) > 1 for power in powers):  # the mass may lie against a limit
        cancellation = xp.minimum(cancellation + (tilt * anchor) ** 2, anchor**2)
    if not is_double(tilt) and any(j > 1 for _, j, _ in powers):  # Var(v) loses the square, which float32 cannot spare
        cancellation = cancellation * cancellation
    wanted = (shape <= _MOST_SHAPE) & (cancellation <= _MOST_CANCELLATION) & (anchor < _TERMS)
    raw_powers = powers_below(powers)
    if offset is None:
        totals, holds = _sum_terms(kind, frame, raw_powers, tuning, limits, wanted, stragglers)
    else:
        order = _TAYLOR_ORDER[is_double(tilt)]
        higher = sorted({(i + more, j, n) for i, j, n in [U, *raw_powers] for more in range(order + 1)} | {ONE})
        longest = (math.factorial(order + 1) * epsilon(tilt)) ** (1 / (order + 1))

        def improve(state: Round) -> Round:
            rounds, tilt, _, wanted, _ = state
            totals, wanted = _sum_terms(kind, Frame(anchor, tilt, shape), higher, tuning, limits, wanted, stragglers)
            step = computed_once(xp.where(tilt == -np.inf, 0.0, _step_to_mean(totals, anchor, offset)))
            # The ratio of the last two moments is the count that matters to the first term left out.
            settled = xp.abs(step) * totals[order + 1, 0, 0] <= longest * totals[order, 0, 0]
            moved = xp.stack([_follow(totals, power, step) for power in raw_powers]) * xp.exp(-step * anchor)
            wanted = wanted & (xp.abs(step) < 1)
            return rounds + 1, xp.where(wanted, tilt + step, tilt), moved, wanted, settled

        def unsettled(state: Round) -> Array:
            return (state[0] < _MOST_ROUNDS) & (state[3] & ~state[4]).any()

        nothing = xp.zeros_like(tilt, shape=(len(raw_powers), tilt.size))
        start = np.int32(0), tilt, nothing, wanted, xp.zeros_like(wanted)
        _, tilt, moved, wanted, settled = while_loop(unsettled, improve, start)
        totals, holds = dict(zip(raw_powers, moved, strict=True)), wanted & settled

    statistic, stirling, log_pivot = _at_anchor(kind, anchor)
    # The anchor's term is 1, and is 0 in every moment about the anchor.
    moments, share = centred(totals, powers, [anchor, statistic, stirling], log_pivot), 1 / (1 + totals[ONE])
    return Sums(anchor, tilt, log_one_plus(totals[ONE]), {p: x * share for p, x in moments.items()}), holds
