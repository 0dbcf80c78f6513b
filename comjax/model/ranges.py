"""The log chance of a range of counts under a family's law, with its derivatives in the linear predictors.

Each family can sum any range. Most ranges in data are cheaper than that: a single count, a few small counts, or all but
a few small counts. In NumPy those rows are picked out, and their few masses added up.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from comjax.arrays.either import on_host, once_if_shared
from comjax.model.families.family import Derivatives, Family, RowLaws

_FEW_COUNTS = 48
_LEAST_REST = 1e-4  # a chance taken as 1 less the others loses up to four digits
_CELLS_A_CALL = 2**15
_FEW_ROWS = 512  # cost less to sum than a call does to make
_Method = Callable[[RowLaws, np.ndarray, np.ndarray], Derivatives]


def _added_up(laws: RowLaws, first: np.ndarray, last: np.ndarray) -> Derivatives:
    """A range with no upper end is 1 less the counts below it. The value is NaN where too few digits would be left."""
    is_rest = last == np.inf
    low, high = np.where(is_rest, 0, first), np.where(is_rest, first - 1, last)
    counts = np.arange(low.min(), max(high.max(), low.min()) + 1)[:, None]
    totals: list[Any] = [0.0, 0.0, 0.0]
    for some in np.array_split(counts, min(-(-counts.size * len(low) // _CELLS_A_CALL), len(counts))):
        value, slope, curve = laws.at(some)
        mass = np.where((some >= low) & (some <= high), np.exp(value), 0.0)
        terms = mass, mass * slope, mass * (curve + slope * slope[:, None])
        totals = [total + x.sum(-2) for total, x in zip(totals, terms, strict=True)]
    mass, slope, curve = totals
    chance = np.where(is_rest, 1 - mass, mass)
    share = np.where(is_rest, -1, 1) / np.where(chance > np.where(is_rest, _LEAST_REST, 1e-200), chance, np.nan)
    gradient = share * slope
    return Derivatives(-np.log(np.abs(share)), gradient, share * curve - gradient * gradient[:, None])


class Ranges:
    """Called with two ends, it gives the derivatives of log P(first <= count <= last). The location and both ends have
    the full shape."""

    def __init__(self, family: Family, location: Any, log_shape: Any, trials: Sequence[Any]) -> None:
        self._family, self._location, self._log_shape, self._trials = family, location, log_shape, trials

    @cached_property
    def _laws(self) -> RowLaws:
        return self._family.rows(self._location, self._log_shape, *self._trials)

    def _of_some(self, rows: np.ndarray, method: _Method, *ends: np.ndarray) -> Sequence[np.ndarray]:
        if rows.ndim == 1 and (rows.size <= _FEW_ROWS or rows.all()):
            # The other rows borrow a range, so that every call can use one sum of the laws.
            return [x[..., rows] for x in method(self._laws, *(np.where(rows, x, x[rows][0]) for x in ends))]
        shape, trials = self._log_shape, (np.broadcast_to(x, rows.shape)[rows] for x in self._trials)
        if shape is not None:
            shape = shape.ravel() if shape.size == 1 else (shape + 0 * rows)[rows]
        return method(self._family.rows(self._location[rows], shape, *trials), *(x[rows] for x in ends))

    def __call__(self, first: Any, last: Any) -> Derivatives:
        if not on_host(self._location, self._log_shape, first, last):
            return self._laws.within(first, last)
        for most in self._trials:
            last = np.where(last < most, last, np.where(first < most, np.inf, first))
        size = 1 if self._family.shape is None else 2
        found = Derivatives(*(np.full((size,) * order + self._location.shape, np.nan) for order in range(3)))

        def fill(rows: np.ndarray, method: _Method) -> None:
            if rows.any():
                for whole, part in zip(found, self._of_some(rows, method, first, last), strict=True):
                    whole[..., rows] = part

        fill(first == last, lambda laws, count, _: laws.at(count))
        fill((first < last) & (np.where(last == np.inf, first, last) <= _FEW_COUNTS), _added_up)
        fill((first < last) & np.isnan(found.value), lambda laws, *ends: laws.within(*map(once_if_shared, ends)))
        return found
