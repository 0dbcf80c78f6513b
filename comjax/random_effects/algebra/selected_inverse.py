"""The entries of inverse(H) that lie in the pattern of its factor, by the recurrence of Takahashi et al. (1973).

Let a block have the diagonal block A and the links C to all later ones, whose part of the inverse is S. With the
multipliers M = inverse(A) C, its own links in the inverse are -M S, and its diagonal block is inverse(A) + M S M'.
"""

from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from comjax.random_effects.algebra.elimination import Factor
from comjax.random_effects.algebra.layout import add_up
from comjax.random_effects.algebra.tridiagonal import Band, Root

_CELLS_A_BATCH = 2**21


class SelectedInverse:
    def __init__(self, factor: Factor) -> None:
        self._factor, self._pattern = factor, (pattern := factor.pattern)
        self.blocks = pattern.blocks
        lower = np.tril(scipy.linalg.lapack.dpotri(factor.schur, lower=True)[0]) if pattern.width else factor.schur
        self._dense = lower + np.tril(lower, -1).T
        self._multipliers = {pair: factor.roots[pair[0]].backward(link) for pair, link in factor.links.items()}
        self._in_borders = {a: factor.on_border(a, Root.backward, x) for a, x in factor.borders.items()}
        self._links: dict[tuple[int, int], Any] = {}
        self._borders: dict[int, np.ndarray] = {}
        for a in reversed(pattern.nested):
            self._add_block(a)

    def _times_dense(self, a: int) -> np.ndarray:
        """A border's multipliers times the crossed blocks' inverse, in the border's own cells."""
        border, matrix = self._pattern.borders[a], self._pattern.matrix(a, self._in_borders[a])
        step, found = max(_CELLS_A_BATCH // max(len(self._dense), 1), 1), np.empty(len(border.levels))
        for first in range(0, matrix.shape[0], step):
            cells = slice(*border.levels.searchsorted([first, first + step]))
            product = matrix[first : first + step] @ self._dense
            found[cells] = product[border.levels[cells] - first, border.columns[cells]]
        return found

    def _add_block(self, a: int) -> None:
        pattern, links, multipliers = self._pattern, self._links, self._multipliers
        levels, later, size = pattern.borders[a].levels, pattern.later(a), pattern.blocks[a].size
        above = {b: self._borders[b][pattern.cell_parents[a, b]] for b in later}
        self._borders[a] = -self._times_dense(a) - sum(multipliers[a, b][levels] * above[b] for b in later)
        for b in later:
            links[a, b] = -add_up(levels, self._in_borders[a] * above[b], size).astype(float)
            for c in later:
                first, second = (b, c) if (b, c) in links else (c, b)
                links[a, b] -= multipliers[a, c] * links[first, second][pattern.parents[a, first]]
        own = self._factor.roots[a].inverse().diagonal - add_up(levels, self._in_borders[a] * self._borders[a], size)
        links[a, a] = own - sum(multipliers[a, b] * links[a, b] for b in later)

    def band(self, a: int) -> Band:
        """A block's diagonal and, within each series, the entries between neighbours."""
        pattern = self._pattern
        if a in pattern.places:
            own = self._dense[pattern.places[a], pattern.places[a]]
            return Band(np.diag(own), np.r_[np.diag(own, 1), 0.0])
        levels, _, _, order = pattern.borders[a]
        if order is None:
            return Band(self._links[a, a])
        through_border = self._in_borders[a][order] * np.roll(self._borders[a][order], -1)
        off = self._factor.roots[a].inverse().off - add_up(levels[order], through_border, pattern.blocks[a].size)
        off -= sum(self._multipliers[a, b] * np.roll(self._links[a, b], -1) for b in pattern.later(a))
        return Band(self._links[a, a], off)

    def between(self, a: int, b: int) -> np.ndarray:
        """For two blocks, the covariance of each row's shares of them."""
        pattern, (first, second) = self._pattern, (self._pattern.blocks[x] for x in (a, b))
        if (a, b) in self._links:
            return self._links[a, b][first.codes]
        if (
            b in pattern.borders
            or (first.basis is not None and second.basis is None)
            or first.is_dense > second.is_dense
        ):
            return self.between(b, a)
        if a in pattern.borders:
            found = self._borders[a][pattern.borders[a].of_rows[b]]
        elif second.is_dense:
            found = first.at_rows(self._dense[pattern.places[b], pattern.places[a]])
        else:
            own = self._dense[pattern.places[b], pattern.places[a]]
            found = (own[second.cells[:, None], first.cells] * first.shares).sum(1)
        return found.ravel() if second.basis is None else np.einsum("kn,nk->n", found, second.basis)

    def quadratic(self, matrices: list[sparse.csr_array]) -> np.ndarray:
        """v' inverse(H) v for any rows v, which are given by block."""
        pattern, blocks, found = self._pattern, self._pattern.blocks, np.zeros(matrices[0].shape[0])
        step = max(_CELLS_A_BATCH // max(pattern.width, len(blocks) ** 2), 1)
        borders = {a: pattern.matrix(a, x) for a, x in self._in_borders.items()}
        for rows in (slice(first, first + step) for first in range(0, len(found), step)):
            v = [matrix[rows] for matrix in matrices]
            dense = np.hstack([np.zeros((len(found[rows]), 0)), *(v[b].toarray() for b in pattern.crossed)])
            for a in pattern.nested:
                for b in pattern.later(a):
                    cells, shape = (np.arange(blocks[a].size), pattern.parents[a, b]), (blocks[a].size, blocks[b].size)
                    v[b] = v[b] - v[a] @ sparse.csr_array((self._multipliers[a, b], cells), shape)
                found[rows] += self._factor.roots[a].quadratic(v[a])
                dense = dense - v[a] @ borders[a]
            found[rows] += (self._factor.through_schur(dense) ** 2).sum(1)
        return found
