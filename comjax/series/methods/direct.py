"""The method that compiles nothing: NumPy adds up every count of the window.

Rows with one anchor share their statistics, so all their moments are two matrix products and one exponential.
"""

from typing import Any

import numpy as np

from comjax.series.frame import in_range, monomial, statistics, window
from comjax.series.request import Power, Sums
from comjax.series.terms import Terms

# Work is counted in terms of one row. With more than this, a fit of ordinary length repays its compilation.
_MOST_WORK = 2**23
_WORK_A_COUNT, _WORK_AN_ANCHOR = 64, 4096  # for the statistics at one count, and for Python's calls
_BLOCK = 2**15  # terms at a time: they stay in the cache, and BLAS starts no threads for them


class TooMuchWork(Exception):
    """The compiled methods would be quicker."""


def _add_up(at: np.ndarray, factors: np.ndarray, parameters: np.ndarray, totals: np.ndarray) -> None:
    """Write factors @ exp(at @ parameters) into `totals`."""
    size = max(_BLOCK // len(at), 1)
    for start in range(0, parameters.shape[1], size):
        logs = at @ parameters[:, start : start + size]
        np.matmul(factors, np.exp(logs, out=logs), out=totals[:, start : start + size])


def sum_directly(kind: Terms, frame: Any, powers: tuple[Power, ...]) -> tuple[Sums, Any]:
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

    # The windows of all anchors lie end to end.
    widths = widths.astype(int)
    firsts = np.cumsum(widths) - widths
    origins: Any = np.repeat(anchors, widths)
    u = np.arange(widths.sum()) - np.repeat(firsts + back, widths)
    at = statistics(kind, origins, origins + u, u)
    # The anchor's own term of 1 is kept out, for the sake of log(1 + tiny).
    factors = np.array([u != 0, *(monomial(np.ones_like(u), at, power) for power in powers)])
    columns = np.stack(at, axis=1)
    parameters = np.array([tilt[order], -shape[order], np.full(len(tilt), kind.stirling_share - 1)])
    totals = np.empty((len(factors), len(tilt)))
    for start, size, first, width in zip(starts, sizes, firsts, widths, strict=True):
        rows, counts = slice(start, start + size), slice(first, first + width)
        _add_up(columns[counts], factors[:, counts], parameters[:, rows], totals[:, rows])

    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    totals[1:] *= 1 / (1 + totals[0])
    rest, *moments = totals.take(places, axis=1)
    return Sums(anchor, tilt, np.log1p(rest), dict(zip(powers, moments, strict=True))), np.ones(len(anchor), bool)
