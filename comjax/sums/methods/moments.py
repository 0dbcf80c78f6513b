"""Move moments from one origin or tilt to another."""

import itertools
import math
from collections.abc import Iterable
from functools import cache

from comjax.arrays.either import Array, xp
from comjax.arrays.elementary import horner, log_one_plus, log_ratio
from comjax.sums.frame import Frame, log_term, pivot_of, statistics
from comjax.sums.request import ONE, Power, Sums, times
from comjax.sums.terms import Terms


def powers_below(powers: tuple[Power, ...]) -> list[Power]:
    """The moments of k, T and S from which those of u, v and s follow. v brings powers of k with it."""
    boxes = (itertools.product(range(i + j + 1), range(j + 1), range(n + 1)) for i, j, n in powers)
    needed = {(a, b, c) for box, (i, j, _) in zip(boxes, powers, strict=True) for a, b, c in box if a + b <= i + j}
    return sorted(needed | {ONE})


def powers_above(powers: Iterable[Power], order: int) -> list[Power]:
    """The sums from which `retilted` follows these."""
    return sorted({(i + more, j, n) for i, j, n in powers for more in range(order + 1)})


def retilted(totals: dict[Power, Array], power: Power, step: Array, order: int) -> Array:
    """The sum for `power` when the tilt is `step` higher, by its Taylor series."""
    return horner([totals[p] * (1 / math.factorial(n)) for n, p in enumerate(powers_above([power], order))], step)


def shares(totals: dict[Power, Array], is_apart: Array, rise: Array | None, order: int) -> tuple[Array, Array]:
    """The log of the total over the anchor's term, and one over the total.

    Where the anchor's term `is_apart`, the totals lack it. `rise` is how far `retilted` has moved its log.
    """
    rest, own = totals[ONE], xp.where(is_apart, xp.ones_like(totals[ONE]), 0.0)
    if rise is None:
        return log_one_plus(rest + (own - 1)), 1 / (own + rest)
    own = own * horner([1 / math.factorial(n) for n in range(order + 1)], rise)
    return log_one_plus(rest + (own - 1)) - rise, 1 / (own + rest)


def centred(
    raw: dict[Power, Array], powers: tuple[Power, ...], origin: list[Array], slope: Array
) -> dict[Power, Array]:
    """Moments of (k, T, S) - origin, with slope * u then taken from the second, one factor at a time."""
    units: list[Power] = [(1, 0, 0), (0, 1, 0), (0, 0, 1)]

    @cache
    def mixed(centred: Power, plain: Power) -> Array:
        if centred == ONE:
            return raw[plain]
        axis = next(axis for axis in (1, 2, 0) if centred[axis])
        fewer = (centred[0] - (axis == 0), centred[1] - (axis == 1), centred[2] - (axis == 2))
        moment = mixed(fewer, times(plain, units[axis])) - origin[axis] * mixed(fewer, plain)
        return moment - slope * mixed(times(fewer, units[0]), plain) if axis == 1 else moment

    return {power: mixed(power, ONE) for power in powers}


def at_anchor(kind: Terms, sums: Sums, shape: Array, anchor: Array, powers: tuple[Power, ...]) -> Sums:
    """The same sums in the frame of a nearby anchor. `sums` has the moments that `powers_below` names."""
    slope = log_ratio(pivot_of(anchor), pivot_of(sums.anchor))
    frame = Frame(anchor, sums.tilt - shape * slope, shape)
    u, v, s = old = statistics(kind, anchor, sums.anchor, sums.anchor - anchor)
    moments = centred({ONE: 1.0} | sums.moments, powers, [-u, -v - slope * u, -s], slope)
    return Sums(anchor, frame.tilt, sums.log_total + log_term(kind, frame, old), moments)
