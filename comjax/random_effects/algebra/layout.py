"""Where each random effect is, and the products with the sparse matrix Z that maps them to the predictors.

A term's effects are b = F u in each level, where u has unit variances and F F' is their covariance. So a variance of 0
is an ordinary point. A block is one entry of u over all the levels of a term, and the whole u lists block after block.
The parameters, called entries, are those of each F, row by row, and then the autocorrelation of each series.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from comjax.design.blocks import Predictors
from comjax.random_effects.algebra.precision import Precision
from comjax.random_effects.algebra.tridiagonal import Band

Loadings = list[dict[int, np.ndarray]]  # for each block and each predictor, what a unit of its u adds in each row


def add_up(codes: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The sums along the last axis, by code."""
    if values.ndim == 1:
        return np.bincount(codes, values, size)
    return np.array([add_up(codes, row, size) for row in values]).reshape(*values.shape[:-1], size)


class EffectBlock(NamedTuple):
    """A row has the effect of its code or, with a `basis` of rows by effects, a combination of them all.

    With `spread`, a row's few weights in the basis are for effects of its own, and that matrix has them in place.
    """

    group: str
    codes: np.ndarray
    place: slice
    precision: Precision = Precision()
    basis: np.ndarray | None = None
    spread: sparse.csr_array | None = None

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start

    @property
    def is_dense(self) -> bool:
        return self.basis is not None and self.spread is None

    @property
    def cells(self) -> np.ndarray:
        """The effects that each row has a share of, with the rows on the last axis."""
        if self.spread is not None:
            return self.spread.indices.reshape(len(self.codes), -1).T.astype(np.intp)
        return self.codes[None] if self.basis is None else np.arange(self.size)[:, None]

    @property
    def shares(self) -> Any:
        """Its weights of those."""
        return 1.0 if self.basis is None else self.basis.T

    def reach(self, weights: np.ndarray) -> float:
        """How far effects of unit variance move the rows that they reach. It is 1, but for a smooth that multiplies a
        number, whose basis has that number's unit."""
        if self.basis is None:
            return 1.0
        squares = (self.basis**2).sum(1)
        total = np.sum(weights * squares)
        return float(np.sqrt(total / np.sum(weights * (squares > 0)))) if total else 1.0

    def at_rows(self, own: np.ndarray) -> np.ndarray:
        if self.spread is not None:
            return (self.spread @ own.T).T
        return own.take(self.codes, -1) if self.basis is None else own @ self.basis.T

    def gather(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `at_rows`."""
        if self.basis is None:
            return add_up(self.codes, values, self.size)
        return values @ (self.basis if self.spread is None else self.spread)

    def gather_squares(self, values: np.ndarray) -> np.ndarray:
        """The diagonal of Z' diag(values) Z."""
        return self.gather(values) if self.basis is None else values @ self.basis**2


class Layout:
    """
    Attributes:
        spans: For each term, its blocks.
        entries: For each entry of each F: its column of the data, the place of that one's predictor, and its block.
        correlated: The blocks that have an autocorrelation.
        paces: For each of those, how its times are spaced.
        parts: The places of the predictors that have random terms.
    """

    def __init__(self, predictors: Predictors) -> None:
        self.terms, self.size = predictors.joined, 0
        self.blocks: list[EffectBlock] = []
        self.spans: list[range] = []
        self.entries: list[tuple[np.ndarray, int, int]] = []
        for term in self.terms:
            self.spans.append(span := range(len(self.blocks), len(self.blocks) + len(term.names)))
            columns, size = zip(np.ascontiguousarray(term.matrix.T), term.parts, strict=True), len(term.levels)
            self.entries += [(column, part, a) for column, part in columns for a in span]
            precision = Precision.of(None if term.times is None else term.times[:, :size])
            for _ in span:
                place, self.size = slice(self.size, self.size + size), self.size + size
                self.blocks.append(EffectBlock(term.group, term.codes, place, precision, term.basis))
        self.correlated = [a for a, block in enumerate(self.blocks) if block.precision.parameters]
        self.paces = [term.pace for term in self.terms if term.pace is not None]
        self.count, self.parts = len(self.entries) + len(self.correlated), sorted({x[1] for x in self.entries})

    def factors(self, entries: np.ndarray) -> list[np.ndarray]:
        """Each term's F, on the last two axes."""
        pieces = np.split(entries, np.cumsum([len(span) ** 2 for span in self.spans]), axis=-1)
        return [x.reshape(*x.shape[:-1], len(span), len(span)) for x, span in zip(pieces, self.spans, strict=False)]

    def rho(self, entries: np.ndarray, a: int) -> Any:
        return entries[..., len(self.entries) + self.correlated.index(a)] if a in self.correlated else None

    def precisions(self, entries: np.ndarray) -> list[Band]:
        return [block.precision.matrix(self.rho(entries, a)) for a, block in enumerate(self.blocks)]

    def by_term(self, u: np.ndarray) -> list[np.ndarray]:
        """Each term's share of u, with its blocks and its levels on the last two axes."""
        ends = [(self.blocks[span[0]].place.start, self.blocks[span[-1]].place.stop, len(span)) for span in self.spans]
        return [u[..., first:last].reshape(*u.shape[:-1], count, -1) for first, last, count in ends]

    def loadings(self, entries: np.ndarray) -> Loadings:
        """Draws of the entries are a first axis."""
        found: Loadings = []
        for factor, term in zip(self.factors(entries), self.terms, strict=True):
            places = {i: slice(term.parts.index(i), term.parts.index(i) + term.parts.count(i)) for i in term.parts}
            for column in np.moveaxis(factor, -1, 0):
                found.append({i: column[..., own] @ term.matrix[:, own].T for i, own in places.items()})
        return found

    def effects(self, entries: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        """Each term's b, with its columns and its levels on the last two axes."""
        return [factor @ own for factor, own in zip(self.factors(entries), self.by_term(u), strict=True)]

    def at_rows(self, u: np.ndarray) -> list[np.ndarray]:
        """For each block, each row's share of u."""
        return [block.at_rows(u[..., block.place]) for block in self.blocks]

    def added(self, linear: Sequence[Any], loadings: Loadings, u: Any) -> list[np.ndarray]:
        """The predictors plus Z u, where u may be given `at_rows`."""
        linear = list(linear)
        for own, values in zip(loadings, u if isinstance(u, list) else self.at_rows(u), strict=True):
            for part, loading in own.items():
                linear[part] = linear[part] + loading * values
        return linear

    def gathered(self, loadings: Loadings, slopes: Any) -> np.ndarray:
        """Z' times the slopes, which are indexed by part."""
        pairs = zip(self.blocks, loadings, strict=True)
        return np.concatenate([block.gather(along(own, slopes)) for block, own in pairs], axis=-1)


def along(loading: dict[int, np.ndarray], by_part: Any) -> np.ndarray:
    """The chain rule from the predictors to one block's u."""
    first, *others = (x * by_part[part] for part, x in loading.items())
    return sum(others, first)
