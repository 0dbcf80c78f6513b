"""The fixed nodes at which the table method takes its terms.

The terms are a smooth function of k, so beyond the first few the sum needs no node at every count. The stretched grid
is the trapezoid rule in j for k = j + exp(a + d j - b exp(-j / c)). The second part starts far below rounding, so the
first nodes are the counts themselves, and in the end it spaces the nodes by 7% of k. That resolves every law whose
shape, mode and their product (the sharpness) are within the bounds below. 48 nodes stand for 80 counts, and 88 for
1,012.
"""

from decimal import Decimal
from functools import cache
from typing import NamedTuple

import numpy as np

from comjax.series.stirling import exact_parts

MOST_SHAPE, MOST_SHARPNESS, _MOST_MODE = 8.0, 100.0, 128
# a, d, b and c, from a search for the longest reach at which the rule's error stays below a rounding of the sum.
_STRETCH = 0.15, 0.0768, 85.0, 8.08
_WHOLE = 4  # the nodes that are counts of weight 1, to 1e-19


class Grid(NamedTuple):
    """The first `whole` nodes are the counts from 0. A sum takes as many nodes as one of the `sizes`."""

    counts: np.ndarray
    statistic: np.ndarray  # T(k)
    stirling: np.ndarray  # S(k)
    weights: np.ndarray  # the rule's, times exp(C(k))
    whole: int
    sizes: tuple[int, ...]
    most_anchor: int


def _grid(
    share: int, counts: np.ndarray, weights: np.ndarray, whole: int, sizes: tuple[int, ...], most_anchor: int
) -> Grid:
    parts = [exact_parts(k) for k in counts.tolist()]
    columns = [(lead + share * rest, rest, Decimal.exp((share - 1) * rest)) for lead, rest in parts]
    statistic, stirling, factor = np.array(columns, float).T
    return Grid(counts, statistic, stirling, weights * factor, whole, sizes, most_anchor)


@cache
def every_count(share: int) -> Grid:
    """For a sum with limits, where the terms end abruptly."""
    sizes = 32, 64, 128, 256
    return _grid(share, np.arange(sizes[-1], dtype=float), np.ones(sizes[-1]), sizes[-1], sizes, sizes[-1] - 1)


@cache
def stretched(share: int) -> Grid:
    sizes, (a, d, b, c) = (32, 48, 56, 88), map(Decimal, _STRETCH)
    counts, weights = [], []
    for j in range(sizes[-1]):
        delay = b * (-j / c).exp()
        excess = (a + d * j - delay).exp()
        counts.append(j + excess * (j >= _WHOLE))
        weights.append(1 + excess * (d + delay / c))
    return _grid(share, np.array(counts, float), np.array(weights, float), _WHOLE, sizes, _MOST_MODE)
