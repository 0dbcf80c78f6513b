"""The random effects of any rows, given those of the fit.

A row's effect may be one that was fitted, none at all, that of a new group, or that of a new time in a fitted series.
The last two have a normal law given the fitted ones. Its precision is their own part of the precision of all, which is
again tridiagonal. A new group's mean is 0, and a new time's is a weighted sum of its two fitted neighbours.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from comjax.design.blocks import Predictors, RandomTerm
from comjax.random_effects.algebra.layout import EffectBlock, Layout, along
from comjax.random_effects.algebra.precision import Precision
from comjax.random_effects.algebra.tridiagonal import Band, Root


class _Given(NamedTuple):
    """For the new codes: the matrix that gives their means from the block's u, and the root of their precision."""

    means: sparse.csr_array
    root: Root


def _given(term: RandomTerm, rho: Any) -> _Given:
    size, count = len(term.levels), len(term.is_new_group)
    if term.times is None or not count:
        return _Given(sparse.csr_array((count, size)), Root(np.ones(count)))
    order = np.lexsort(term.times[1::-1])
    whole, is_new = Precision.of(term.times[:, order]).matrix(rho), order >= size
    root = Root.of(Band(whole.diagonal[is_new], (whole.off * np.roll(is_new, -1))[is_new]))
    links = np.array([np.roll(whole.off * ~is_new, 1), whole.off * np.roll(~is_new, -1)])[:, is_new]
    neighbours = np.clip(np.cumsum(~is_new)[is_new] + np.array([[-1], [0]]), 0, size - 1)
    cells = np.tile(np.arange(count), 2), neighbours.ravel()
    return _Given(sparse.csr_array((-root.backward(root.forward(links)).ravel(), cells), (count, size)), root)


def _of_rows(block: EffectBlock, fitted: np.ndarray, new: np.ndarray) -> np.ndarray:
    if block.basis is not None:
        return block.at_rows(fitted)
    shape = np.broadcast_shapes(fitted.shape[:-1], new.shape[:-1])
    pieces = [np.broadcast_to(x, (*shape, x.shape[-1])) for x in (fitted, new, np.zeros(1))]
    return block.at_rows(np.concatenate(pieces, -1))


