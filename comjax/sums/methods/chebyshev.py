"""Piecewise Chebyshev interpolation, for many rows with one shape.

Formula. At a fixed shape the sums are analytic functions of the log location, which is a row's position on a line; see
`line.py`. A sweep crosses the rows' range from below, a segment at a time. The other methods sum the series at a
segment's 32 to 80 Chebyshev nodes, and each row's sums are read from the interpolating polynomial.

Region. Any laws of one shape, and one pair of limits if any, but for those on a few counts, whose sums swing with each.
One segment is usual, and rare counts have segments of their own.

Error. The coefficients of an analytic function fall geometrically, so the error is about the first one left out. A
segment is kept only if its last four are down at rounding. Otherwise it is halved, and in the end left to the others.
"""

from dataclasses import replace
from functools import cache, reduce
from operator import add, mul
from typing import NamedTuple

import numpy as np

from comjax.arrays.either import Array, combinations, only_if, product, xp
from comjax.arrays.elementary import epsilon, is_double
from comjax.sums.methods.line import Line, Point
from comjax.sums.methods.moments import powers_below
from comjax.sums.request import Request, Rows, Sums, degree

_INNER = 8  # the basis is T_i(t) T_j(T_8(t)) for i < 8: short sums side by side, where Clenshaw's is one long chain
_MANY_ROWS = 8192  # from here on more nodes pay, since they save a second segment
_MOST_TRIES = 24  # of the sweep; with as many segments, the general method would be no slower
_TOLERANCE = 24  # the last coefficients, in roundings; the error is the next, far smaller ones
_ROUNDING_AN_ORDER = 8  # how much more of it the stretched rule leaves in a moment of one order more; others, half
_LEAST_DAMPING = 1 / 16


