"""Where a series has terms that matter: a geometric scan finds its peaks, and each is then closed in on."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from comjax.arrays.either import Array, held_constant, while_loop, xp
from comjax.arrays.elementary import epsilon

Term = Callable[[Array], Array]  # from whole counts, with the rows on the last axes, to the logs of their terms
LATTICE = 64  # a window of this many counts is summed whole
MOST_PEAKS = 6
_POWERS = [*range(6), *range(7, 17), 17.5, 19, 20.5, 22, 24, 26, 28, 30, 33, 36, 40, 44, 48, 52]
_OFFSETS = np.sort(np.round([0, LATTICE - 1, *np.exp2(_POWERS)]))
_ZOOM, _MOST_ZOOMS = np.linspace(0, 1, 16), 40


class Doubt(IntEnum):
    """Why a sum cannot be vouched for."""

    NONE = 0
    ROUGH = 1
    ENDLESS = 2
    UNDEFINED = 3
    NO_TILT = 4


class Windows(NamedTuple):
    """Ranges of counts in rising order, on the first axis. One that is not used runs from inf to -inf.

    Attributes:
        top, peak: The largest log term that was seen, and its count.
    """

    firsts: Array
    lasts: Array
    top: Array
    peak: Array
    doubt: Array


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


def _hull(counts: Array, logs: Array, margin: Array, inside: Any = True) -> Windows:
    """From the last count before those within `margin` of the largest term, to the first after them."""
    logs = xp.where(inside & (logs == logs), logs, -np.inf)
    top, first, last = logs.max(0), xp.where(inside, counts, np.inf).min(0), xp.where(inside, counts, -np.inf).max(0)
    matters = (logs + margin >= top) & (logs > -np.inf)
    least, most = xp.where(matters, counts, last).min(0), xp.where(matters, counts, first).max(0)
    first = xp.where(inside & (counts < xp.minimum(least, most)), counts, first).max(0)
    last = xp.where(inside & (counts > most), counts, last).min(0)
    return Windows(first, last, top, xp.where(inside & (logs == top), counts, last).min(0), None)


def _closed_in(term: Term, window: Windows, is_open: Array, to_peak: bool) -> Windows:
    """Each step looks at evenly spaced counts, and keeps the part that matters, until that is most of it."""
    shortest = 1 if to_peak else LATTICE - 1

    def zoom(state: tuple[Any, Windows, Array]) -> tuple[Any, Windows, Array]:
        steps, old, is_open = state
        span = old.lasts - old.firsts
        counts = xp.minimum(old.firsts + xp.round(span * down_rows(_ZOOM, span)), old.lasts)
        margin = 0.0 if to_peak else depth(span) + 2 * xp.log1p(span)
        new = _hull(counts, held_constant(term(counts)), margin)
        # A peak so narrow that this look has missed it leaves the window as it was.
        is_open = is_open & (new.top > -np.inf)
        new = new._replace(top=xp.maximum(new.top, old.top), peak=xp.where(new.top >= old.top, new.peak, old.peak))
        new = new._replace(firsts=xp.minimum(new.firsts, new.peak), lasts=xp.maximum(new.lasts, new.peak))
        kept = Windows(*(xp.where(is_open, a, b) for a, b in zip(new[:4], old[:4], strict=True)), None)  # type: ignore[call-arg]
        left = kept.lasts - kept.firsts
        return steps + 1, kept, is_open & (left > shortest) & (left < 0.76 * span)

    start = np.int32(0), window, is_open & (window.lasts - window.firsts > shortest)
    return while_loop(lambda state: (state[0] < _MOST_ZOOMS) & state[2].any(), zoom, start)[1]


def find_windows(term: Term, low: Array, high: Array, to_peak: bool = False) -> Windows:
    """A window for each rise and fall that the scan shows. `low` and `high` have the shape of the rows.

    A term stands for the tail beyond it, and a slope weighs it by its count, so its margin grows as the square of its
    distance. `to_peak` leaves no margin, and so finds the largest term.
    """
    offsets = down_rows(_OFFSETS, low)
    counts = xp.minimum(low + offsets, high)
    logs, places = held_constant(term(counts)), down_rows(np.arange(len(_OFFSETS)), low)
    margin, zero = (depth(low) + 2 * np.log1p(offsets)) * (not to_peak), xp.zeros_like(logs[0])
    rises = logs[1:] > logs[:-1] + most_rounding(counts[1:], logs[1:]) + 16 * epsilon(low) * xp.abs(logs[1:])
    valleys = xp.where(rises[1:] & ~rises[:-1] & (counts[1:-1] > low), places[1:-1], np.inf)
    slots = down_rows(np.arange(MOST_PEAKS), low)

    def next_peak(state: tuple[Any, Array, Windows]) -> tuple[Any, Array, Windows]:
        slot, start, found = state
        is_open, end = start < np.inf, xp.where(valleys > start, valleys, np.inf).min(0)
        own = _hull(counts, logs, margin, (places >= xp.where(is_open, start, 0.0)) & (places <= end))
        own = _closed_in(term, own, is_open, to_peak)
        here = is_open & (slots == slot) & ((own.top > -np.inf) | (end == np.inf))
        is_higher = is_open & (own.top > found.top)
        found = found._replace(
            firsts=xp.where(here, own.firsts, found.firsts),
            lasts=xp.where(here, own.lasts, found.lasts),
            top=xp.where(is_higher, own.top, found.top),
            peak=xp.where(is_higher, own.peak, found.peak),
        )
        return slot + 1, end, found

    none = Windows(zero + (slots + np.inf), zero + (slots - np.inf), zero - np.inf, zero + low, None)
    _, left, found = while_loop(
        lambda state: (state[0] < MOST_PEAKS) & (state[1] < np.inf).any(), next_peak, (np.int32(0), zero, none)
    )
    # Far beyond the last term that matters a formula may overflow, and that does no harm.
    last = found.lasts.max(0)
    is_undefined = ((counts <= last) & ~(logs < np.inf)).any(0) | (logs == np.inf).any(0)
    is_endless = (counts[-1] < high) & (last >= counts[-1])
    doubt = xp.where(is_undefined, Doubt.UNDEFINED.value, xp.where(is_endless, Doubt.ENDLESS.value, left < np.inf))
    return found._replace(doubt=doubt.astype(np.int32))
