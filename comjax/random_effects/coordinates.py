"""The coordinates in which the random terms' parameters are optimised.

Each F is T L, where T makes the term's columns orthonormal and L is any lower triangular matrix. An autocorrelation is
a power of the sine of an angle. So a variance of 0, a singular covariance and a correlation of 1 are all ordinary
stationary points.

To hold a standard deviation, its row of F is rescaled to that length. The length that the row had before then changes
nothing, which would make the Hessian singular, so a penalty ties it to the held value. A correlation is held in the
same way, by turning one row of F to that angle from the other, and an autocorrelation by ignoring its angle.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import scipy.linalg

from comjax.design.blocks import RandomTerm
from comjax.model.scaling import whitening
from comjax.optimisers.newton import Point
from comjax.random_effects.algebra.layout import Layout

_BELOW_ONE = 1 - 1e-7  # the largest correlation of neighbours, which keeps Q's condition number near 1e7
_STIFFNESS = 10.0
_PARKED = 0.5  # the angle of an autocorrelation that is held
_TINY_STEP = 1e-100


def _turned(rows: np.ndarray, correlation: float) -> np.ndarray:
    """For two rows of F side by side: their correlation, and the second turned so that it has the given one."""

    def length(x: np.ndarray) -> np.ndarray:
        return np.sqrt((x * x).sum(-1, keepdims=True) + _TINY_STEP)

    first, second = np.split(rows, 2, -1)
    along = (second * (unit := first / length(first))).sum(-1, keepdims=True)
    across = second - along * unit
    direction = correlation * unit + np.sqrt(1 - correlation**2) * across / length(across)
    return np.hstack([along / length(second), length(second) * direction])


def _whitening(term: RandomTerm, active: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Columns by active columns. Those of different predictors are left apart."""
    transform = np.zeros((len(active), len(active)))
    for own in (active & (np.array(term.parts) == part) for part in set(term.parts)):
        if own.any():
            transform[np.ix_(own, own)] = whitening(list(np.array(term.names)[own]), term.matrix[:, own], shares)
    return transform[:, active]