@cache
def _chebyshev(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [-1, 1], and the matrix from values there to the coefficients of the basis, the last four of the
    Chebyshev series, and the two end values. It takes all values but the last as differences from that one."""
    odd = 2 * np.arange(size) + 1
    series = np.cos(np.pi * (odd[:, None] * np.arange(size) % (4 * size)) / (2 * size)) * (2 / size)
    series[:, 0] /= 2
    basis = series.copy()
    for n in range(size - 1, _INNER, -1):  # from the top down, by T_(m + i) = 2 T_m T_i - T_(m - i)
        if i := n % _INNER:
            basis[:, n - 2 * i] -= basis[:, n]
            basis[:, n] *= 2
    matrix = np.hstack([basis, series[:, -4:], np.eye(size)[:, [0, -1]]])
    matrix[-1] = np.isin(np.arange(size + 6), [0, size + 4, size + 5])  # what the matrix makes of a constant
    return np.cos(np.pi * odd / (2 * size)), matrix


def _polynomials(t: Array, count: int) -> list[Array]:
    values = [xp.ones_like(t), t]
    while len(values) < count:
        values.append((t + t) * values[-1] - values[-2])
    return values


def _series(coefficients: Array, t: Array) -> Array:
    """A row of values at t for each row of coefficients."""
    *inner, outer = _polynomials(t, _INNER + 1)
    blocks = combinations(coefficients, inner)
    return reduce(add, map(mul, _polynomials(outer, len(blocks)), blocks))


class Segment(NamedTuple):
    """The middle and the radius are in the variable of interpolation, and the top is a position."""

    middle: Array
    radius: Array
    scale: Array  # one over the radius
    top: Array
    rare: Array


def _segment(line: Line, low: Array, highest: Array, damping: Array, nodes: int) -> Segment:
    """The segment that starts at the position `low`."""
    rare, width = low <= line.rare_end, line.width(low, nodes)
    top = xp.clip(xp.where(rare, line.rare_end + 1 - 1 / damping, low + width * damping), low, highest)
    first, last = (xp.where(rare, xp.exp(end - line.rare_end), end) for end in (low, top))
    middle = (first + last) / 2
    radius = xp.maximum((last - first) / 2, 64 * epsilon(low) * xp.where(rare, middle, xp.abs(middle) + 1))
    return Segment(middle, radius, 1 / radius, top, rare)


class Sweep(NamedTuple):
    """The rows up to the position `reached` have their `values`."""

    tries: Array
    reached: Array
    damping: Array  # the share of the usual width that the next segment takes
    values: Array


class Plan(NamedTuple):
    """The next segment, if the sweep `goes_on`, and its nodes as points and as rows to sum."""

    goes_on: Array
    segment: Segment
    points: Point
    nodes: Rows


class Interpolation:
    """The steps of the method, for flat rows with a scalar shape, and scalar limits if any."""

    def __init__(self, request: Request, rows: Rows) -> None:
        self.request, self.rows = request, rows
        self._line = Line(request, rows.shape, rows.low, rows.high)
        self._points, self._tilt = self._line.of_rows(rows.location, rows.pivot)
        self._position = position = self._points.position
        self._highest_held, self._highest = xp.where(position < np.inf, position, -np.inf).max(), position.max()

    @property
    def _usual_size(self) -> int:
        location = self.rows.location
        return _INNER * ((6 if location.size < _MANY_ROWS else 8) if is_double(location) else 4)

    @property
    def size(self) -> int:
        """The nodes of a segment. A sum with limits has complex zeros nearer by, and needs more for the same width."""
        return self._usual_size + (0 if self.rows.low is None else 2 * _INNER)

    @property
    def node_request(self) -> Request:
        return replace(self.request, powers=tuple(powers_below(self.request.powers)[1:]))

    def start(self) -> Sweep:
        zero, outputs = xp.zeros_like(self._highest), self.request.by_mean + 1 + len(self._line.powers)
        return Sweep(zero, zero - np.inf, zero + 1, xp.zeros_like(zero, shape=(outputs, self._position.size)))

    def plan(self, sweep: Sweep) -> Plan:
        """Fewer rows than nodes are left to the other methods."""
        position = self._position
        left = position > sweep.reached
        lowest, ahead = xp.where(left, position, np.inf).min(), (left & (position < np.inf)).sum(dtype=np.int32)
        tries = min(_MOST_TRIES, max(self._position.size // (2 * self.size), 3))
        goes_on = (ahead > self.size) & (sweep.tries < tries) & (sweep.damping > _LEAST_DAMPING)
        segment = _segment(self._line, lowest, self._highest_held, sweep.damping, self._usual_size)
        variable = segment.middle + segment.radius * _chebyshev(self.size)[0].astype(lowest.dtype)
        points, location, pivot = self._line.of_nodes(variable, segment.rare)
        return Plan(goes_on, segment, points, self.rows._replace(location=location, pivot=pivot))

    def _fit(self, plan: Plan, sums: Sums) -> tuple[Array, Array]:
        """A segment's coefficients from the sums of its nodes, and whether they pass the check."""
        powers, is_last = self._line.powers, np.arange(self.size) == self.size - 1
        # As differences, so that the rounding of the product scales with the variation.
        values = xp.stack([xp.where(is_last, x, x - x[-1]) for x in self._line.to_values(plan.points, sums)])
        fitted = product(values, _chebyshev(self.size)[1].astype(values.dtype))
        coefficients, tail, ends = fitted[:, :-6], fitted[:, -6:-2], fitted[:, -2:]

        # An even moment, and anything of a rare count's but its tilt, is held to its own size. The rest pass through 0.
        is_tilt = np.arange(len(values)) < self.request.by_mean
        is_even = np.r_[[False] * (1 + self.request.by_mean), [not any(n % 2 for n in p) for p in powers]] > 0
        sizes = xp.abs(ends)
        least, most = xp.minimum(sizes[:, :1], sizes[:, 1:]), xp.maximum(sizes[:, :1], sizes[:, 1:])
        least = xp.where(((is_even | plan.segment.rare) & ~is_tilt)[:, None], least, xp.maximum(least, 1))
        errors = xp.maximum(xp.abs(tail), most * epsilon(most))
        orders = np.r_[[0] * (1 + self.request.by_mean), [sum(power) for power in powers]][:, None]
        growth = _ROUNDING_AN_ORDER // (1 if degree(self.request.powers) <= 3 else 2)
        tolerance = epsilon(values) * _TOLERANCE * growth**orders
        return coefficients, plan.goes_on & (errors <= tolerance.astype(values.dtype) * least).all()

    def absorb(self, sweep: Sweep, plan: Plan, sums: Sums) -> Sweep:
        """Give the segment's rows their values if it passes the check, and else try half of it."""
        (coefficients, good), (middle, _, scale, top, _) = self._fit(plan, sums), plan.segment
        reached = xp.where(good, top, sweep.reached)
        damping = xp.where(good, xp.minimum(sweep.damping * 1.25, 1), sweep.damping / 2)

        def filled() -> Array:
            series = _series(coefficients, (self._points.variable - middle) * scale)
            return xp.where(self.covers(sweep), sweep.values, series)

        return Sweep(sweep.tries + 1, reached, damping, only_if(good, filled, sweep.values))

    def covers(self, sweep: Sweep) -> Array:
        return self._position <= sweep.reached

    def covers_all(self, sweep: Sweep) -> Array:
        return self._highest <= sweep.reached

    def evaluate(self, sweep: Sweep, otherwise: Sums) -> Sums:
        """The sums of the rows that the sweep covers, and for the others those given."""
        location, covered = self.rows.location, self.covers(sweep)
        return self._line.from_values(self._points, list(sweep.values), location, self._tilt, covered, otherwise)
