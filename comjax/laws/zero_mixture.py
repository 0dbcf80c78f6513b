"""A law without its zeros, and a law mixed with a point mass at 0. They nest."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from comjax.arrays.either import Array, held_constant, xp
from comjax.arrays.elementary import largest, log_one_plus
from comjax.laws.base import CountLaw, Delegate, Tails, by_smaller_tail, positive_range, shifted_moments
from comjax.laws.randomness import Source
from comjax.laws.sampling import INVALID


def _p_log_p(log_p: Array) -> Array:
    return xp.exp(log_p) * xp.where(log_p == -np.inf, 0.0, log_p)


def _log_add(a: Array, b: Array) -> Array:
    """logaddexp whose gradient is 0, not NaN, where both are -inf."""
    nothing = (a == -np.inf) & (b == -np.inf)
    larger, smaller = xp.where(a > b, a, b), xp.where(a > b, b, a)
    return xp.where(nothing, -np.inf, larger + log_one_plus(xp.exp(smaller - xp.where(nothing, 0.0, larger))))


@dataclass(frozen=True)
class Positive(Delegate):
    """`whole` given that it is not 0. The log mass takes no second sum; the rest is that of the narrower range."""

    whole: CountLaw

    @cached_property
    def inner(self) -> CountLaw:
        return self.whole.restrict(*positive_range(self.whole))

    @property
    def dtype(self) -> np.dtype:
        return self.whole.dtype

    def log_prob(self, count: Array) -> Array:
        return self.whole.log_prob_if_positive(count)

    log_prob_if_positive = log_prob


@dataclass(frozen=True)
class ZeroMixture(CountLaw):
    """0 with probability exp(log_zero), and otherwise, with probability exp(log_rest), a draw from `base`.

    The log of a chance of exactly 0 has no slope to pass on. Where that can happen, `ends` has for each of the two
    chances an array that is 0, and that has the chance's slope there.
    """

    log_zero: Array
    log_rest: Array
    base: CountLaw
    ends: tuple[Array, Array] | None = None

    @property
    def chances(self) -> tuple[Array, Array]:
        at_zero, at_one = self.ends or (0.0, 0.0)
        return xp.exp(self.log_zero) + at_zero, xp.exp(self.log_rest) + at_one

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    def _mix(self, has_zero: Any, log_base: Array) -> Array:
        """The log probability of an event, from whether it holds 0 and its log probability under the base."""
        log = _log_add(xp.where(has_zero, self.log_zero, -np.inf), self.log_rest + log_base)
        return log if self.ends is None else log + xp.log1p(sum(self._ends_within(has_zero, log_base, log)))

    def _ends_within(self, has_zero: Any, log_base: Array, log: Array) -> tuple[Array, Array]:
        """`ends` given an event, whose log probability is `log`."""
        assert self.ends is not None
        is_possible, most = log > -np.inf, largest(log)

        def share(log_chance: Array) -> Array:
            """One so large that its own slopes would overflow is held constant."""
            lead = xp.where(is_possible, log_chance - log, -np.inf)
            moves = xp.abs(lead) < xp.log(most) / 4
            return xp.where(moves, xp.exp(xp.where(moves, lead, 0.0)), held_constant(xp.minimum(xp.exp(lead), most)))

        return self.ends[0] * share(xp.where(has_zero, 0.0, -np.inf)), self.ends[1] * share(log_base)

    def limits(self) -> tuple[Array, Array]:
        low, high = self.base.limits()
        return xp.where(self.log_zero == -np.inf, low, 0.0), xp.where(self.log_rest == -np.inf, 0.0, high)

    def log_prob(self, count: Array) -> Array:
        log_base = self.base.log_prob(count)
        if isinstance(self.base, Positive):  # a hurdle, where each count has one source
            return xp.where((count == 0) & ~xp.isnan(log_base), self.log_zero, self.log_rest + log_base)
        return self._mix(count == 0, log_base)

    def log_prob_if_positive(self, count: Array) -> Array:
        return xp.where(self.log_rest > -np.inf, self.base.log_prob_if_positive(count), np.nan)

    def log_mass(self, low: Array, high: Array) -> Array:
        return self._mix((low <= 0) & (high >= 0), self.base.log_mass(low, high))

    def tails(self, order: int = 1) -> Tails:
        base_tails = self.base.tails(order)

        def log_tails(count: Array) -> tuple[Array, Array]:
            lower, upper = base_tails(count)
            return by_smaller_tail(self._mix(count >= 0, lower), self._mix(count < 0, upper))

        return log_tails

    def restrict(self, low: Array, high: Array) -> "ZeroMixture":
        log_base = self.base.log_mass(low, high)
        log_zero, log_rest = xp.where((low <= 0) & (high >= 0), self.log_zero, -np.inf), self.log_rest + log_base
        total = self._mix((low <= 0) & (high >= 0), log_base)
        ends = self.ends and self._ends_within((low <= 0) & (high >= 0), log_base, total)
        unused = log_base == -np.inf  # its weight is 0, but it must not be NaN
        base = self.base.restrict(xp.where(unused, 0.0, low), xp.where(unused, np.inf, high))
        return ZeroMixture(log_zero - total, log_rest - total, base, ends)

    def moments(self, order: int) -> list[Array]:
        zero, rest = self.chances
        mean, *central = self.base.moments(order)
        about_mixed = shifted_moments([xp.zeros_like(mean), *central], zero * mean)
        mixed = [zero * (-rest * mean) ** n + rest * about_mixed[n - 1] for n in range(2, order + 1)]
        return [rest * mean, *(xp.where(mean == np.inf, np.inf, moment) for moment in mixed)]

    def mean_log_factorial(self) -> Array:
        return self.chances[1] * self.base.mean_log_factorial()

    def entropy(self) -> Array:
        base_zero = self.base.log_prob(xp.zeros_like(self.log_zero))
        positive = xp.exp(self.log_rest) * (self.base.entropy() + _p_log_p(base_zero))
        # Near 1, the chance of 0 keeps its digits only as the rest of the others.
        others = -xp.exp(self.log_rest) * xp.expm1(base_zero)
        log_zero = xp.where(others < 0.5, log_one_plus(-xp.minimum(others, 0.5)), self._mix(np.True_, base_zero))
        return positive + _p_log_p(self.log_rest) * xp.expm1(base_zero) - _p_log_p(log_zero)

    def mode(self) -> Array:
        mode = self.base.mode()
        lead = self.log_prob(mode) - self.log_prob(xp.zeros_like(mode))
        return xp.where(lead <= 0, 0.0, xp.where(xp.isnan(self.log_rest), np.nan, mode))

    def draw(self, source: Source) -> Array:
        gate_source, base_source = source.split()
        counts, is_zero = self.base.draw(base_source), gate_source.uniforms(1, self.dtype)[0] < xp.exp(self.log_zero)
        return xp.where(xp.isnan(self.log_zero) | (counts == INVALID), INVALID, xp.where(is_zero, 0, counts))
