"""A law whose masses are in proportion to any terms. All that it says is by the general sum."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from comjax.arrays.either import Array, held_constant, look_up, most_of, on_host, only_if, special, xp
from comjax.arrays.elementary import epsilon, log_one_minus_exp
from comjax.laws.base import CountLaw, Tails, by_smaller_tail, positive_range, shifted_moments
from comjax.laws.quantile import quantile
from comjax.laws.randomness import HostSource, Source
from comjax.laws.sampling import as_integers
from comjax.sums.general.nodes import Nodes, nodes_within
from comjax.sums.general.short import EveryCount, in_parts, is_short
from comjax.sums.general.windows import SMOOTH, Doubt, Term, find_window, nearest_peak

_FAINT = -0.01  # a log chance above which its complement is summed, and not taken as the rest


def adds_up_to_one(log_total: Array) -> Array:
    return xp.abs(log_total) < 16 * epsilon(log_total) ** 0.5


def _log_total(nodes: Any) -> tuple[Array, Array]:
    return nodes.top, nodes.add_up()[0]


def _moments(order: int, nodes: Any) -> list[Array]:
    log, *raw = nodes.add_up(lambda counts, _: [(counts - nodes.peak) ** n for n in range(1, order + 1)])
    return [log, nodes.peak + raw[0], *shifted_moments(raw, -raw[0])[1:]]


def _window(term: Term, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    if is_short(low, high):
        return np.array([low, high])
    window = find_window(term, low, high)
    return np.where(window.doubt == 0, [window.first, window.last], low)


def _place_of(totals: Array, uniforms: Array) -> Array:
    """Where each uniform falls among its row's running totals, by bisection."""
    size = math.prod(totals.shape[1:])
    aims, rows, flat = uniforms * totals[-1], np.arange(size).reshape(totals.shape[1:]), totals.reshape(-1)
    below = xp.zeros_like(aims, dtype=np.int32 if totals.size < 2**31 else np.int64)
    for stride in (2**i for i in reversed(range(len(totals).bit_length()))):
        below += stride * (look_up(flat, (xp.minimum(below + stride, len(totals)) - 1) * size + rows) < aims)
    return below


