"""The Cholesky factor of the Hessian in u, I + Z' W Z, and the entries of its inverse that the rows touch.

The slots are ordered by size. The chain starts with the largest and takes each one that the last is nested in, so an
effect of the chain is linked to one effect of each later slot, and eliminating it fills in nothing there. The other
slots, which are crossed with it, make one dense corner. The work is linear in the rows and in the chain's levels.
"""

from collections.abc import Callable
from itertools import combinations, combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from comjax.regression.mixed.layout import Slot, add_up

MOST_CROSSED = 5000  # effects in the corner, which then takes 200 MB and some seconds to invert
_DENSE_SHARE = 1 / 16  # with more of its cells filled than this, a dense product is the faster
_CELLS_A_BATCH = 2**21
# The effects' own law gives a pivot of 1. Where the counts all but cancel that, the mode is about to split in two, and
# Laplace's approximation has a pole that is no maximum of the likelihood.
_LEAST_PIVOT = 0.05

ByPair = Callable[[int, int], np.ndarray]  # from two slots to a value for each row


def _parents(codes: np.ndarray, size: int, coarser: np.ndarray) -> np.ndarray:
    parents = np.zeros(size, np.intp)
    parents[codes] = coarser
    return parents


class _Arm(NamedTuple):
    """The cells that link a slot of the chain to the corner: each one's level and column, and each row's cells."""

    levels: np.ndarray
    columns: np.ndarray
    of_rows: np.ndarray


class Pattern:
    """Which entries of the Hessian are not 0."""

    def __init__(self, slots: list[Slot]) -> None:
        self.slots, self.chain, self.crossed = slots, list[int](), list[int]()
        for b in sorted(range(len(slots)), key=lambda a: -slots[a].size):
            last = slots[self.chain[-1] if self.chain else b]
            is_nested = np.array_equal(_parents(last.codes, last.size, slots[b].codes)[last.codes], slots[b].codes)
            (self.chain if is_nested else self.crossed).append(b)
        starts = np.cumsum([0] + [slots[b].size for b in self.crossed])
        self.width, self.starts = int(starts[-1]), dict(zip(self.crossed, starts, strict=False))
        if self.width > MOST_CROSSED:
            raise ValueError(
                f"The model is too large: {list(dict.fromkeys(slots[b].group for b in self.crossed))} have "
                f"{self.width:,} random effects that are crossed with {slots[self.chain[0]].group!r}, where the limit "
                f"is {MOST_CROSSED:,}. Only the largest factor, and those that it is nested in, may have more."
            )
        self.corner = np.r_[(slice(0), *(slots[b].place for b in self.crossed))].astype(np.intp)
        self.columns = np.array([self.starts[b] + slots[b].codes for b in self.crossed], np.intp)
        self.arms: dict[int, _Arm] = {}
        for a in self.chain:
            same = next((b for b in self.arms if np.array_equal(slots[a].codes, slots[b].codes)), None)
            self.arms[a] = self._arm(slots[a].codes) if same is None else self.arms[same]
        self.parents, self.cell_parents = {}, {}
        for a, b in combinations(self.chain, 2):
            self.parents[a, b] = _parents(slots[a].codes, slots[a].size, slots[b].codes)
            self.cell_parents[a, b] = _parents(self.arms[a].of_rows, len(self.arms[a].levels), self.arms[b].of_rows)

    def _arm(self, codes: np.ndarray) -> _Arm:
        keys = codes * self.width + self.columns.reshape(-1, len(codes))
        cells, of_rows = np.unique(keys, return_inverse=True)
        return _Arm(*np.divmod(cells, max(self.width, 1)), of_rows.reshape(keys.shape))

    def later(self, a: int) -> list[int]:
        return self.chain[self.chain.index(a) + 1 :]

    def matrix(self, a: int, values: np.ndarray) -> Any:
        """The values of an arm's cells, by level and column."""
        arm, shape = self.arms[a], (self.slots[a].size, self.width)
        if len(values) < _DENSE_SHARE * shape[0] * shape[1]:
            return sparse.csr_array((values, arm.columns, arm.levels.searchsorted(np.arange(shape[0] + 1))), shape)
        dense = np.zeros(shape)
        dense[arm.levels, arm.columns] = values
        return dense


