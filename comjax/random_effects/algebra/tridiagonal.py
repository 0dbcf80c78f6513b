"""Symmetric tridiagonal matrices and their Cholesky factors, by LAPACK. Vectors are on the last axis."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from comjax.arrays.either import xp


class Band(NamedTuple):
    """`off[i]` is the entry between i and i + 1, and the last is 0. A diagonal matrix has None."""

    diagonal: Any
    off: Any = None

    def times(self, v: Any) -> Any:
        if self.off is None:
            return self.diagonal * v
        return self.diagonal * v + self.off * xp.roll(v, -1, -1) + xp.roll(self.off * v, 1, -1)

    def trace_with(self, other: "Band") -> float:
        return self.diagonal @ other.diagonal + 2 * self.off @ other.off


def _substitute(below: np.ndarray | None, v: np.ndarray, transposed: bool) -> np.ndarray:
    """Solve with the unit lower bidiagonal matrix that has these entries below its diagonal."""
    if below is None or not v.size:
        return v
    columns = v.reshape(-1, v.shape[-1]).T
    return lapack.dtbtrs(np.array([below, below]), columns, "L", "T" if transposed else "N", "U")[0].T.reshape(v.shape)


class Root(NamedTuple):
    """The factor L = U sqrt(D), where D holds the `pivots` and U has a unit diagonal and the entries `below` it."""

    pivots: np.ndarray
    below: np.ndarray | None = None

    @classmethod
    def of(cls, band: Band) -> "Root":
        """A matrix that is not positive definite gets a pivot of 0 or less."""
        if band.off is None or len(band.off) < 2:
            return cls(band.diagonal)
        pivots, below, _ = lapack.dpttrf(band.diagonal, band.off[:-1])
        return cls(pivots, np.r_[below, 0.0])

    def take(self, places: np.ndarray) -> "Root":
        return Root(self.pivots[places], None if self.below is None else self.below[places])

    def forward(self, v: np.ndarray) -> np.ndarray:
        """inverse(L) v"""
        return _substitute(self.below, v, transposed=False) / np.sqrt(self.pivots)

    def backward(self, v: np.ndarray) -> np.ndarray:
        """inverse(L') v"""
        return _substitute(self.below, v / np.sqrt(self.pivots), transposed=True)

    def inverse(self) -> Band:
        """The part of the matrix's inverse that lies within its band."""
        if self.below is None:
            return Band(1 / self.pivots)
        diagonal = _substitute(-(self.below**2), 1 / self.pivots, transposed=True)
        return Band(diagonal, -self.below * np.roll(diagonal, -1))

    def quadratic(self, rows: sparse.csr_array) -> np.ndarray:
        """v' inverse(L L') v for each sparse row v. Up a column, each entry of the inverse is -below times the last."""
        diagonal, v = self.inverse().diagonal, rows.tocoo()
        v.sum_duplicates()
        found = np.bincount(v.row, v.data**2 * diagonal[v.col], v.shape[0]).astype(float)
        if self.below is None:
            return found
        logs, flips = (np.cumsum(np.r_[0, x]) for x in (np.log(np.abs(self.below) + 1e-40), self.below > 0))
        for lag in range(1, np.bincount(v.row, minlength=1).max()):
            pairs = np.flatnonzero(v.row[:-lag] == v.row[lag:])
            i, j = v.col[pairs], v.col[pairs + lag]
            entries = diagonal[j] * np.exp(logs[j] - logs[i]) * (-1.0) ** (flips[j] - flips[i])
            found += 2 * np.bincount(v.row[pairs], v.data[pairs] * v.data[pairs + lag] * entries, len(found))
        return found