def _inverted(uniforms: np.ndarray, term: Term, low: np.ndarray, high: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The quantiles of the columns `rows` of the uniforms, by bisection in the sums of all counts from low to high."""
    every = EveryCount.of(term, low, high)
    totals = np.exp(every.logs - every.top).cumsum(0)
    return np.where(totals[-1] > 0, low + _place_of(totals, uniforms[:, rows]), np.nan)


@dataclass(frozen=True)
class TermsLaw(CountLaw):
    """With NumPy's limits it runs in NumPy. The term must then be a `Partial` whose leaves broadcast with the rows.

    Attributes:
        low, high: They have the shape of the rows.
        poison: 0, or NaN where the parameters are invalid.
        is_normalised: Whether the terms are masses already, so that a mass takes no sum.
        found: The nodes, if they are at hand.
        every, size: As in `nodes_within`.
        whole: The normalised law of which this one is a range.
    """

    term: Term
    low: Array
    high: Array
    poison: Any = 0.0
    is_normalised: bool = False
    found: Nodes | None = None
    every: float = SMOOTH
    size: int | None = None
    whole: "TermsLaw | None" = None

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
        whole = self if self._may_be_endless else self.whole
        return replace(self, low=low, high=high, is_normalised=False, found=None, whole=whole)

    @cached_property
    def nodes(self) -> Nodes:
        return self.found or nodes_within(self.term, self.low, self.high, self.every, 0, self.size)

    @property
    def _may_be_endless(self) -> bool:
        """Whether these are masses that we did not write, whose tail may be too heavy to sum."""
        return self.is_normalised and self.every != SMOOTH

    def _summed(self, function: Callable[[Any], Any], *ends: Array, order: int = 0) -> Any:
        """The function of the nodes of a range, which by default is the law's own. Our own terms fall so fast that the
        nodes of their sum serve any moment."""
        if not ends and not on_host(self.low) and (not order or self.every == SMOOTH):
            return function(self.nodes)
        low, high = ends or self.limits()
        within = partial(nodes_within, every=self.every, order=order, size=self.size)
        return in_parts(lambda *x: function(within(*x)), (self.term, low, high), high - low)

    def _means(self, function: Callable[[Any], list[Array]], order: int = 0) -> list[Array]:
        """The function gives the log of the sum first, as `Nodes.add_up` does. Terms that are all 0 make no law, and
        nor do masses that do not add up to 1."""
        top, *sums = self._summed(lambda nodes: [nodes.top, *function(nodes)], order=order)
        is_law = adds_up_to_one(top + sums[0]) if self._may_be_endless else sums[0] > -np.inf
        return [x + xp.where(is_law, self.poison, np.nan) for x in sums]

    @cached_property
    def log_total(self) -> tuple[Any, Any]:
        """In two parts, of which the first is large and constant."""
        if self.is_normalised:
            return 0.0, self.poison
        top, log = self._summed(_log_total) if self.whole is None else self.whole._log_sum(self.low, self.high)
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
        if not self._may_be_endless:
            return self._summed(_log_total, low, high)
        # A range with no end is the rest of the counts below it, if that keeps more digits or its own sum fails.
        is_open = (high == np.inf) & (low <= high)
        ends = xp.stack([low, self.low + 0 * low]), xp.stack([high, xp.where(is_open, low, self.low) - 1])
        nodes = nodes_within(self.term, *ends, self.every)
        log, has_failed = replace(nodes, doubt=0 * nodes.doubt).add_up()[0], nodes.doubt != 0
        below = nodes.top[1] + log[1]
        is_rest = is_open & ~has_failed[1] & (below < xp.where(has_failed[0], -(epsilon(log) ** 0.25), np.log(0.5)))
        rest = log_one_minus_exp(xp.where(is_rest, below, -1.0))
        poison = xp.where(is_rest | ~has_failed[0], 1.0, np.nan).astype(log.dtype)
        return xp.where(is_rest, 0.0, nodes.top[0]), xp.where(is_rest, rest, log[0]) * poison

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
        return self._means(partial(_moments, order), order)[1:]

    def mean_log_factorial(self) -> Array:
        return self._means(lambda x: x.add_up(lambda k, _: [xp.where(k < 2, 0.0, special.gammaln(k + 1))]), 1)[1]

    def entropy(self) -> Array:
        log_total, mean_log = self._means(lambda x: x.add_up(lambda _, logs: [logs]))
        return log_total - mean_log

    def mode(self) -> Array:
        def mode(term: Term, low: Array, high: Array) -> Array:
            nodes = nodes_within(term, low, high, self.every, 0, self.size)
            if isinstance(nodes, EveryCount):
                return nodes.peak
            return nearest_peak(
                term, nodes.peak, xp.minimum(nodes.counts[-1] - nodes.counts[0], nodes.peak - low + 8), low, high
            )

        return in_parts(mode, (self.term, self.low, self.high), self.high - self.low) + 0 * self.log_total[1]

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
        weights = getattr(nodes, "weights", 1.0)
        counts = nodes.counts[0] + _place_of((weights * xp.exp(nodes.logs - nodes.top)).cumsum(0), uniform)
        is_endless = self._may_be_endless & (nodes.doubt == Doubt.ENDLESS.value)
        if isinstance(nodes, Nodes):
            is_wide = ((weights[0] != 1) & (nodes.doubt == 0)) | is_endless  # type: ignore[index]
            counts = xp.where(is_wide, only_if(most_of(is_wide) > 0, lambda: quantile(self, uniform), counts), counts)
        poison = xp.where(is_endless, self.poison, 0 * self._means(lambda x: x.add_up())[0])
        return as_integers(counts + poison, xp.zeros_like(counts))
