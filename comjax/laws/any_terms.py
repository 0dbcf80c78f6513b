"""A law whose masses are in proportion to any terms. All that it says is by the general sum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from comjax.arrays.either import Array, held_constant, on_host, only_if, special, xp
from comjax.arrays.elementary import log_one_minus_exp
from comjax.laws.base import CountLaw, Tails, by_smaller_tail, positive_range, shifted_moments
from comjax.laws.quantile import quantile
from comjax.laws.randomness import HostSource, Source
from comjax.laws.sampling import as_integers
from comjax.sums.general.nodes import Nodes, most_of, nodes_within
from comjax.sums.general.short import EveryCount, in_parts, is_short
from comjax.sums.general.windows import Term, find_windows

_FAINT = -0.01  # a log chance above which its complement is summed, and not taken as the rest


def _log_total(nodes: Any) -> tuple[Array, Array]:
    return nodes.top, nodes.add_up()[0]


def _moments(order: int, nodes: Any) -> list[Array]:
    log, *raw = nodes.add_up(lambda counts, _: [(counts - nodes.peak) ** n for n in range(1, order + 1)])
    return [log, nodes.peak + raw[0], *shifted_moments(raw, -raw[0])[1:]]


def _window(term: Term, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    if is_short(low, high):
        return np.array([low, high])
    windows = find_windows(term, low, high)
    return np.where(windows.doubt == 0, [windows.firsts.min(0), windows.lasts.max(0)], low)


def _inverted(uniforms: np.ndarray, term: Term, low: np.ndarray, high: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The quantiles of the columns `rows` of the uniforms, by bisection in the sums of all counts from low to high."""
    every = EveryCount.of(term, low, high)
    totals = np.exp(every.logs - every.top).cumsum(0)
    aims, below = uniforms[:, rows] * totals[-1], np.zeros((len(uniforms), len(rows)), int)
    for stride in 2 ** np.arange(len(totals).bit_length())[::-1]:
        below += stride * (np.take_along_axis(totals, np.minimum(below + stride, len(totals)) - 1, 0) < aims)
    return np.where(totals[-1] > 0, low + below, np.nan)


