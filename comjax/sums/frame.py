"""The terms of a series, measured from a count near the largest one.

At large counts log_rate * k and shape * T(k) are huge and nearly cancel. So fix an `anchor` count, let the
`pivot` be the anchor or 1 if that is larger, and use the statistics

    u = k - anchor,    v = T(k) - T(anchor) - u log(pivot),    s = S(k) - S(anchor).

The log of a term over the anchor's term is tilt * u - shape * v + (share - 1) * s, with
tilt = log_rate - shape * log(pivot), and no part of it is larger than the result. Any anchor describes the
same law, so derivatives of every order hold the anchor constant, and from 1 up it need not be whole.
"""

import math
from typing import NamedTuple

import numpy as np

from comjax.arrays.either import Array, xp
from comjax.arrays.elementary import epsilon, is_double, largest, log_ratio, log_ratio_and_deviance, logarithm
from comjax.sums.stirling import stirling_remainder
from comjax.sums.terms import Terms

# Room for the largest logarithm (710) as a factor: beyond largest / _HEADROOM a series counts as overflowing.
_HEADROOM = 1024
TWO_COUNTS = 32  # the shape over the pivot from which two counts hold the mass


def pivot_of(anchor: Array) -> Array:
    return xp.maximum(anchor, 1)


class Frame(NamedTuple):
    anchor: Array
    tilt: Array
    shape: Array

    @property
    def pivot(self) -> Array:
        return pivot_of(self.anchor)

    def finite(self) -> "Frame":
        """A rate of 0 has tilt -inf. A finite stand-in gives the same terms, and no NaN in the tail bounds."""
        return self._replace(tilt=xp.maximum(self.tilt, -largest(self.tilt) / 8))

    def rise(self, low: Array) -> Array:
        """The nats by which a CMP's largest term lies above the anchor's, in a frame from `locate`."""
        is_upper = (self.anchor > low) & (self.shape > TWO_COUNTS * self.anchor)
        return xp.where(is_upper, xp.clip(-self.tilt, 0, depth(self.tilt)), 0.0)


class Statistics(NamedTuple):
    u: Array
    v: Array
    s: Array


def depth(x: Array) -> float:
    """How many nats below the anchor's term a sum may stop: rounding, and 5 more for the tail and the moments."""
    return 41.0 if is_double(x) else 21.0


def last_log_term(frame: Frame, low: Array | None) -> Array:
    """The log term at which a sum may stop. A rare count's E[T] starts at k = 2, so its depth is measured from there,
    and so is that of a steep tail's variance."""
    is_lowest = frame.anchor == (0 if low is None else low)
    return xp.where(is_lowest, 2 * xp.minimum(frame.tilt, 0), 0.0) - depth(frame.tilt)


def in_range(x: Array) -> Array:
    return x < largest(x) / _HEADROOM


def statistics(kind: Terms, anchor: Array, count: Array, u: Array) -> Statistics:
    """The statistics at `count`, whose distance `u` from the anchor is passed so that it survives rounding.

    Where v holds all of s, as for the CMP, s is given as 0.
    """
    pivot, lowest = pivot_of(anchor), (anchor == 0).astype(anchor.dtype)
    gap, zero = u - lowest, count == 0
    log, deviance = log_ratio_and_deviance(xp.maximum(count, 1), pivot, xp.where(zero, 1 - pivot, gap))
    deviance = xp.where(zero, pivot, deviance)
    s = 0.5 * log + (stirling_remainder(count) - stirling_remainder(pivot))
    # Exact zeros matter in narrow laws and rare counts, whose moments are far below the rounding of 1.
    if kind.stirling_share:
        return Statistics(u, xp.where((gap == -1) | (gap == 0), 0.0, deviance + s), 0.0)
    return Statistics(u, deviance - lowest, xp.where(u == 0, 0.0, s + lowest))


def monomial(weight: Array, at: Statistics, power: tuple[int, int, int]) -> Array:
    for statistic, exponent in zip(at, power, strict=True):
        for _ in range(exponent):
            weight = weight * statistic  # from the weight outward: a weight of 0 must win over an overflow
    return weight


