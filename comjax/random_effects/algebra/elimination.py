"""The block Cholesky factor of the Hessian in u, H = Q + Z' W Z, in the order that its `Pattern` gives."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.linalg

from comjax.random_effects.algebra.layout import EffectBlock, add_up
from comjax.random_effects.algebra.pattern import Pattern
from comjax.random_effects.algebra.tridiagonal import Band, Root

# The effects' own law gives a pivot of 1. Where the counts all but cancel that, the mode is about to split in two, and
# Laplace's approximation has a pole that is no maximum of the likelihood.
_LEAST_PIVOT = 0.05

ByPair = Callable[[int, int], np.ndarray]  # from two blocks to a value for each row


def _cross_product(left: EffectBlock, weights: np.ndarray, right: EffectBlock) -> np.ndarray:
    if right.is_dense:
        return left.gather(weights * right.shares).T
    if left.is_dense:
        return right.gather(weights * left.shares)
    cells = left.cells[:, None] * right.size + right.cells
    values = np.atleast_2d(weights * left.shares)[:, None] * right.shares
    return add_up(cells.ravel(), values.ravel(), left.size * right.size).reshape(left.size, -1)


def positive_factor(matrix: np.ndarray) -> np.ndarray:
    """The Cholesky factor of a symmetric matrix whose eigenvalues are made positive, and at least the least pivot."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    factor = np.transpose(np.linalg.qr((vectors * np.maximum(np.abs(values), _LEAST_PIVOT) ** 0.5).T, "r"))
    diagonal = np.diag(factor)  # beside a huge pivot, rounding can take a small one to 0
    np.fill_diagonal(factor, np.copysign(np.maximum(np.abs(diagonal), _LEAST_PIVOT**0.5), diagonal))
    return factor


class Factor:
    """H = L L'. `weight` gives each row's share of an entry, and `precisions` each block's Q.

    With a gate, or effects on the dispersion, H can be indefinite away from the mode. A pivot that is too small is
    then replaced, which still gives a step downhill, and `is_exact` is false. A vector like u is on the last axis.

    Attributes:
        roots: For each nested block, its diagonal block of L.
        links: For two nested blocks, the entry of L between each effect of the first and its parent in the second.
        borders: For each nested block, the entries of L in the cells of its border.
        schur: The factor of the Schur complement.
    """

    def __init__(self, pattern: Pattern, weight: ByPair, precisions: list[Band]) -> None:
        self.pattern, self.is_exact, blocks = pattern, True, pattern.blocks
        self.roots: dict[int, Root] = {}
        self._matrices: dict[int, Any] = {}
        pairs = combinations_with_replacement(pattern.nested, 2)
        self.links = links = {(a, b): blocks[a].gather(weight(a, b)) for a, b in pairs}
        self.borders, schur = self._crossed(weight, precisions)
        for a in pattern.nested:
            root = self.roots[a] = self._root(precisions[a], links.pop((a, a)))
            border = self.borders[a] = self.on_border(a, Root.forward, self.borders[a])
            links |= {(a, b): root.forward(links[a, b]) for b in pattern.later(a)}
            for b in pattern.later(a):
                for c in (b, *pattern.later(b)):
                    links[b, c] -= add_up(pattern.parents[a, b], links[a, b] * links[a, c], blocks[b].size)
                update = links[a, b][pattern.borders[a].levels] * border
                self.borders[b] -= add_up(pattern.cell_parents[a, b], update, len(self.borders[b]))
            self._matrices[a] = matrix = pattern.matrix(a, border)
            schur = schur - matrix.T @ matrix
        self.schur, failure = scipy.linalg.lapack.dpotrf(schur, lower=True)
        if failure or (np.diag(self.schur) ** 2 < _LEAST_PIVOT).any():
            self.schur, self.is_exact = positive_factor(schur), False
        pivots = [*(root.pivots for root in self.roots.values()), np.diag(self.schur) ** 2]
        self.log_determinant = np.log(np.concatenate(pivots)).sum()

    def _crossed(self, weight: ByPair, precisions: list[Band]) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """H in the borders, and among the crossed blocks, where the lower triangle is all that is read."""
        pattern, blocks = self.pattern, self.pattern.blocks
        borders = {a: np.zeros(len(border.levels)) for a, border in pattern.borders.items()}
        dense = np.zeros((pattern.width, pattern.width))
        for i, (b, place) in enumerate(pattern.places.items()):
            basis = blocks[b].basis
            for a, border in pattern.borders.items():
                values = weight(a, b) if basis is None else weight(a, b) * basis.T
                borders[a] += add_up(border.of_rows[b].ravel(), values.ravel(), len(border.levels))
            for c in pattern.crossed[: i + 1]:
                dense[place, pattern.places[c]] = _cross_product(blocks[b], weight(b, c), blocks[c])
            own = np.arange(place.start, place.stop)
            dense[own, own] += precisions[b].diagonal
            if precisions[b].off is not None:
                dense[own[1:], own[:-1]] += precisions[b].off[:-1]
        return borders, dense

    def _root(self, precision: Band, curvature: np.ndarray) -> Root:
        root = Root.of(precision._replace(diagonal=precision.diagonal + curvature))
        if (root.pivots > _LEAST_PIVOT).all():
            return root
        self.is_exact = False
        if root.below is None:
            return Root(np.maximum(np.abs(root.pivots), _LEAST_PIVOT))
        return Root.of(precision._replace(diagonal=precision.diagonal + np.maximum(curvature, 0)))

    def on_border(self, a: int, solve: Callable[[Root, np.ndarray], np.ndarray], cells: np.ndarray) -> np.ndarray:
        """A solve with a block's root, in each column of its border."""
        levels, _, _, order = self.pattern.borders[a]
        if order is None:
            return solve(self.roots[a].take(levels), cells)
        found = np.empty(len(cells))
        found[order] = solve(self.roots[a].take(levels[order]), cells[order])
        return found

    def through_schur(self, v: np.ndarray, transposed: bool = False) -> np.ndarray:
        if not v.size:
            return v
        return scipy.linalg.solve_triangular(self.schur, v.T, int(transposed), lower=True, check_finite=False).T

    def forward(self, v: np.ndarray) -> np.ndarray:
        """inverse(L) v, whose squared length is v' inverse(H) v."""
        v, pattern, blocks = v.copy(), self.pattern, self.pattern.blocks
        for a in pattern.nested:
            v[..., blocks[a].place] = own = self.roots[a].forward(v[..., blocks[a].place])
            for b in pattern.later(a):
                v[..., blocks[b].place] -= add_up(pattern.parents[a, b], self.links[a, b] * own, blocks[b].size)
            v[..., pattern.dense] -= own @ self._matrices[a]
        v[..., pattern.dense] = self.through_schur(v[..., pattern.dense])
        return v

    def backward(self, v: np.ndarray) -> np.ndarray:
        """inverse(L') v, which for a standard normal v has the covariance inverse(H)."""
        v, pattern, blocks = v.copy(), self.pattern, self.pattern.blocks
        v[..., pattern.dense] = dense = self.through_schur(v[..., pattern.dense], transposed=True)
        for a in reversed(pattern.nested):
            own = v[..., blocks[a].place] - dense @ self._matrices[a].T
            for b in pattern.later(a):
                own -= self.links[a, b] * v[..., blocks[b].place][..., pattern.parents[a, b]]
            v[..., blocks[a].place] = self.roots[a].backward(own)
        return v

    def solve(self, v: np.ndarray) -> np.ndarray:
        return self.backward(self.forward(v))