@dataclass(frozen=True)
class TermsLaw(CountLaw):
    """With NumPy's limits it runs in NumPy. The term must then be a `Partial` whose leaves broadcast with the rows.

    Attributes:
        low, high: They have the shape of the rows.
        poison: 0, or NaN where the parameters are invalid.
        is_normalised: Whether the terms are masses already, so that a mass takes no sum.
        found: The nodes, if they are at hand.
    """

    term: Term
    low: Array
    high: Array
    poison: Any = 0.0
    is_normalised: bool = False
    found: Nodes | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.low.dtype

    def limits(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _within(self, low: Any, high: Any) -> tuple[Array, Array]:
        """The part of this range that lies within the law's. An empty one starts at a count that has a term."""
        low, high = xp.broadcast_arrays(xp.maximum(low, self.low), xp.minimum(high, self.high))
        is_empty = (low > high) | (low == np.inf)
        return xp.where(is_empty, self.low, low), xp.where(is_empty, -1.0, high)

    def restrict(self, low: Array, high: Array) -> Self:
        low, high = self._within(*held_constant((low, high)))
        return replace(self, low=low, high=high, is_normalised=False, found=None)

    @cached_property
    def nodes(self) -> Nodes:
        return self.found or nodes_within(self.term, self.low, self.high)

    def _summed(self, function: Callable[[Any], Any], *ends: Array) -> Any:
        """The function of the nodes of a range, which by default is the law's own."""
        if not ends and not on_host(self.low):
            return function(self.nodes)
        low, high = ends or self.limits()
        return in_parts(lambda *x: function(nodes_within(*x)), (self.term, low, high), high - low)

    def _means(self, function: Callable[[Any], list[Array]]) -> list[Array]:
        """The function gives the log of the sum first, as `Nodes.add_up` does. Terms that are all 0 make no law."""
        sums = self._summed(function)
        return [x + xp.where(sums[0] > -np.inf, self.poison, np.nan) for x in sums]

    @cached_property
    def log_total(self) -> tuple[Any, Any]:
        """In two parts, of which the first is large and constant."""
        if self.is_normalised:
            return 0.0, self.poison
        top, log = self._summed(_log_total)
        return top, log + xp.where(log > -np.inf, self.poison, np.nan)

    def _as_chance(self, log: Array, rest: Any = 0.0) -> Array:
        log = (log - self.log_total[0]) + (rest - self.log_total[1])
        return xp.where(log > 0, log - held_constant(log), log)

    def log_prob(self, count: Array) -> Array:
        inside = (count >= self.low) & (count <= self.high) & (count < np.inf)
        log = self._as_chance(self.term(held_constant(xp.where(inside, count, self.low))[None])[0])
        return xp.where(inside | xp.isnan(self.log_total[1]), log, -np.inf)

    def log_prob_if_positive(self, count: Array) -> Array:
        log_zero = self.log_prob(xp.zeros_like(self.low))
        is_faint = log_zero > _FAINT
        rest = log_one_minus_exp(xp.where(is_faint, _FAINT, log_zero))
        summed = only_if(most_of(is_faint) > 0, lambda: self.log_mass(*positive_range(self)), rest)
        return self.log_prob(xp.where(count == 0, -1.0, count)) - xp.where(is_faint, summed, rest)

    def _log_sum(self, low: Array, high: Array) -> tuple[Any, Array]:
        """Of the terms in a range, in the two parts of `log_total`."""
        return self._summed(_log_total, low, high)

    def log_mass(self, low: Array, high: Array) -> Array:
        return self._as_chance(*self._log_sum(*self._within(low, high)))

    def tails(self, order: int = 1) -> Tails:
        self.log_total  # noqa: B018 - so that a search takes it before its loop

        def log_tails(count: Array) -> tuple[Array, Array]:
            # A law can be so skewed that either tail is the small one, on either side of the mean.
            zero = xp.zeros_like(count := count + xp.zeros_like(self.low))
            return by_smaller_tail(*self.log_mass(xp.stack([zero, count + 1]), xp.stack([count, zero + np.inf])))

        return log_tails

    def moments(self, order: int) -> list[Array]:
        return self._means(partial(_moments, order))[1:]

    def mean_log_factorial(self) -> Array:
        return self._means(lambda x: x.add_up(lambda k, _: [xp.where(k < 2, 0.0, special.gammaln(k + 1))]))[1]

    def entropy(self) -> Array:
        log_total, mean_log = self._means(lambda x: x.add_up(lambda _, logs: [logs]))
        return log_total - mean_log

    def mode(self) -> Array:
        rows = self.term, self.low, self.high
        peak = in_parts(lambda term, low, high: find_windows(term, low, high, True).peak, rows, self.high - self.low)
        return peak + 0 * self.log_total[1]

    def _draw_in_numpy(self, source: HostSource) -> np.ndarray:
        """A row's masses are taken once for all its draws."""
        rows = np.arange(self.low.size).reshape(self.low.shape)
        places = np.argsort(np.broadcast_to(rows, source.shape).ravel(), kind="stable").reshape(rows.size, -1).T
        uniforms = source.uniforms(1, self.dtype).ravel()
        first, last = in_parts(_window, (self.term, self.low, self.high), self.high - self.low)
        found = in_parts(partial(_inverted, uniforms[places]), (self.term, first, last, rows), last - first, True)
        uniforms[places] = (found + 0 * self.log_total[1]).reshape(places.shape)
        return uniforms.reshape(source.shape)

    def draw(self, source: Source) -> Array:
        """The quantile of a uniform. Where the lattice holds every count that matters, that takes no search."""
        if isinstance(source, HostSource) and on_host(self.low):
            return as_integers(counts := self._draw_in_numpy(source), np.zeros_like(counts))
        uniform, nodes = source.uniforms(1, self.dtype)[0], self.nodes
        masses = xp.moveaxis(nodes.weights * xp.exp(nodes.logs - nodes.top), 0, -1).cumsum(-1)
        counts = nodes.counts[0] + (masses < (uniform * masses[..., -1])[..., None]).sum(-1)
        is_wide = (nodes.weights[0] != 1) & (nodes.doubt == 0)
        counts = xp.where(is_wide, only_if(most_of(is_wide) > 0, lambda: quantile(self, uniform), counts), counts)
        return as_integers(counts + 0 * self._means(lambda x: x.add_up())[0], xp.zeros_like(counts))
