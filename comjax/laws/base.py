"""What every law of counts can do. Counts passed to its methods are whole floats of its dtype."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from comjax.arrays.either import Array, xp
from comjax.arrays.elementary import epsilon, log_one_minus_exp
from comjax.laws.randomness import Source

Tails = Callable[[Array], tuple[Array, Array]]


class CountLaw(ABC):
    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @abstractmethod
    def limits(self) -> tuple[Array, Array]:
        """The lowest and the highest count."""

    @abstractmethod
    def restrict(self, low: Array, high: Array) -> "CountLaw":
        """The law given that the count lies from `low` to `high`; NaN if no count does."""

    @abstractmethod
    def log_prob(self, count: Array) -> Array: ...

    @abstractmethod
    def log_prob_if_positive(self, count: Array) -> Array:
        """log P(X = count | X > 0), which most laws have more cheaply than by `restrict`."""

    @abstractmethod
    def log_mass(self, low: Array, high: Array) -> Array:
        """log P(low <= X <= high)."""

    @abstractmethod
    def tails(self, order: int = 1) -> Tails:
        """A function from a count to log P(X <= count) and log P(X > count), with the whole sum already taken.

        A caller that also wants `moments(order)` passes the same order, so that one sum serves both.
        """

    @abstractmethod
    def moments(self, order: int) -> list[Array]:
        """The mean, then the central moments from the second up to `order`, at most the fourth."""

    @abstractmethod
    def mean_log_factorial(self) -> Array: ...

    @abstractmethod
    def entropy(self) -> Array: ...

    @abstractmethod
    def mode(self) -> Array: ...

    @abstractmethod
    def draw(self, source: Source) -> Array:
        """Integer draws in the shape of the source, to which the parameters broadcast."""


def _of_inner(name: str) -> Any:
    return lambda self, *arguments: getattr(self.inner, name)(*arguments)


class Delegate(CountLaw):
    """A law that has shorter ways to some answers, and leaves the rest to an `inner` law that is the same."""

    @property
    @abstractmethod
    def inner(self) -> CountLaw: ...

    limits, restrict, log_prob, tails = map(_of_inner, ("limits", "restrict", "log_prob", "tails"))
    log_prob_if_positive, log_mass, mode, draw = map(_of_inner, ("log_prob_if_positive", "log_mass", "mode", "draw"))
    moments, mean_log_factorial, entropy = map(_of_inner, ("moments", "mean_log_factorial", "entropy"))


def both_tails(log: Array, is_lower: Array) -> tuple[Array, Array]:
    """The logs of the lower and the upper tail, from that of one of them."""
    rest = log_one_minus_exp(log)
    return xp.where(is_lower, log, rest), xp.where(is_lower, rest, log)


def by_smaller_tail(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The log of the larger tail is near 0, and exact only as the rest of the smaller. A tail that could not be summed
    is still the rest of the other, unless too few digits would be left."""
    is_lower = (lower <= upper) | xp.isnan(upper)
    small = xp.where(is_lower, lower, upper)
    is_lost = small > -(epsilon(small) ** 0.25)
    found = zip((lower, upper), both_tails(small, is_lower), strict=True)
    lower, upper = (xp.where(is_lost & xp.isnan(given), np.nan, x) for given, x in found)
    return lower, upper


def positive_range(like: Array) -> tuple[Any, Any]:
    return np.array(1, like.dtype), np.array(np.inf, like.dtype)


def shifted_moments(moments: list[Array], shift: Array) -> list[Array]:
    """E[(X + shift)^n] for n = 1, 2, ... from the same moments of X."""
    result, row = [], [xp.ones_like(shift), *moments]
    while len(row) > 1:
        row = [higher + shift * lower for lower, higher in pairwise(row)]
        result.append(row[0])
    return result
