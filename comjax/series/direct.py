"""The method that compiles nothing: NumPy adds up every count of the window.

Rows with one anchor share their statistics, so all their moments are two matrix products and one exponential.
"""

from typing import Any

import numpy as np

from comjax.series.family import Family
from comjax.series.frame import in_range, monomial, statistics, window
from comjax.series.request import Power, Sums

# Work is counted in terms of one row. With more than this, a fit of ordinary length repays its compilation.
_MOST_WORK = 2**23
_WORK_A_COUNT, _WORK_AN_ANCHOR = 64, 4096  # for the statistics at one count, and for Python's calls


class TooMuchWork(Exception):
    """The compiled methods would be quicker."""


def sum_directly(family: Family, frame: Any, powers: tuple[Power, ...]) -> tuple[Sums, Any]:
    """Sum flat rows of float64. If any of them is invalid, diverges or overflows, all give NaN."""
    anchor, tilt, shape = frame
    back, ahead = window(frame)
    if not (in_range(anchor + ahead) & (shape >= 0)).all():
        nothing = anchor * np.nan
        return Sums(anchor, nothing, nothing, dict.fromkeys(powers, nothing)), np.zeros(len(anchor), bool)

    order = np.argsort(anchor.astype(np.uint16) if anchor.max() < 2**16 else anchor, kind="stable")  # a radix sort
    starts = np.flatnonzero(np.diff(anchor[order], prepend=-1))
    anchors, sizes = anchor[order[starts]], np.diff(starts, append=len(anchor))
    back = np.fmin(np.maximum.reduceat(back[order], starts), anchors)
    widths = back + np.maximum.reduceat(ahead[order], starts) + 1
    if widths @ (sizes + _WORK_A_COUNT) + len(anchors) * _WORK_AN_ANCHOR > _MOST_WORK:
        raise TooMuchWork

    widths = widths.astype(int)
    firsts = np.cumsum(widths) - widths
    origins, u = np.repeat(anchors, widths), np.arange(widths.sum()) - np.repeat(firsts + back, widths)
    at = statistics(family, origins, origins + u, u)
    # The anchor's own term of 1 is kept out, for the sake of log(1 + tiny).
    factors = np.array([u != 0, *(monomial(np.ones_like(u), at, power) for power in powers)])
    counts = np.stack(at, axis=1)
    parameters = np.array([tilt[order], -shape[order], np.full(len(tilt), family.share - 1)])
    totals = np.empty((len(factors), len(tilt)))
    for start, size, first, width in zip(starts, sizes, firsts, widths, strict=True):
        rows, own = slice(start, start + size), slice(first, first + width)
        logs = counts[own] @ parameters[:, rows]
        totals[:, rows] = factors[:, own] @ np.exp(logs, out=logs)

    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    rest, *parts = totals.take(places, axis=1)
    moments = {power: part / (1 + rest) for power, part in zip(powers, parts, strict=True)}
    return Sums(anchor, tilt, np.log1p(rest), moments), np.ones(len(anchor), bool)
