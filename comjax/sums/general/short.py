"""Known rows in NumPy: a short range takes every count, and many rows go a part at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import jax
import numpy as np

from comjax.arrays.either import Array, on_host, once_if_shared
from comjax.sums.general.windows import Doubt, Term, down_rows

Features = Callable[[Array, Array], Sequence[Array]]  # of the counts, and of their log terms less the largest
SHORT = 512  # about here, adding up every count costs what it does to find those that matter
_CELLS_A_PART, _LONG_ROWS_A_PART = 2**15, 512  # few enough to stay in the cache, and enough to hide Python's steps
_NO_TERM = -1e30  # a log term of -inf, in a form that can be multiplied by 0
_Tree = TypeVar("_Tree")


def is_short(low: Array, high: Array) -> bool:
    return on_host(low, high) and bool(np.all(high - low < SHORT))


@dataclass(frozen=True)
class EveryCount:
    """It stands for `Nodes` in a sum. It searches for nothing, and may be tilted by any slope."""

    counts: np.ndarray
    logs: np.ndarray
    top: np.ndarray
    doubt: np.ndarray
    tilt: Any = 0.0
    centre: np.ndarray | None = None  # a count to stand for the peak, which saves looking for it

    @classmethod
    def of(cls, term: Term, low: np.ndarray, high: np.ndarray) -> Self:
        """A range may be empty, if it starts at a count that has a term."""
        first, last = once_if_shared(low), once_if_shared(high)
        every = first + down_rows(np.arange(np.max(last - first, initial=0) + 1), low)
        logs = term(counts := np.minimum(every, np.maximum(last, first)))
        logs = np.maximum(np.where(every <= last, logs, _NO_TERM), _NO_TERM)
        zero = np.zeros(np.broadcast_shapes(logs.shape[1:], low.shape), low.dtype)
        top = logs.max(0) + zero
        doubt = np.where(top < np.inf, 0, Doubt.UNDEFINED.value).astype(np.int32)
        return cls(counts, logs, np.where(top > _NO_TERM, top, 0.0), doubt)

    @cached_property
    def peak(self) -> np.ndarray:
        if self.centre is not None:
            return self.centre
        return self.counts[0] + self.logs.argmax(0).astype(self.top.dtype) + np.zeros_like(self.top)

    @property
    def at_peak(self) -> float:
        return 0.0

    def tilted(self, slope: Array) -> Self:
        logs = self.logs + slope * (self.counts - self.peak)
        return replace(self, logs=logs, top=logs.max(0), tilt=self.tilt + slope)

    @cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        return (logs := self.logs - self.top), np.exp(logs)

    def add_up(self, features: Features = lambda *_: ()) -> list[Array]:
        logs, terms = self._terms
        total = np.where(self.doubt == 0, terms.sum(0), np.nan)
        totals = (np.einsum("k...,k...->...", terms, x) for x in features(self.counts, logs))
        return [np.log(total), *(x / np.where(total == 0, 1, total) for x in totals)]


def in_parts(function: Callable[..., _Tree], trees: Any, lengths: Array, sums_all: bool = False) -> _Tree:
    """`function(*trees)`, which works row by row, and whose results have the rows on their last axes.

    Known rows go with others whose ranges have like `lengths`, so that one long range does not slow the rest, and the
    memory stays bounded. `sums_all` says that the function takes every count even of a long range.
    """
    leaves, layout = jax.tree.flatten(trees)
    if not on_host(leaves, lengths):
        return function(*trees)
    shape = np.broadcast_shapes(np.shape(lengths), *map(np.shape, leaves))
    lengths = np.broadcast_to(np.nan_to_num(lengths), shape).ravel()
    if lengths.size * (lengths.max(initial=0) + 1) <= _CELLS_A_PART or lengths.size < 2:
        parts: list[Any] = [np.arange(lengths.size)]
    else:
        bits, parts = np.frexp(np.clip(lengths, 7, np.inf if sums_all else SHORT))[1], []
        for own in np.unique(bits).tolist():
            size = _CELLS_A_PART >> own if sums_all or 2**own <= SHORT else _LONG_ROWS_A_PART
            parts += np.array_split(rows := np.flatnonzero(bits == own), -(-len(rows) // max(size, 1)))
    flat = [np.broadcast_to(x, shape).ravel() for x in leaves]
    found = [function(*jax.tree.unflatten(layout, [x[rows] for x in flat])) for rows in parts]

    def joined(*pieces: np.ndarray) -> np.ndarray:
        whole = np.empty((*pieces[0].shape[:-1], lengths.size), pieces[0].dtype)
        for rows, piece in zip(parts, pieces, strict=True):
            whole[..., rows] = piece
        return whole.reshape((*whole.shape[:-1], *shape))

    return jax.tree.map(joined, *found)
