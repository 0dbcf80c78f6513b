"""Where each random effect is, and the products with the sparse matrix Z that maps them to the predictors.

A term's effects are b = F u in each level, where u is standard normal and F F' is their covariance. So a variance of 0
is an ordinary point. A slot is one entry of u over all the levels of a term, and the whole u lists slot after slot.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from comjax.design.blocks import Predictors


class Slot(NamedTuple):
    """`part` is the place of its predictor, and `place` its own in u."""

    group: str
    part: int
    codes: np.ndarray
    place: slice

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start


def add_up(codes: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The sums along the last axis, by code."""
    if values.ndim == 1:
        return np.bincount(codes, values, size)
    return np.array([add_up(codes, row, size) for row in values]).reshape(*values.shape[:-1], size)


class Layout:
    """
    Attributes:
        spans: For each term, its slots.
        entries: For each entry of each F, row by row, its column of the data and its slot.
        parts: The places of the predictors that have random terms.
    """

    def __init__(self, predictors: Predictors) -> None:
        self.terms, self.size = predictors.random, 0
        self.term_parts = [part for part, block in enumerate(predictors.blocks.values()) for _ in block.random]
        self.slots: list[Slot] = []
        self.spans: list[range] = []
        self.entries: list[tuple[np.ndarray, int]] = []
        for part, term in zip(self.term_parts, self.terms, strict=True):
            self.spans.append(span := range(len(self.slots), len(self.slots) + len(term.names)))
            self.entries += [(column, a) for column in np.ascontiguousarray(term.matrix.T) for a in span]
            for _ in span:
                self.slots.append(Slot(term.group, part, term.codes, slice(self.size, self.size + len(term.levels))))
                self.size += len(term.levels)
        self.parts = sorted({slot.part for slot in self.slots})

    def factors(self, entries: np.ndarray) -> list[np.ndarray]:
        """Each term's F, on the last two axes."""
        pieces = np.split(entries, np.cumsum([len(span) ** 2 for span in self.spans])[:-1], axis=-1)
        return [x.reshape(*x.shape[:-1], len(span), len(span)) for x, span in zip(pieces, self.spans, strict=True)]

    def by_term(self, u: np.ndarray) -> list[np.ndarray]:
        """Each term's share of u, with its slots and its levels on the last two axes."""
        ends = [(self.slots[span[0]].place.start, self.slots[span[-1]].place.stop, len(span)) for span in self.spans]
        return [u[..., first:last].reshape(*u.shape[:-1], count, -1) for first, last, count in ends]

    def loadings(self, entries: np.ndarray) -> np.ndarray:
        """For each slot, what a unit of it adds to each row's predictor. Draws of the entries are a middle axis."""
        pairs = zip(self.factors(entries), self.terms, strict=True)
        return np.concatenate([np.moveaxis(factor, -1, 0) @ term.matrix.T for factor, term in pairs])

    def variances(self, loadings: np.ndarray, parts: int) -> list[Any]:
        """What the effects add to the variance of each predictor."""
        pairs = list(zip(self.slots, loadings, strict=True))
        return [sum(loading**2 for slot, loading in pairs if slot.part == part) for part in range(parts)]

    def effects(self, entries: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        """Each term's b, with its columns and its levels on the last two axes."""
        return [factor @ own for factor, own in zip(self.factors(entries), self.by_term(u), strict=True)]

    def new_groups(self, random: np.random.Generator, draws: int) -> list[np.ndarray]:
        """As `at_rows`, for draws of u from its own law."""
        return [random.normal(size=(draws, slot.codes.max(initial=0) + 1))[:, slot.codes] for slot in self.slots]

    def at_rows(self, u: np.ndarray) -> list[np.ndarray]:
        """For each slot, each row's entry of u."""
        return [u[..., slot.place].take(slot.codes, -1) for slot in self.slots]

    def added(self, linear: Sequence[Any], loadings: np.ndarray, u: Any) -> list[np.ndarray]:
        """The predictors plus Z u, where u may be given `at_rows`."""
        linear = list(linear)
        for slot, loading, values in zip(
            self.slots, loadings, u if isinstance(u, list) else self.at_rows(u), strict=True
        ):
            linear[slot.part] = linear[slot.part] + loading * values
        return linear

    def gathered(self, loadings: np.ndarray, slopes: Any) -> np.ndarray:
        """Z' times the slopes, which are indexed by part."""
        pairs = zip(self.slots, loadings, strict=True)
        return np.concatenate([add_up(x.codes, loading * slopes[x.part], x.size) for x, loading in pairs], axis=-1)