class Factor:
    """H = L L'. `weight` gives each row's share of an entry.

    With a gate, or effects on the dispersion, H can be indefinite away from the mode. A pivot that is too small is
    then replaced, which still gives a step downhill, and `is_exact` is false. A vector like u is on the last axis.
    """

    def __init__(self, pattern: Pattern, weight: ByPair) -> None:
        self._pattern, slots, width = pattern, pattern.slots, pattern.width
        pairs = combinations_with_replacement(pattern.chain, 2)
        links = {(a, b): add_up(slots[a].codes, weight(a, b), slots[a].size) + (a == b) for a, b in pairs}
        arms = {a: np.zeros(len(arm.levels)) for a, arm in pattern.arms.items()}
        corner = np.eye(width)
        for i, b in enumerate(pattern.crossed):
            for a, arm in pattern.arms.items():
                arms[a] += add_up(arm.of_rows[i], weight(a, b), len(arm.levels))
            for j, c in enumerate(pattern.crossed[: i + 1]):  # the lower triangle is all that is read
                cells = pattern.columns[i] * width + pattern.columns[j]
                corner += add_up(cells, weight(b, c), width * width).reshape(width, width)
        self.is_exact = True
        self._pivots, self._leans, self._arms, self._matrices = {}, {}, {}, {}
        for a in pattern.chain:
            pivot, levels = self._positive(links[a, a]), pattern.arms[a].levels
            for b in pattern.later(a):
                lean = self._leans[a, b] = links[a, b] / pivot
                for c in (b, *pattern.later(b)):
                    links[b, c] -= add_up(pattern.parents[a, b], lean * links[a, c], slots[b].size)
                arms[b] -= add_up(pattern.cell_parents[a, b], lean[levels] * arms[a], len(arms[b]))
            self._pivots[a], self._arms[a] = pivot, arms[a] / pivot[levels]
            self._matrices[a] = root = pattern.matrix(a, arms[a] / np.sqrt(pivot)[levels])
            corner = corner - root.T @ root
        self._corner, failure = scipy.linalg.lapack.dpotrf(corner, lower=True)
        if failure or (np.diag(self._corner) ** 2 < _LEAST_PIVOT).any():
            values, vectors = np.linalg.eigh(np.nan_to_num(corner))
            self._corner, self.is_exact = (
                np.transpose(np.linalg.qr((vectors * self._positive(values) ** 0.5).T, "r")),
                False,
            )
        self.log_determinant = np.log(np.concatenate([*self._pivots.values(), np.diag(self._corner) ** 2])).sum()

    def _positive(self, pivots: np.ndarray) -> np.ndarray:
        self.is_exact &= bool((pivots > _LEAST_PIVOT).all())
        return np.maximum(np.abs(pivots), _LEAST_PIVOT)

    def _through_corner(self, v: np.ndarray, transposed: bool = False) -> np.ndarray:
        if not v.size:
            return v
        return scipy.linalg.solve_triangular(self._corner, v.T, int(transposed), lower=True, check_finite=False).T

    def forward(self, v: np.ndarray) -> np.ndarray:
        """inverse(L) v, whose squared length is v' inverse(H) v."""
        v, pattern, slots = v.copy(), self._pattern, self._pattern.slots
        for a in pattern.chain:
            own = v[..., slots[a].place]
            for b in pattern.later(a):
                v[..., slots[b].place] -= add_up(pattern.parents[a, b], self._leans[a, b] * own, slots[b].size)
            own /= np.sqrt(self._pivots[a])
            v[..., pattern.corner] -= own @ self._matrices[a]
        v[..., pattern.corner] = self._through_corner(v[..., pattern.corner])
        return v

    def backward(self, v: np.ndarray) -> np.ndarray:
        """inverse(L') v, which for a standard normal v has the covariance inverse(H)."""
        v, pattern, slots = v.copy(), self._pattern, self._pattern.slots
        v[..., pattern.corner] = corner = self._through_corner(v[..., pattern.corner], transposed=True)
        for a in reversed(pattern.chain):
            own = (v[..., slots[a].place] - corner @ self._matrices[a].T) / np.sqrt(self._pivots[a])
            for b in pattern.later(a):
                own -= self._leans[a, b] * v[..., slots[b].place][..., pattern.parents[a, b]]
            v[..., slots[a].place] = own
        return v

    def solve(self, v: np.ndarray) -> np.ndarray:
        return self.backward(self.forward(v))

    def _arm_times(self, a: int, corner: np.ndarray) -> np.ndarray:
        """The arm's matrix times `corner`, in the arm's own cells."""
        arm, matrix, found = self._pattern.arms[a], self._matrices[a], np.empty(len(self._arms[a]))
        step = max(_CELLS_A_BATCH // max(len(corner), 1), 1)
        for first in range(0, matrix.shape[0], step):
            cells = slice(*arm.levels.searchsorted([first, first + step]))
            found[cells] = (matrix[first : first + step] @ corner)[arm.levels[cells] - first, arm.columns[cells]]
        return found / np.sqrt(self._pivots[a])[arm.levels]

    def inverse(self) -> ByPair:
        """For two slots, the entry of inverse(H) between each row's two effects, by Takahashi's recurrence."""
        pattern, slots = self._pattern, self._pattern.slots
        corner = np.tril(scipy.linalg.lapack.dpotri(self._corner, lower=True)[0]) if pattern.width else self._corner
        corner, links, arms = corner + np.tril(corner, -1).T, dict[tuple[int, int], Any](), dict[int, np.ndarray]()
        for a in reversed(pattern.chain):
            levels, later, size = pattern.arms[a].levels, pattern.later(a), slots[a].size
            above = {b: arms[b][pattern.cell_parents[a, b]] for b in later}
            arms[a] = -self._arm_times(a, corner) - sum(self._leans[a, b][levels] * above[b] for b in later)
            for b in later:
                links[a, b] = -add_up(levels, self._arms[a] * above[b], size).astype(float)
                for c in later:
                    first, second = (b, c) if (b, c) in links else (c, b)
                    links[a, b] -= self._leans[a, c] * links[first, second][pattern.parents[a, first]]
            links[a, a] = 1 / self._pivots[a] - add_up(levels, self._arms[a] * arms[a], size)
            links[a, a] -= sum(self._leans[a, b] * links[a, b] for b in later)

        def between(a: int, b: int) -> np.ndarray:
            if a not in arms and b not in arms:
                return corner[pattern.starts[a] + slots[a].codes, pattern.starts[b] + slots[b].codes]
            if a in arms and b not in arms:
                return arms[a][pattern.arms[a].of_rows[pattern.crossed.index(b)]]
            return links[a, b][slots[a].codes] if (a, b) in links else between(b, a)

        return between

    def variances(self, codes: list[np.ndarray], slopes: np.ndarray) -> np.ndarray:
        """v' inverse(H) v for rows in any groups, where a row's v has `slopes` at its `codes` in each slot."""
        pattern, slots, found = self._pattern, self._pattern.slots, np.zeros(slopes.shape[1])
        step = max(_CELLS_A_BATCH // max(pattern.width, len(slots) ** 2), 1)
        for rows in (slice(first, first + step) for first in range(0, len(found), step)):
            each, corner = np.arange(len(found[rows])), np.zeros((len(found[rows]), pattern.width))
            for b, start in pattern.starts.items():
                corner[each, start + codes[b][rows]] = slopes[b, rows]
            v = {
                a: sparse.csr_array((slopes[a, rows], (each, codes[a][rows])), (len(each), slots[a].size))
                for a in pattern.chain
            }
            for a in pattern.chain:
                for b in pattern.later(a):
                    cells = np.arange(slots[a].size), pattern.parents[a, b]
                    v[b] = v[b] - v[a] @ sparse.csr_array((self._leans[a, b], cells), (slots[a].size, slots[b].size))
                own = v[a].multiply(self._pivots[a] ** -0.5).tocsr()
                found[rows] += (own * own).sum(1)
                corner = corner - own @ self._matrices[a]
            found[rows] += (self._through_corner(corner) ** 2).sum(1)
        return found
