"""Which entries of the Hessian in u are not 0, and the order in which its blocks are eliminated.

The blocks are ordered by size. The nested ones start with the largest and take each block that the last is nested in.
An effect there is linked to one effect of each later nested block, so eliminating it fills in nothing among them. The
other blocks are crossed with these, and are left for a dense Schur complement. A nested block's border is its sparse
matrix of links to them. The work is linear in the rows and in the levels of the nested blocks.

A series in time is nested in a factor if it lies whole in one of its levels. Its elimination fills its border along the
series, so those cells are in the pattern from the start.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from comjax.random_effects.algebra.layout import EffectBlock

MOST_CROSSED = 5000  # effects in the Schur complement, which then takes 200 MB and some seconds to invert
_MOST_FILLED = 30_000_000  # cells in the border of a series
_DENSE_SHARE = 1 / 16  # with more of its cells filled than this, a dense product is the faster


class Border(NamedTuple):
    """Its cells by level and column.

    Attributes:
        of_rows: For each crossed block, each row's cells.
        along_series: For a series, the cells in the order of their columns, and within those of time.
    """

    levels: np.ndarray
    columns: np.ndarray
    of_rows: dict[int, np.ndarray]
    along_series: np.ndarray | None


def _parents(block: EffectBlock, coarser: EffectBlock) -> np.ndarray:
    series, parents = block.precision.series(block.size), np.zeros(block.size, np.intp)
    parents[series[block.codes]] = coarser.codes
    return parents[series]


class Pattern:
    def __init__(self, blocks: list[EffectBlock]) -> None:
        self.blocks, self.nested, self.crossed = blocks, list[int](), list[int]()
        for b in sorted(range(len(blocks)), key=lambda a: (-blocks[a].size, blocks[a].precision.parameters)):
            last, block = blocks[self.nested[-1] if self.nested else b], blocks[b]
            is_nested = not self.nested or np.array_equal(_parents(last, block)[last.codes], block.codes)
            (self.nested if is_nested and block.basis is None else self.crossed).append(b)
        ends = np.cumsum([0] + [blocks[b].size for b in self.crossed]).tolist()
        self.width, self.places = ends[-1], dict(zip(self.crossed, map(slice, ends, ends[1:]), strict=False))
        if self.width > MOST_CROSSED:
            raise self._too_large(
                f"{MOST_CROSSED:,}. Only the largest factor, and those that it is nested in, may have more"
            )
        self.dense = np.r_[(slice(0), *(blocks[b].place for b in self.crossed))].astype(np.intp)
        self.borders: dict[int, Border] = {}
        for a in self.nested:
            same = (b for b in self.borders if np.array_equal(blocks[a].codes, blocks[b].codes))
            twin = None if blocks[a].precision.parameters else next(same, None)
            self.borders[a] = self._border(blocks[a]) if twin is None else self.borders[twin]
        self.parents, self.cell_parents = {}, {}
        for a, b in combinations(self.nested, 2):
            self.parents[a, b], own, later = _parents(blocks[a], blocks[b]), self.borders[a], self.borders[b]
            cells = self.parents[a, b][own.levels] * self.width + own.columns
            self.cell_parents[a, b] = (later.levels * self.width + later.columns).searchsorted(cells)

    def _too_large(self, limit: str) -> ValueError:
        return ValueError(
            f"The model is too large: {list(dict.fromkeys(self.blocks[b].group for b in self.crossed))} have "
            f"{self.width:,} random effects that are crossed with {self.blocks[[*self.nested, 0][0]].group!r}, where "
            f"the limit is {limit}."
        )

    def _border(self, block: EffectBlock) -> Border:
        keys, width = {}, max(self.width, 1)
        for b, place in self.places.items():
            own = self.blocks[b].codes if self.blocks[b].basis is None else self.blocks[b].cells
            keys[b] = block.codes * width + place.start + own
        cells = np.unique(np.concatenate([np.zeros(0, np.intp), *(x.ravel() for x in keys.values())]))
        if is_series := bool(block.precision.parameters):
            series, (levels, columns) = block.precision.series(block.size), np.divmod(cells, width)
            touched = sparse.csr_array((np.ones(len(cells)), (series[levels], columns)), (series[-1] + 1, width))
            if np.diff(touched.indptr)[series].sum() > _MOST_FILLED:
                raise self._too_large(f"{_MOST_FILLED // block.size:,} beside a series of this length")
            filled = touched[series].tocoo()
            cells = np.sort(filled.row.astype(np.intp) * width + filled.col)
        levels, columns = np.divmod(cells, width)
        of_rows = {b: cells.searchsorted(own) for b, own in keys.items()}
        return Border(levels, columns, of_rows, np.argsort(columns, kind="stable") if is_series else None)

    def later(self, a: int) -> list[int]:
        return self.nested[self.nested.index(a) + 1 :]

    def matrix(self, a: int, values: np.ndarray) -> Any:
        """The values of a border's cells, by level and column."""
        border, shape = self.borders[a], (self.blocks[a].size, self.width)
        if len(values) < _DENSE_SHARE * shape[0] * shape[1]:
            starts = border.levels.searchsorted(np.arange(shape[0] + 1))
            return sparse.csr_array((values, border.columns, starts), shape)
        dense = np.zeros(shape)
        dense[border.levels, border.columns] = values
        return dense
