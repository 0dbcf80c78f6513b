"""What goes into the engine and what comes out."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from comjax.arrays.either import Array, look_up, xp
from comjax.sums.terms import Terms

Power = tuple[int, int, int]  # the exponents of the statistics u, v and s in one moment
ONE, U, V, S = (0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)
UU, UV, VV = (2, 0, 0), (1, 1, 0), (0, 2, 0)
UUU, UUV, UVV, UUUU = (3, 0, 0), (2, 1, 0), (1, 2, 0), (4, 0, 0)


def times(a: Power, b: Power) -> Power:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


def degree(powers: Iterable[Power]) -> int:
    """The highest power of u in these moments, with v as about its square."""
    return max((i + 2 * j + n for i, j, n in powers), default=0)


def ordered(powers: Iterable[Power]) -> tuple[Power, ...]:
    return tuple(sorted(set(powers)))


@dataclass(frozen=True)
class Request:
    """The static part of a sum: the kind of terms, the moments wanted, and whether `location` is the exact mean."""

    kind: Terms
    powers: tuple[Power, ...]
    by_mean: bool

    @property
    def layout(self) -> Any:
        """The tree of the sums, whose leaves `stacked` puts in a matrix."""
        return jax.tree.structure(Sums(0, 0, 0, dict.fromkeys(self.powers, 0)))


class Rows(NamedTuple):
    """The parameters of each sum.

    `location` is the mean, or else the tilt at `pivot` (None is 1, which makes it the log rate). `low` and
    `high` are both None or both counts that limit the sum; a mean takes neither them nor a pivot.
    """

    location: Array
    shape: Array
    pivot: Array | None = None
    low: Array | None = None
    high: Array | None = None

    @property
    def has_shared_limits(self) -> bool:
        return all(limit is None or limit.size == 1 for limit in (self.low, self.high))

    def is_valid(self, by_mean: bool = False) -> Array:
        valid = (self.shape >= 0) & ((self.location >= 0) if by_mean else ~xp.isnan(self.location))
        return valid if self.low is None or self.high is None else valid & (self.low >= 0) & (self.low <= self.high)

    def in_full(self) -> "Rows":
        """With what the rows share repeated for each."""
        return jax.tree.map(lambda x: xp.broadcast_to(x, self.location.shape), self)

    def take(self, index: Array) -> "Rows":
        """Some of these flat rows. What they share stays one number."""
        return jax.tree.map(lambda x: look_up(x, index) if x.ndim else x, self)

    def at(self, index: Array) -> "Rows":
        """The same, in full."""
        return self.take(index).in_full()


class Sums(NamedTuple):
    """A frame's anchor and tilt, the log of the sum over the anchor's term, and raw moments in that frame."""

    anchor: Array
    tilt: Array
    log_total: Array
    moments: dict[Power, Array]


Limits = tuple[Array, Array]  # the lowest and the highest count, or None for both
Progress = tuple[Sums, Array]  # the sums so far, and which rows are done


def stacked(tree: Any) -> Array:
    """The sums as one matrix, to gather from or scatter to."""
    leaves = jax.tree.leaves(tree)
    return xp.stack([x.astype(leaves[0].dtype) for x in leaves])
