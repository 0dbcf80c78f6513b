"""The curves of a smooth's levels as one block, so that the work on a row does not grow with their number.

Each level of s(x, by=g) is a term with its own variance, but no row is in two of them. So they can share a block whose
basis is sparse, and in which a row's loading is the standard deviation of its own level.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from comjax.random_effects.algebra.layout import EffectBlock, Layout, Loadings


def _runs(layout: Layout, supports: dict[int, np.ndarray]) -> list[list[int]]:
    """The blocks in order, with those smooths together that follow each other in one predictor and share no row."""
    parts, runs, taken = {a: part for _, part, a in layout.entries}, list[list[int]](), np.zeros(0, bool)
    for a in range(len(layout.blocks)):
        if a in supports and a - 1 in supports and parts[a] == parts[a - 1] and not (taken & supports[a]).any():
            runs[-1].append(a)
            taken = taken | supports[a]
        else:
            runs.append([a])
            taken = supports.get(a, taken)
    return runs


def _as_one(blocks: list[EffectBlock], supports: list[np.ndarray]) -> EffectBlock:
    place, shape = slice(blocks[0].place.start, blocks[-1].place.stop), (len(supports[0]), max(x.size for x in blocks))
    basis, cells = np.zeros(shape), np.zeros(shape, np.intp)
    for block, rows in zip(blocks, supports, strict=True):
        basis[rows, : block.size] = np.asarray(block.basis)[rows]
        cells[rows] = np.minimum(block.place.start + np.arange(shape[1]), block.place.stop - 1) - place.start
    starts, size = np.arange(shape[0] + 1) * shape[1], place.stop - place.start
    spread = sparse.csr_array((basis.flatten(), cells.ravel(), starts), (shape[0], size))
    return blocks[0]._replace(group=blocks[0].group.partition("[")[0], place=place, basis=basis, spread=spread)


class Packed(Layout):
    """The same entries and the same u as `layout`, in fewer blocks. It has no terms.

    Attributes:
        places: For each block of `layout`, the one that holds it here.
    """

    def __init__(self, layout: Layout) -> None:
        supports = {a: np.asarray(x.basis.any(1)) for a, x in enumerate(layout.blocks) if x.basis is not None}
        runs = _runs(layout, supports)
        self.size, self.count, self.parts = layout.size, layout.count, layout.parts
        self.places = [i for i, run in enumerate(runs) for _ in run]
        self.correlated = [self.places[a] for a in layout.correlated]
        self.blocks = [
            _as_one([layout.blocks[a] for a in run], [supports[a] for a in run])
            if len(run) > 1
            else layout.blocks[run[0]]
            for run in runs
        ]
        self.entries = [
            (column * supports[a] if self.blocks[self.places[a]].spread is not None else column, part, self.places[a])
            for column, part, a in layout.entries
        ]
        by_loading: list[dict[int, list[int]]] = [{} for _ in runs]
        for k, (_, part, a) in enumerate(self.entries):
            by_loading[a].setdefault(part, []).append(k)
        self._columns = [
            {part: (own, np.array([self.entries[k][0] for k in own])) for part, own in parts.items()}
            for parts in by_loading
        ]

    def loadings(self, entries: np.ndarray) -> Loadings:
        return [{part: entries[own] @ columns for part, (own, columns) in x.items()} for x in self._columns]

    def independent_rows(self) -> np.ndarray | None:
        """A label for each row, which it shares with those that effects tie it to. Only packed curves need them."""
        if all(x.spread is None for x in self.blocks) or any(x.is_dense for x in self.blocks):
            return None
        cells = np.vstack([x.place.start + x.precision.series(x.size)[x.cells] for x in self.blocks])
        edges = np.ones(cells.size), (np.tile(cells[0], len(cells)), cells.ravel())
        return connected_components(sparse.coo_array(edges, (self.size, self.size)))[1][cells[0]]
