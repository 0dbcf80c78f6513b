"""Where a series has terms that matter: a scan finds the range that holds all its peaks, and then closes in on it."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from comjax.arrays.either import Array, held_constant, most_of, on_host, only_if, repeat, while_loop, xp
from comjax.arrays.elementary import epsilon

Term = Callable[[Array], Array]  # from whole counts, with the rows on the last axes, to the logs of their terms
LATTICE = 64  # a window of this many counts is summed whole
# The longest range that is added count by count: of our own terms, which are smooth, of a user's, and of a table.
SMOOTH, UNKNOWN, TABLE = 0.0, 4096.0, np.inf
# Up to 100,000 no Poisson is more than five standard deviations from one of these. They keep to no residue.
_NEAR = [
    *range(6),
    7,
    10,
    14,
    19,
    27,
    37,
    49,
    LATTICE - 1,
    88,
    121,
    166,
    227,
    310,
    423,
    *(5.03 * np.arange(5, 64)) ** 2,
]
_OFFSETS = np.round([*_NEAR, *np.exp2(np.arange(17.1, 30, 0.65)), *np.exp2([31, 33, 35, 38, 41, 44, 46, 48, 50, 52])])
_NOISY = int(np.searchsorted(_OFFSETS, 2.0**44))  # beyond it a difference of log gamma functions has no digits
_RUN = 64  # counts that stand for one node, where the terms are jagged
_ZOOM, _MOST_ZOOMS = np.linspace(0, 1, 16), 40
_UNRESOLVED = 3.0  # how far above two nodes the log terms between them may be taken to lie
_MOST_LEFT = 1e-12  # of a sum, beyond the last count


class Doubt(IntEnum):
    """Why a sum cannot be vouched for."""

    NONE = 0
    ROUGH = 1
    ENDLESS = 2
    UNDEFINED = 3
    NO_TILT = 4
    NO_DIGITS = 5


class Window(NamedTuple):
    """
    Attributes:
        top, peak: The largest log term that was seen, and a count near it.
        takes_all: Whether no count may stand for another.
    """

    first: Array
    last: Array
    top: Array
    peak: Array
    takes_all: Any = None
    doubt: Any = None


def down_rows(values: np.ndarray, like: Array) -> np.ndarray:
    """A vector along a new first axis, in the type of the rows."""
    return values.astype(like.dtype).reshape(-1, *[1] * like.ndim)


def depth(like: Array) -> float:
    """How far below the largest log term another is lost in rounding."""
    return 4 - float(np.log(epsilon(like)))


def most_rounding(counts: Array, logs: Array) -> Array:
    """The most by which a log term may be off. Its parts are often as large as k log k, though their sum is small."""
    size = 1 + xp.where(xp.isfinite(logs), xp.abs(logs), 0.0) + 80 * xp.abs(counts)
    return xp.minimum(16 * epsilon(logs) * size, 0.01)


def highest(counts: Array, logs: Array) -> tuple[Array, Array]:
    """The largest log term, and the first count that has it."""
    place = logs.argmax(0)[None]
    return xp.take_along_axis(logs, place, 0)[0], xp.take_along_axis(counts + xp.zeros_like(logs), place, 0)[0]


def _padded(x: Array, value: Any) -> Array:
    return xp.pad(x, [(1, 1), *[(0, 0)] * (x.ndim - 1)], constant_values=value)


def hidden(counts: Array, logs: Array) -> Array:
    """For each gap between the counts, how high a peak may be that lies unseen in it, or -inf.

    The logs of a peak are concave, so they lie below the line through two nodes on its flank. Where the nodes
    themselves are concave and keep their direction, there is no other peak near enough to have touched them.
    """
    gaps, rises = counts[1:] - counts[:-1], logs[1:] - logs[:-1]
    slopes = xp.where(xp.isfinite(rises) & (gaps > 0), rises / xp.maximum(gaps, 1), 0.0)
    turns = _padded((slopes[1:] > slopes[:-1]) | ((slopes[:-1] >= 0) & (slopes[1:] <= 0)), False)
    around = _padded(slopes, 0)
    reach = xp.maximum(logs[:-1] + around[:-2] * gaps, logs[1:] - around[2:] * gaps)
    is_open = (turns[:-1] | turns[1:]) & (gaps > 1) & (reach > xp.maximum(logs[:-1], logs[1:]) + _UNRESOLVED)
    return xp.where(is_open, reach, -np.inf)


def _hull(counts: Array, logs: Array, margin: Array) -> Window:
    """All the gaps that may hold a term within `margin` of the largest. A peak that is not resolved may have another
    beside it, and so keeps the next gaps too."""
    logs = xp.where(logs == logs, logs, -np.inf)
    (top, peak), unseen = highest(counts, logs), _padded(hidden(counts, logs), -np.inf)
    ceilings = xp.maximum(
        xp.maximum(logs[:-1], logs[1:]), xp.maximum(unseen[1:-1], xp.maximum(unseen[:-2], unseen[2:]))
    )
    matters = (ceilings + margin >= top) & (ceilings > -np.inf)
    return Window(xp.where(matters, counts[:-1], peak).min(0), xp.where(matters, counts[1:], peak).max(0), top, peak)


def _closed_in(look: Term, window: Window, is_open: Array, powers: int) -> Window:
    """Each step looks at evenly spaced counts, and keeps the part that matters, until that is most of it."""

    def zoom(state: tuple[Any, Window, Array]) -> tuple[Any, Window, Array]:
        steps, old, is_open = state
        span = old.last - old.first
        counts = xp.minimum(old.first + xp.round(span * down_rows(_ZOOM, span)), old.last)
        new = _hull(counts, look(counts), depth(span) + powers * xp.log1p(span))
        # A peak so narrow that this look has missed it leaves the window as it was.
        is_open = is_open & (new.top > -np.inf)
        peak = xp.where(new.top >= old.top, new.peak, old.peak)
        new = Window(xp.minimum(new.first, peak), xp.maximum(new.last, peak), xp.maximum(new.top, old.top), peak)
        kept = Window(*(xp.where(is_open, a, b) for a, b in zip(new[:4], old[:4], strict=True)))
        left = kept.last - kept.first
        return steps + 1, kept, is_open & (left >= LATTICE) & (left < 0.76 * span)

    start = np.int32(0), window, is_open & (window.last - window.first >= LATTICE)
    return while_loop(lambda state: (state[0] < _MOST_ZOOMS) & state[2].any(), zoom, start)[1]


def _is_jagged(counts: Array, logs: Array) -> Array:
    """Whether the terms may have a period, so that a node says nothing of its neighbours."""
    counts, logs = counts[: len(_NEAR)], logs[: len(_NEAR)]
    rises = logs[1:] > logs[:-1] + most_rounding(counts[1:], logs[1:]) + 16 * epsilon(logs) * xp.abs(logs[1:])
    seen = (logs > -np.inf).sum(0)
    starts = ((logs[1:] > -np.inf) & (logs[:-1] == -np.inf)).sum(0) + (logs[0] > -np.inf)
    return ((rises[1:] & ~rises[:-1]).sum(0) > 2) | (starts > 1) | (seen < 2)


def _without_noise(offsets: np.ndarray, logs: Array, has_fallen: Array) -> Array:
    """A tail that is spent, and then rises by no more than rounding explains, is taken to have ended."""
    far, last = logs[_NOISY + 1 :], logs[_NOISY]
    is_noise = has_fallen & (far >= logs[_NOISY:-1]).any(0) & (far <= last + 1e-12 * offsets[_NOISY + 1 :]).all(0)
    return xp.concatenate([logs[: _NOISY + 1], xp.where(is_noise, np.nan, far)])


def find_window(term: Term, low: Array, high: Array, every: float = SMOOTH, order: int = 0) -> Window:
    """`low` and `high` have the shape of the rows. The sum is to be of the terms times a power of the count, up to
    `order`.

    A term stands for the tail beyond it, and a slope weighs it by its count, so its margin grows as a power of its
    distance, and at least as the square.
    """
    used = np.searchsorted(_OFFSETS, np.max(high - low, initial=0)) + 2 if on_host(low, high) else None
    offsets, powers = down_rows(_OFFSETS[:used], low), max(order, 1) + 1
    counts = xp.minimum(low + offsets, high)
    plain = logs = held_constant(term(counts))
    is_short = high - low < every
    is_jagged = is_short & False if every == SMOOTH else _is_jagged(counts, logs) & ~is_short

    def look(counts: Array) -> Array:
        """In a jagged row, the largest of a run of terms."""
        if every == SMOOTH:
            return held_constant(term(counts))

        def larger(step: Any, best: Array) -> Array:
            return xp.maximum(
                best, held_constant(term(xp.minimum(counts + (step * is_jagged).astype(low.dtype), high)))
            )

        return repeat(1 + (_RUN - 1) * most_of(is_jagged), larger, xp.full_like(counts, -np.inf))

    if every != SMOOTH:
        logs = only_if(most_of(is_jagged) > 0, lambda: look(counts), plain)
    hefts = xp.where(logs == logs, logs + (order + 1) * np.log1p(offsets), -np.inf)
    spent = hefts[: _NOISY + 1].max(0) + float(np.log(max(_MOST_LEFT, epsilon(low))))
    if len(offsets) > _NOISY + 1:
        logs = _without_noise(offsets, logs, (hefts[_NOISY] < spent) & (counts[_NOISY] < high))
    window = _hull(counts, logs, depth(low) + powers * np.log1p(offsets[1:]))
    # Far beyond the last term that matters a formula may overflow, and that does no harm.
    is_undefined = ((counts <= xp.minimum(window.last, low + 2.0**44)) & ~(logs < np.inf)).any(0) | (
        logs == np.inf
    ).any(0)
    is_endless = (counts[-1] < high) & (logs[-1] > -np.inf) & (hefts[-1] > spent) & (window.last >= counts[-1])
    is_endless = is_endless & ((hefts[-1] > hefts.max(0) + float(np.log(_MOST_LEFT))) | (hefts[-1] >= hefts[-2]))
    last = xp.minimum(window.last, xp.where(logs == logs, counts, window.peak).max(0))
    # A closer look has fewer counts, and could lose one of several peaks. Panels pass over the gaps between them.
    rises = logs[1:] > logs[:-1]
    has_valley = (rises[1:] & ~rises[:-1] & (counts[1:-1] > window.first) & (counts[1:-1] < last)).any(0)
    window = _closed_in(look, window._replace(last=last), ~is_short & ~is_endless & ~has_valley, powers)
    has_period = ((plain == -np.inf) & (logs > -np.inf) & (counts > low + _RUN)).sum(0) > 1
    first, last = xp.where(is_short, low, window.first), xp.where(is_short, high, window.last)
    last = xp.where(is_jagged, xp.minimum(last + _RUN, high), last)
    doubt = xp.where(is_undefined, Doubt.UNDEFINED.value, xp.where(is_endless, Doubt.ENDLESS.value, 0))
    takes_all = is_short | has_period | (is_jagged & (last - first < UNKNOWN))
    return Window(first, last, window.top, window.peak, takes_all, doubt.astype(np.int32))


def nearest_peak(term: Term, peak: Array, reach: Array, low: Array, high: Array) -> Array:
    """The count of the largest term, from one that is within `reach` of it, and higher than any other peak."""

    def zoom(state: tuple[Array, Array]) -> tuple[Array, Array]:
        counts = xp.clip(state[0] + xp.round(state[1] * down_rows(np.linspace(-1, 1, 17), low)), low, high)
        return highest(counts, held_constant(term(counts)))[1], xp.where(state[1] > 8, xp.ceil(state[1] / 8), 0.0)

    return while_loop(lambda state: (state[1] > 0).any(), zoom, (peak, xp.where(reach < np.inf, reach, 0.0)))[0]
