"""A range that is known to be short takes every count. In NumPy many rows go a part at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import jax
import numpy as np

from comjax.arrays.either import Array, held_constant, on_host, once_if_shared, xp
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

    counts: Array
    logs: Array
    top: Array
    doubt: Array
    tilt: Any = 0.0
    centre: Array | None = None  # a count to stand for the peak, which saves looking for it

    @classmethod
    def of(cls, term: Term, low: Array, high: Array, size: int | None = None) -> Self:
        """A range may be empty, if it starts at a count that has a term. Under JAX no count may reach `size`."""
        if on_host(low, high):
            first, last = once_if_shared(low), once_if_shared(high)
            every = first + down_rows(np.arange(np.max(last - first, initial=0) + 1), low)
            counts = np.minimum(every, np.maximum(last, first))
            logs = np.maximum(np.where(every <= last, term(counts), _NO_TERM), _NO_TERM)
        else:
            counts, (low, high) = xp.asarray(down_rows(np.arange(size or 0), low)), held_constant((low, high))
            logs = term(xp.clip(counts, low, xp.maximum(high, low)))
            logs = xp.where((counts < low) | (counts > high) | (logs < _NO_TERM), _NO_TERM, logs)
        top = held_constant(logs).max(0) + xp.zeros_like(low)
        doubt = xp.where(top < np.inf, 0, Doubt.UNDEFINED.value).astype(np.int32)
        return cls(counts, logs, xp.where(top > _NO_TERM, top, 0.0), doubt)

    @cached_property
    def peak(self) -> Array:
        if self.centre is not None:
            return self.centre
        return self.counts[0] + self.logs.argmax(0).astype(self.top.dtype) + xp.zeros_like(self.top)

    @property
    def at_peak(self) -> Array:
        if on_host(self.logs):
            return 0.0
        return xp.where(self.counts == self.peak, self.logs, 0.0).sum(0) - self.top

    def tilted(self, slope: Array) -> Self:
        logs = self.logs + slope * (self.counts - self.peak)
        return replace(self, logs=logs, top=held_constant(logs).max(0), tilt=self.tilt + slope)

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        return (logs := self.logs - self.top), xp.exp(logs)

    def add_up(self, features: Features = lambda *_: ()) -> list[Array]:
        logs, terms = self._terms
        total = terms.sum(0) * xp.where(self.doubt == 0, 1.0, np.nan).astype(terms.dtype)
        dot = partial(np.einsum, "k...,k...->...") if on_host(terms) else lambda a, b: (a * b).sum(0)
        is_empty, total = total == 0, xp.where(total == 0, 1.0, total)
        return [
            xp.where(is_empty, -np.inf, xp.log(total)),
            *(dot(terms, x) / total for x in features(self.counts, logs)),
        ]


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