class NewRows(Layout):
    """Entries and u may have draws on a first axis."""

    def __init__(self, predictors: Predictors) -> None:
        super().__init__(predictors)
        self._terms = [term for term, span in zip(self.terms, self.spans, strict=True) for _ in span]
        self._part_count = len(predictors.blocks)
        self._averaged = [np.r_[[False] * len(x.levels), x.is_new_group, False][x.codes] > 0 for x in self._terms]
        self.is_averaged = any(rows.any() for rows in self._averaged)
        pairs = zip(self._terms, self._averaged, strict=True)
        self.has_fitted = any(((term.codes >= 0) & ~rows).any() for term, rows in pairs)
        self.averages_times = any(self._terms[a].averages_times for a in self.correlated)

    def are_forecasts(self, fitted: Layout) -> np.ndarray:
        """The rows at a time of a fitted series at which no row of the `fitted` ones has weight."""
        found = np.zeros(len(self._averaged[0]), bool)
        for a in self.correlated:
            is_seen = np.bincount(fitted.blocks[a].codes, minlength=fitted.blocks[a].size) > 0
            found |= np.r_[~is_seen, ~self._terms[a].is_new_group, False][self._terms[a].codes]
        return found

    def fitted_values(self, u: np.ndarray) -> dict[int, np.ndarray]:
        """Each row's share of u, for the blocks that have no new groups or times."""
        blocks = ((a, x) for a, x in enumerate(self.blocks) if not len(self._terms[a].is_new_group))
        return {a: _of_rows(block, u[block.place], np.zeros(0)) for a, block in blocks}

    def _new_values(self, a: int, entries: np.ndarray, own: np.ndarray, normal: np.ndarray) -> np.ndarray:
        if (rho := self.rho(entries, a)) is None or not normal.size:
            return normal
        if np.ndim(rho):
            draws = entries, own, np.broadcast_to(normal, (len(own), normal.shape[-1]))
            return np.array([self._new_values(a, *draw) for draw in zip(*draws, strict=True)])
        means, root = _given(self._terms[a], rho)
        return (means @ own.T).T + root.backward(normal)

    def predictors(
        self,
        linear: list[Any],
        entries: np.ndarray,
        u: np.ndarray,
        random: Any = None,
        draws: int = 0,
        groups: bool = True,
    ) -> list[np.ndarray]:
        """`linear` plus the effects. New ones are at their means, or drawn: those of new `groups` only on request."""
        values = []
        for a, (block, term) in enumerate(zip(self.blocks, self._terms, strict=True)):
            own, normal = u[..., block.place], np.zeros(count := len(term.is_new_group))
            if random is not None and count:
                normal = random.normal(size=(draws, count)) * (groups | ~term.is_new_group)
            values.append(_of_rows(block, own, self._new_values(a, entries, own, normal)))
        return self.added(linear, self.loadings(entries), values)

    def covariance(self, entries: np.ndarray) -> np.ndarray:
        """What new groups add to that of each row's predictors, which are the first two axes. Draws come last."""
        found = np.zeros((self._part_count, self._part_count, len(self._averaged[0]), *entries.shape[:-1]))
        for own, rows in zip(self.loadings(entries), self._averaged, strict=True):
            for i, j in ((i, j) for i in own for j in own):
                found[i, j] += (own[i] * own[j] * rows).T
        return found

    def _slopes(self, entries: np.ndarray, slopes: np.ndarray) -> list[np.ndarray]:
        return [along(own, slopes) * ~rows for own, rows in zip(self.loadings(entries), self._averaged, strict=True)]

    def gradients(self, entries: np.ndarray, slopes: np.ndarray) -> list[sparse.csr_array]:
        """For each block, the gradient in its u of a function of each row that has these slopes in the predictors."""
        found = []
        for a, (block, slope) in enumerate(zip(self.blocks, self._slopes(entries, slopes), strict=True)):
            matrix = block.basis
            if matrix is None:
                means = _given(self._terms[a], self.rho(entries, a)).means
                pieces = [sparse.eye_array(block.size), means, sparse.csr_array((1, block.size))]
                matrix = sparse.vstack(pieces, format="csr")[block.codes]
            found.append(sparse.csr_array(sparse.diags_array(slope) @ matrix))
        return found

    def _new_times(self, entries: np.ndarray, slopes: np.ndarray) -> Iterator[tuple[EffectBlock, Root, np.ndarray]]:
        for a in self.correlated:
            yield self.blocks[a], _given(self._terms[a], self.rho(entries, a)).root, self._slopes(entries, slopes)[a]

    def innovations(self, entries: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Each row's variance from what new times leave unknown of that function, even given u."""
        variance = np.zeros(slopes.shape[1])
        for block, root, slope in self._new_times(entries, slopes):
            variance += slope**2 * _of_rows(block, np.zeros(block.size), root.inverse().diagonal)
        return variance

    def innovation_roots(self, entries: np.ndarray, slopes: np.ndarray, weights: sparse.csr_array) -> Iterator[Any]:
        """The same for the totals that the rows of `weights` make, as a root of their covariance for each series term.
        Each is as wide as the rows are many, so that those of two settings can be subtracted."""
        for block, root, slope in self._new_times(entries, slopes):
            rows, shape = np.flatnonzero(block.codes >= block.size), (len(slope), len(root.pivots))
            totals = weights @ sparse.csr_array((slope[rows], (rows, block.codes[rows] - block.size)), shape)
            found = sparse.csr_array(root.forward(totals.toarray()))
            found.resize(weights.shape[0], max(shape))
            yield found