def log_term(kind: Terms, frame: Frame, at: Statistics) -> Array:
    """The log of a term over the anchor's term."""
    tilt = xp.where(at.u == 0, 0.0, frame.tilt)  # a rate of 0 has tilt -inf
    log = tilt * at.u - frame.shape * at.v
    return log if kind.stirling_share else log - at.s


def retilt(tilt: Array, shape: Array, pivot: Array | None, anchor: Array) -> Array:
    """Move a tilt from `pivot` (None is 1, where the tilt is the log rate) to the frame of `anchor`."""
    return tilt - shape * (logarithm(pivot_of(anchor)) if pivot is None else log_ratio(pivot_of(anchor), pivot))


def locate(kind: Terms, tilt: Array, shape: Array, pivot: Array | None, low: Array | None, high: Array | None) -> Frame:
    """The frame of the peak, or of the nearest count to it from `low` to `high`. The peak may be infinite.

    A very narrow CMP has its mass on two adjacent counts. If its `pivot` is the upper one, the frame stays there even
    where the lower is the peak, because the tilt at the lower count is so large that rounding hides their odds.
    """
    mu = xp.exp(xp.where((shape == 0) & (tilt == 0), np.inf, tilt / xp.abs(shape)))
    mu = xp.where(tilt < 0, xp.minimum(mu, 1 - epsilon(mu)), mu)
    peak = kind.peak(mu if pivot is None else mu * pivot)
    if pivot is not None and kind.stirling_share:
        peak = xp.where((peak > 0) & (pivot - peak == 1) & (shape > TWO_COUNTS * pivot), pivot, peak)
    anchor = peak if low is None else xp.clip(peak, low, high)
    tilt = retilt(tilt, shape, pivot, anchor)
    # At the peak |tilt| <= shape / peak. Only rounding can break that, but at huge counts by many
    # standard deviations, which would put the anchor far from the mass.
    bound = xp.where((anchor == peak) & (peak > 0), shape / peak, np.inf)
    return Frame(anchor, xp.clip(tilt, -bound, bound), shape)


def reach_above(frame: Frame, drop: float) -> Array:
    """A distance above the pivot beyond which every term is at least `drop` nats below the pivot's.

    There v is at least the half deviance D, and D >= d^2 / (2 pivot + 2 d / 3) at distance d. That gives a
    quadratic. A Newton step on the convex shape * D - tilt * d tightens its root and stays above the answer.
    """
    pivot, tilt, shape = frame.pivot, frame.tilt, frame.shape
    curve, slope = shape - tilt * (2 / 3), tilt + drop / (3 * pivot)
    root = xp.hypot(slope, math.sqrt(2 * drop) * xp.sqrt(curve) / xp.sqrt(pivot))
    reach = xp.where(slope > 0, (root + slope) / curve * pivot, 2 * drop / (root - slope))
    log, deviance = log_ratio_and_deviance(pivot + reach, pivot, reach)
    step = (shape * deviance - tilt * reach - drop) / (shape * log - tilt)
    return xp.where(curve > 0, xp.where(in_range(reach) & (step < reach), reach - step, reach), np.inf)


def reach_below(frame: Frame, drop: float) -> Array:
    """The same below the pivot, from D >= d^2 / (2 pivot). The CMP's v lags D by a count, which callers add."""
    pivot, tilt, shape = frame.pivot, frame.tilt, frame.shape
    root = xp.hypot(tilt, math.sqrt(2 * drop) * xp.sqrt(shape) / xp.sqrt(pivot))
    return xp.where(tilt < 0, (root - tilt) / shape * pivot, 2 * drop / (root + tilt))


def window(frame: Frame) -> tuple[Array, Array]:
    """How many counts below and above the anchor hold the mass. The first may reach below 0, or be NaN."""
    drop = depth(frame.tilt)
    # The spare counts keep moments exact even where the anchor's term is all of the sum, to rounding.
    return xp.ceil(reach_below(frame, drop)) + 2, xp.ceil(reach_above(frame, drop)) + 3
