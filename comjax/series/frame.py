"""The terms of a series, measured from a count near the largest one.

At large counts log_rate * k and shape * T(k) are huge and nearly cancel. So fix an `anchor` count, let the
`pivot` be the anchor or 1 if that is larger, and use the statistics

    u = k - anchor,    v = T(k) - T(anchor) - u log(pivot),    s = S(k) - S(anchor).

The log of a term over the anchor's term is tilt * u - shape * v + (share - 1) * s, with
tilt = log_rate - shape * log(pivot), and no part of it is larger than the result. Any anchor describes the
same law, so derivatives of every order hold the anchor constant.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from comjax.series.elementary import (
    epsilon,
    is_double,
    largest,
    log_ratio,
    log_ratio_and_deviance,
    stirling_remainder,
    stored,
)
from comjax.series.family import Family

# Room for the largest logarithm (710) as a factor: beyond largest / _HEADROOM a series counts as overflowing.
_HEADROOM = 1024


class Frame(NamedTuple):
    anchor: Array
    tilt: Array
    shape: Array

    @property
    def pivot(self) -> Array:
        return jnp.maximum(self.anchor, 1)

    def finite(self) -> "Frame":
        """A rate of 0 has tilt -inf. A finite stand-in gives the same terms, and no NaN in the tail bounds."""
        return self._replace(tilt=jnp.maximum(self.tilt, -largest(self.tilt) / 8))


class Statistics(NamedTuple):
    u: Array
    v: Array
    s: Array


def depth(x: Array) -> float:
    """How many nats below the anchor's term a sum may stop: rounding, and 5 more for the tail and the moments."""
    return 41.0 if is_double(x) else 21.0


def in_range(x: Array) -> Array:
    return x < largest(x) / _HEADROOM


def statistics(family: Family, anchor: Array, count: Array, u: Array, at_pivot: Array | None = None) -> Statistics:
    """The statistics at `count`, whose distance `u` from the anchor is passed so that it survives rounding.

    A loop passes `at_pivot`, Stirling's remainder at the pivot, to keep it out of its body.
    """
    pivot, lowest = jnp.maximum(anchor, 1), (anchor == 0).astype(anchor.dtype)
    gap, zero = u - lowest, count == 0
    log, deviance = log_ratio_and_deviance(jnp.maximum(count, 1), pivot, jnp.where(zero, 1 - pivot, gap))
    deviance = jnp.where(zero, pivot, deviance)
    s = 0.5 * log + (stirling_remainder(count) - (stirling_remainder(pivot) if at_pivot is None else at_pivot))
    # Exact zeros matter in narrow laws and rare counts, whose moments are far below the rounding of 1.
    v = jnp.where(gap == -1, 0.0, deviance + s) if family.share else deviance - lowest
    return Statistics(u, stored(v), jnp.where(u == 0, 0.0, s + lowest))


def log_term(family: Family, frame: Frame, at: Statistics) -> Array:
    """The log of a term over the anchor's term."""
    log = jnp.where(at.u == 0, 0.0, frame.tilt) * at.u - frame.shape * at.v  # a rate of 0 has tilt -inf
    return log if family.share else log - at.s


def retilt(tilt: Array, shape: Array, pivot: Array | None, anchor: Array) -> Array:
    """Move a tilt from `pivot` (None is 1, where the tilt is the log rate) to the frame of `anchor`."""
    return tilt - shape * log_ratio(jnp.maximum(anchor, 1), jnp.ones_like(anchor) if pivot is None else pivot)


def locate(
    family: Family, tilt: Array, shape: Array, pivot: Array | None, low: Array | None, high: Array | None
) -> Frame:
    """The frame of the peak, or of the nearest count to it from `low` to `high`. The peak may be infinite."""
    mu = jnp.exp(jnp.where((shape == 0) & (tilt == 0), jnp.inf, tilt / jnp.abs(shape)))
    mu = jnp.where(tilt < 0, jnp.minimum(mu, 1 - epsilon(mu)), mu)
    peak = family.peak(mu if pivot is None else mu * pivot)
    anchor = peak if low is None else jnp.clip(peak, low, high)
    tilt = retilt(tilt, shape, pivot, anchor)
    # At the peak |tilt| <= shape / peak. Only rounding can break that, but at huge counts by many
    # standard deviations, which would put the anchor far from the mass.
    bound = jnp.where((anchor == peak) & (peak > 0), shape / peak, jnp.inf)
    return Frame(anchor, jnp.clip(tilt, -bound, bound), shape)


def reach_above(frame: Frame, drop: float) -> Array:
    """A distance above the pivot beyond which every term is at least `drop` nats below the pivot's.

    There v is at least the half deviance D, and D >= d^2 / (2 pivot + 2 d / 3) at distance d. That gives a
    quadratic. A Newton step on the convex shape * D - tilt * d tightens its root and stays above the answer.
    """
    pivot, tilt, shape = frame.pivot, frame.tilt, frame.shape
    curve, slope = shape - tilt * (2 / 3), tilt + drop / (3 * pivot)
    root = jnp.hypot(slope, jnp.sqrt(2 * drop) * jnp.sqrt(curve) / jnp.sqrt(pivot))
    reach = jnp.where(slope > 0, (root + slope) / curve * pivot, 2 * drop / (root - slope))
    log, deviance = log_ratio_and_deviance(pivot + reach, pivot, reach)
    step = (shape * deviance - tilt * reach - drop) / (shape * log - tilt)
    return jnp.where(curve > 0, jnp.where(in_range(reach) & (step < reach), reach - step, reach), jnp.inf)


def reach_below(frame: Frame, drop: float) -> Array:
    """The same below the pivot, from D >= d^2 / (2 pivot). The CMP's v lags D by a count, which callers add."""
    pivot, tilt, shape = frame.pivot, frame.tilt, frame.shape
    root = jnp.hypot(tilt, jnp.sqrt(2 * drop) * jnp.sqrt(shape) / jnp.sqrt(pivot))
    return jnp.where(tilt < 0, (root - tilt) / shape * pivot, 2 * drop / (root + tilt))
