"""The line on which the laws of one shape lie, and the units in which their sums vary little along it.

A law's position is the log of its mean or its rate. Its anchor is 1 + mu, which is no whole count, and so the sums stay
smooth and small at any size of count. Rare counts need the relative accuracy that only the anchor 0 gives.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from comjax.arrays.either import Array, xp
from comjax.arrays.elementary import is_double, largest, logarithm
from comjax.sums.frame import retilt
from comjax.sums.methods.moments import at_anchor
from comjax.sums.request import Power, Request, Sums, U, degree

_RARE = math.log(0.2)  # the log odds of 1 against 0 below which counts are rare
_MOST_OUTSIDE = 6.0  # nats by which the term at a limit may lie below that at a mu beyond it
_MOST_FALL = 5.0  # nats from the term at the lower limit to the next one; the variance loses about exp of it
_REACH_A_NODE = {True: 0.135, False: 0.25}  # in shape * log mu, for float64 and float32, with a margin to the check
_NARROW_SHAPE = 7.5
_WIDEST = 8.0  # in log mu


class Point(NamedTuple):
    """A law on the line. The `variable` of interpolation is the odds if its counts are rare, and else the position."""

    position: Array
    variable: Array
    anchor: Array
    spread: Array  # the variance over the anchor, roughly
    deviation: Array


class Line(NamedTuple):
    request: Request
    shape: Array
    low: Array | None
    high: Array | None

    @property
    def powers(self) -> list[Power]:
        """The moments that are interpolated. A mean is known."""
        return [power for power in self.request.powers if not (self.request.by_mean and power == U)]

    @property
    def stretch(self) -> Any:
        """The position over log mu."""
        return 1.0 if self.request.by_mean else self.shape

    @property
    def rare_end(self) -> Any:
        """The position up to which counts are rare."""
        return _RARE if self.request.kind.stirling_share else _RARE + 1 - self.shape

    @property
    def _range(self) -> tuple[Array, Array]:
        """The positions between which a segment can hold rows.

        The anchor takes no notice of limits. So mu may lie only a few nats outside them, and they must leave the law
        room, or the moments about the anchor would cancel.
        """
        _, shape, low, high = self
        top = math.log(largest(shape)) / 4  # keeps the fourth moments finite
        if low is None or high is None:
            return -top, top * self.stretch
        outside = _MOST_OUTSIDE / (4 if degree(self.request.powers) > 3 else 1)  # higher moments cancel sooner
        below = xp.maximum(xp.sqrt(2 * outside * shape / low), outside / low)
        below = xp.minimum(below, _MOST_FALL - shape / (low + 0.5))
        least = xp.where(low > 0, xp.maximum(shape * xp.log(low) - below, self.rare_end), -top)
        above = xp.minimum(xp.sqrt(outside / (shape * high)), 0.5)
        has_room = (high - low > 3) & ((high == np.inf) | (shape * (high - low) ** 2 > 4 * high))
        return least, xp.where(has_room, shape * xp.minimum(xp.log(high) + above, top), -np.inf)

    def _is_narrow(self, anchor: Array) -> Array:
        """Whether too few counts hold the mass.

        The sums then swing with each count, so they would take many segments, and in the end their moments about the
        anchor would cancel.
        """
        mu = xp.maximum(anchor - 1, 1)
        return (anchor > 0) & (self.shape > xp.maximum(mu, _NARROW_SHAPE))

    def width(self, position: Array, nodes: int) -> Array:
        """About how far from this position so many nodes can follow the sums. Only the speed depends on it."""
        _, shape, low, high = self
        log_mu, reach = position / self.stretch, _REACH_A_NODE[is_double(position)] * nodes
        mu = xp.exp(log_mu)
        # The sums have complex poles about 2 / shape away in log mu, which fade once the variance is above 2. What is
        # left is the smoother the farther the law lies from 0.
        width = xp.where(mu > 2 * shape, reach / 1.5 * xp.maximum(shape * mu / 8, 1), reach / xp.maximum(shape, 1.5))
        for limit in (low, high) if low is not None else ():  # each has poles a few standard deviations from it
            gap = xp.log(limit) - log_mu
            width = xp.minimum(
                width, xp.maximum(xp.maximum(0.85 * gap, -6 * gap), 1.5 * reach / xp.sqrt(shape * limit))
            )
        width = xp.minimum(width, _WIDEST) * self.stretch
        # A small shape has the geometric law's pole, at the log rate 0.
        return width if self.request.by_mean else xp.maximum(width, -0.85 * position)

    def _point(self, location: Array, pivot: Array | None, position: Array, rare: Array) -> Point:
        if self.request.by_mean:
            odds, mu = location * math.exp(-_RARE), location
        else:  # the odds mean something only where counts are rare, so one exponential serves both
            odds = xp.exp(xp.where(rare, position - self.rare_end, location * (1 / self.shape)))
            mu = odds if pivot is None else odds * pivot
        anchor = xp.where(rare, 0.0, 1 + mu)
        spread = anchor / (1 + self.shape * anchor)
        return Point(position, xp.where(rare, odds, position), anchor, spread, xp.sqrt(anchor * spread))

    def of_rows(self, location: Array, pivot: Array | None) -> tuple[Point, Array | None]:
        """The points and, unless they are interpolated, the tilts. A position that no segment can hold is inf."""
        one, (least, most) = xp.ones_like(location), self._range
        if self.request.by_mean:
            log = logarithm(location)
        else:
            log = location if pivot is None else retilt(location, self.shape, pivot, one)
        position = xp.where((log > least) & (log < most) & (self.shape >= 0), log, np.inf)
        point = self._point(location, pivot, position, position <= self.rare_end)
        point = point._replace(position=xp.where(self._is_narrow(point.anchor), np.inf, position))
        return point, None if self.request.by_mean else retilt(location, self.shape, pivot, point.anchor)

    def of_nodes(self, variable: Array, rare: Array) -> tuple[Point, Array, Array | None]:
        """The nodes' points, locations and pivots. A large mu is 1 below its anchor exactly, and has no tilt."""
        position = xp.where(rare, logarithm(variable) + self.rare_end, variable)
        location = xp.exp(position) if self.request.by_mean else position
        point = self._point(location, None, position, rare)
        if self.request.by_mean:
            return point, xp.where(point.anchor > 2, point.anchor - 1, location), None
        return point, xp.where(point.anchor > 2, 0.0, location), xp.maximum(point.anchor - 1, 1)

    def _units(self, point: Point) -> list[Array]:
        """The natural size of the tilt of a mean, of the log total and of each moment."""
        (_, odds, anchor, spread, deviation), share = point, self.request.kind.stirling_share
        rare = anchor == 0
        # A rare count's moments start with the term at 1, or at 2 where they hold the CMP's v.
        sizes = [
            xp.where(rare, odds * odds if j and share else odds, deviation**i * spread**j) for i, j, _ in self.powers
        ]
        return [*[xp.where(rare, 1.0, 1 / deviation)] * self.request.by_mean, xp.where(rare, odds, 1.0), *sizes]

    def to_values(self, point: Point, sums: Sums) -> list[Array]:
        """What is interpolated, from sums in any frame with the moments that `powers_below` names."""
        sums = at_anchor(self.request.kind, sums, self.shape, point.anchor, self.request.powers)
        tilt = [sums.tilt - xp.where(point.anchor == 0, point.position, 0.0)] * self.request.by_mean
        values = [*tilt, sums.log_total, *(sums.moments[power] for power in self.powers)]
        return [value / unit for value, unit in zip(values, self._units(point), strict=True)]

    def from_values(
        self, point: Point, values: list[Array], location: Array, tilt: Array | None, holds: Array, otherwise: Sums
    ) -> Sums:
        results = [value * unit for value, unit in zip(values, self._units(point), strict=True)]
        if self.request.by_mean:
            tilt = results.pop(0) + xp.where(point.anchor == 0, point.position, 0.0)
        moments = {U: location - point.anchor} | dict(zip(self.powers, results[1:], strict=True))
        sums = Sums(point.anchor, tilt, results[0], {power: moments[power] for power in self.request.powers})
        return jax.tree.map(partial(xp.where, holds), sums, otherwise)