class Coordinates:
    """The lower triangles, and then the angles. `held` has a value or NaN for each of the `Spreads`.

    Attributes:
        blocks: For each coordinate, its block of u.
        columns: For each block that has any, a column of the data with unit reach, and the place of its predictor.
    """

    def __init__(self, layout: Layout, shares: np.ndarray, held: np.ndarray) -> None:
        pairs = [pair for span in layout.spans for pair in combinations(span, 2)]
        held, correlations, self._held_rhos = np.split(held, np.cumsum([len(layout.blocks), len(pairs)]))
        self._held_pairs = [(*pair, x) for pair, x in zip(pairs, correlations, strict=True) if not np.isnan(x)]
        self._layout, self._held, self._transforms = layout, held, []
        self.columns: dict[int, tuple[np.ndarray, int]] = {}
        bases, blocks = [], list[int]()
        for term, span in zip(layout.terms, layout.spans, strict=True):
            transform = _whitening(term, active := held[list(span)] != 0, shares)
            transform /= layout.blocks[span[0]].reach(shares)
            rows, columns = np.tril_indices(active.sum())
            bases.append(np.kron(transform, np.eye(len(span)))[:, rows * len(span) + columns])
            blocks += (span[0] + columns).tolist()
            own = zip((term.matrix @ transform).T, np.array(term.parts)[active], strict=True)
            self.columns |= dict(zip(span, own, strict=False))
            self._transforms.append(transform)
        self._basis, self.triangles = scipy.linalg.block_diag(*bases), len(blocks)
        self.blocks = np.array(blocks + layout.correlated, np.intp)
        self._rows = [x for factor in layout.factors(np.arange(layout.count)) for x in factor]
        # The sine is the correlation over the shortest gap, or its root if that cannot be negative.
        self._powers = np.array([(2 - x.shortest_flips) / x.shortest for x in layout.paces])
        self._has_sign = np.array([x.has_sign for x in layout.paces], bool)

    def start(self, sizes: Mapping[int, float], rhos: np.ndarray, given: np.ndarray) -> np.ndarray:
        """From the sizes of the orthonormal columns' effects, but for the standard deviations held or `given`."""
        given, triangles = np.where(np.isnan(self._held), given, self._held), []
        for span, transform in zip(self._layout.spans, self._transforms, strict=True):
            root, own = np.diag([sizes[a] for a in span if a in sizes]), given[list(span)]
            if not np.isnan(own).all() and root.size:
                factor = transform @ root
                factor *= np.nan_to_num(own / np.linalg.norm(factor, axis=1), nan=1.0)[:, None]
                root = np.transpose(np.linalg.qr(np.linalg.lstsq(transform, factor, rcond=None)[0].T, "r"))
            triangles.append(root[np.tril_indices(len(root))])
        angles = np.sign(rhos) * np.arcsin(np.abs(rhos) ** (1 / self._powers))
        return np.concatenate([*triangles, np.where(np.isnan(self._held_rhos), angles, _PARKED)])

    def entries(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Point]:
        """The layout's entries, their slopes, and the penalty."""
        triangles, angles = np.split(x, [self.triangles])
        sine = np.where(np.sin(angles) == 0, 1e-100, np.sin(angles))
        rhos = np.where(self._has_sign, np.sign(sine), 1) * np.abs(_BELOW_ONE * sine) ** self._powers
        slopes = scipy.linalg.block_diag(self._basis, np.diag(self._powers * rhos * np.cos(angles) / sine))
        entries, residuals, jacobian = np.r_[self._basis @ triangles, rhos], np.zeros(0), np.zeros((0, len(x)))
        for a, b, value in self._held_pairs:
            rows = np.r_[self._rows[a], self._rows[b]]
            turned = _turned(entries[rows] + _TINY_STEP * 1j * np.eye(len(rows)), value)  # its slopes by a complex step
            moves = turned.imag.T / _TINY_STEP @ slopes[rows]
            entries[self._rows[b]], slopes[self._rows[b]] = turned[0, 1:].real, moves[1:]
            residuals = np.r_[residuals, _STIFFNESS * (turned[0, 0].real - np.clip(value, -0.9, 0.9))]
            jacobian = np.vstack([jacobian, _STIFFNESS * moves[0]])
        for i in np.flatnonzero(~np.isnan(self._held_rhos)):
            entries[i - len(angles)], slopes[i - len(angles)] = self._held_rhos[i], 0.0
            residuals = np.r_[residuals, _STIFFNESS * (angles[i] - _PARKED)]
            jacobian = np.vstack([jacobian, _STIFFNESS * np.eye(len(x))[i - len(angles)]])
        for row, sd in ((row, sd) for row, sd in zip(self._rows, self._held, strict=True) if sd > 0):
            length = np.linalg.norm(entries[row])
            radial = (unit := entries[row] / length) @ slopes[row]
            entries[row], slopes[row] = sd * unit, sd / length * (slopes[row] - np.outer(unit, radial))
            residuals = np.r_[residuals, _STIFFNESS * (length / sd - 1)]
            jacobian = np.vstack([jacobian, _STIFFNESS * radial / sd])
        return entries, slopes, Point(x, residuals @ residuals / 2, residuals @ jacobian, jacobian.T @ jacobian, 0.0)

    def bend(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The loss is even about each boundary, so near one its curvature is its slope over its distance."""
        count, blocks = self.triangles, self.blocks[: self.triangles]
        ratios = np.bincount(blocks, gradient[:count] * x[:count]) / (np.bincount(blocks, x[:count] ** 2) + 1e-300)
        return np.abs(np.r_[ratios[blocks], gradient[count:] * np.tan(x[count:])])

    def on_boundary(self, x: np.ndarray, curvature: np.ndarray, errors: float) -> tuple[np.ndarray, np.ndarray]:
        """x moved onto each boundary that is within so many standard errors, and the coordinates that stay free."""
        count, size = self.triangles, len(self._layout.blocks)
        is_null = np.bincount(self.blocks[:count], (x * x * curvature)[:count], size) < errors**2
        is_whole = np.cos(x[count:]) ** 2 * curvature[count:] < errors**2
        is_whole &= np.abs(np.sin(x[count:])) > 0.99
        moved = np.r_[
            x[:count] * ~is_null[self.blocks[:count]],
            np.where(is_whole, np.sign(np.sin(x[count:])) * np.pi / 2, x[count:]),
        ]
        return moved, ~is_null[self.blocks] & np.r_[[True] * count, ~is_whole].astype(bool)
