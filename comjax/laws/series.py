"""One law of the series, on all counts or on a range of them, and everything that follows from its sums."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np

from comjax.arrays.either import Array, held_constant, xp
from comjax.arrays.elementary import epsilon, largest, log_ratio, logarithm, near_zero
from comjax.laws.base import CountLaw, Tails, both_tails, positive_range, shifted_moments
from comjax.laws.randomness import Source
from comjax.laws.sampling import by_rejection
from comjax.sums.frame import Frame, in_range, locate, log_term, retilt, statistics
from comjax.sums.mode import find_mode
from comjax.sums.primitive import summarise
from comjax.sums.request import UU, UUU, UUUU, Power, Request, Rows, S, Sums, U, V, ordered
from comjax.sums.stirling import stirling_part
from comjax.sums.terms import Terms

_MOMENTS = (U, UU, UUU, UUUU)


def _log_of_zero(rate: Array) -> Array:
    """-inf, with a large but finite slope, which the moments at a rate of 0 cancel."""
    return rate * (1 / near_zero(rate)) - np.inf


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Law(CountLaw):
    """A kind of terms with parameters."""

    kind: Terms = field(metadata={"static": True})
    rows: Rows
    by_mean: bool = field(default=False, metadata={"static": True})

    @classmethod
    def from_rate(cls, kind: Terms, rate: Array, shape: Array) -> Self:
        log_rate = logarithm(xp.where(rate == 0, 1.0, rate))
        return cls(kind, Rows(xp.where(rate == 0, _log_of_zero(rate), log_rate), shape))

    @classmethod
    def from_mu(cls, kind: Terms, mu: Array, shape: Array) -> Self:
        """The law with log rate shape * log(mu), taken from a pivot beside mu so that no digit of mu is lost."""
        pivot = held_constant(xp.where(in_range(mu), xp.maximum(xp.floor(mu), 1), 1.0))
        tilt = xp.minimum(shape, largest(shape)) * log_ratio(xp.where(mu == 0, 1.0, mu), pivot)
        # The rate mu^shape has the slope 0 at 0 for a shape above 1, and none for one below, which is given as 0 too.
        return cls(kind, Rows(xp.where(mu == 0, _log_of_zero(xp.where(shape == 1, mu, 0.0)), tilt), shape, pivot))

    def sums(self, *powers: Power) -> tuple[Frame, Sums]:
        shape = xp.where(self.rows.shape == np.inf, largest(self.rows.shape), self.rows.shape)
        sums = summarise(Request(self.kind, ordered(powers), self.by_mean), self.rows._replace(shape=shape))
        return Frame(sums.anchor, sums.tilt, shape), sums

    def natural(self) -> Self:
        """The same law with a tilt for its location, which for the mean form takes a solve."""
        if not self.by_mean:
            return self
        (frame, sums), mean = self.sums(), held_constant(self.rows.location)
        # A mean that overflows has no sum, but there the log rate is shape * log(mean).
        beyond = xp.where(frame.shape > 0, held_constant(frame.shape) * logarithm(xp.maximum(mean, 1)), 0.0)
        return self._in_frame(frame._replace(tilt=xp.where(sums.log_total == np.inf, beyond, frame.tilt)))

    def _in_frame(self, frame: Frame) -> Self:
        return replace(self, rows=self.rows._replace(location=frame.tilt, pivot=frame.pivot), by_mean=False)

    @property
    def dtype(self) -> np.dtype:
        return self.rows.shape.dtype

    def limits(self) -> tuple[Array, Array]:
        if self.rows.low is None or self.rows.high is None:
            zero = xp.zeros((), self.rows.shape.dtype)
            return zero, zero + np.inf
        return self.rows.low, self.rows.high

    def restrict(self, low: Array, high: Array) -> Self:
        law, (lowest, highest) = self.natural(), self.limits()
        low, high = held_constant((xp.maximum(low, lowest), xp.minimum(high, highest)))
        return replace(law, rows=law.rows._replace(low=low, high=high))

    def log_rate(self) -> Array:
        rows = self.natural().rows
        return retilt(rows.location, rows.shape, rows.pivot, xp.zeros_like(rows.location))

    def _log_prob(self, frame: Frame, sums: Sums, count: Array) -> Array:
        at = statistics(self.kind, frame.anchor, count, count - frame.anchor)
        log_prob = log_term(self.kind, frame, at) - sums.log_total
        # Far enough out both parts of the log term overflow, and the second is always the larger.
        return xp.where(~(log_prob > -np.inf) & (sums.log_total > -np.inf), -np.inf, log_prob)

    def log_prob(self, count: Array, summed: tuple[Frame, Sums] | None = None) -> Array:
        (frame, sums), (low, high) = summed or self.sums(), self.limits()
        inside = (count >= low) & (count <= high) & in_range(count)
        log_prob = self._log_prob(frame, sums, held_constant(xp.where(inside, count, 0.0)))
        return xp.where(inside | xp.isnan(log_prob), log_prob, -np.inf)

    def log_prob_if_positive(self, count: Array) -> Array:
        """The chance of 0 follows from the whole sum, so this takes no second one."""
        if self.rows.low is not None:
            return self.restrict(*positive_range(count)).log_prob(count)
        (frame, sums), inside = self.sums(), (count >= 1) & in_range(count)
        count = held_constant(xp.where(inside, count, 1.0))
        log_zero = self._log_prob(frame, sums, xp.zeros_like(frame.anchor))
        # Where next to all the mass is at 0, the term at 1 is all of the rest, to rounding.
        faint = log_zero > -(epsilon(count) ** 1.5)
        log_rest = logarithm(-xp.expm1(xp.where(faint, -1.0, log_zero)))
        log_one = xp.where(faint, frame.tilt + (1 - self.kind.stirling_share) * (frame.shape - 1), log_rest)
        log_prob = self._log_prob(frame, sums, count) - xp.where(frame.tilt == -np.inf, 0.0, log_one)
        # The term at 2 is below rounding there, but has the slope of log P(1) at a location of 0.
        two = _odds_of_two(self.kind, frame, xp.where(faint, -log_zero, 0.0))
        log_prob = xp.where(faint & (count == 1), -two, log_prob)
        return xp.where(inside | xp.isnan(log_prob), log_prob, -np.inf)

    def log_normalizer(self) -> Array:
        """The log of the sum of all terms, in which that of 0 is 1."""
        frame, sums = self.sums()
        return -self._log_prob(frame, sums, xp.zeros_like(frame.anchor))

    def _log_mass(self, frame: Frame, sums: Sums, low: Array, high: Array) -> Array:
        lowest, highest = self.limits()
        low, high = xp.maximum(low, lowest), xp.minimum(high, highest)
        empty = low > high
        # Starting from this law's own frame makes both sums share any rounding of the parameters.
        part = self._in_frame(frame).restrict(xp.where(empty, lowest, low), xp.where(empty, lowest, high)).sums()[1]
        log_mass = self._log_prob(frame, sums, part.anchor) + part.log_total
        vanishes = (sums.log_total == np.inf) | ~in_range(low)
        log_mass = xp.where(empty | vanishes, -np.inf, xp.where(log_mass > 0, 0.0, log_mass))
        return xp.where(xp.isnan(sums.log_total), np.nan, log_mass)

    def log_mass(self, low: Array, high: Array) -> Array:
        return self._log_mass(*self.sums(), low, high)

    def tails(self, order: int = 1) -> Tails:
        frame, sums = self.sums(*_MOMENTS[:order])

        def log_tails(count: Array) -> tuple[Array, Array]:
            lower = (count - frame.anchor) + 0.5 < sums.moments[U]  # sum the tail away from the mean
            far = self._log_mass(frame, sums, xp.where(lower, 0.0, count + 1), xp.where(lower, count, np.inf))
            return both_tails(far, lower)

        return log_tails

    def moments(self, order: int) -> list[Array]:
        powers = _MOMENTS[:order]
        frame, sums = self.sums(*powers)
        shift, *raw = (sums.moments[power] for power in powers)
        central = shifted_moments([shift, *raw], -shift)[1:]
        return [
            frame.anchor + shift,
            *(xp.where(x == np.inf, np.inf, moment) for x, moment in zip(raw, central, strict=True)),
        ]

    def mean_log_factorial(self) -> Array:
        frame, sums = self.sums(U, V, *[S] * (1 - self.kind.stirling_share))
        pivot, log_pivot = frame.pivot, xp.log(frame.pivot)
        at_anchor = xp.where(pivot == 1, 0.0, pivot * (log_pivot - 1) + stirling_part(pivot))
        linear = xp.where(pivot == 1, 0.0, sums.moments[U]) * log_pivot
        return at_anchor + linear + sums.moments[V] + sums.moments.get(S, 0.0)

    def entropy(self) -> Array:
        frame, sums = self.sums(U, V, *[S] * (1 - self.kind.stirling_share))
        moment = sums.moments
        linear = xp.where(frame.tilt == -np.inf, 0.0, frame.tilt) * moment[U]
        entropy = sums.log_total - linear + frame.shape * moment[V] + moment.get(S, 0.0)
        return xp.where(moment[U] == np.inf, np.inf, entropy)

    def divergence_from(self, other: "Law") -> Array:
        """KL(self || other) for two unrestricted laws of one kind."""
        frame, sums = self.sums(U, V)
        their_frame, their_sums = other.sums()
        their_tilt = retilt(their_frame.tilt, their_frame.shape, their_frame.pivot, frame.anchor)
        at_anchor = -sums.log_total - other._log_prob(their_frame, their_sums, frame.anchor)
        slope = xp.where(frame.tilt == -np.inf, 0.0, frame.tilt - their_tilt)
        found = at_anchor + slope * sums.moments[U] - (frame.shape - their_frame.shape) * sums.moments[V]
        return xp.where((their_frame.tilt == -np.inf) & (frame.tilt > -np.inf), np.inf, found)

    def peak_frame(self) -> Frame:
        """The frame in which tilt * u - shape * v is at most `Frame.rise`. It takes no sum, except for a mean."""
        rows = held_constant(self.natural().rows)
        shape = xp.where(rows.is_valid(), xp.minimum(rows.shape, largest(rows.shape)), np.nan)
        return locate(self.kind, *rows._replace(shape=shape)).finite()

    def mode(self) -> Array:
        return find_mode(self.kind, self.peak_frame(), *self.limits())

    def draw(self, source: Source) -> Array:
        return by_rejection(self.kind, self.peak_frame(), *self.limits(), source)


def _odds_of_two(kind: Terms, frame: Frame, odds_of_one: Array) -> Array:
    """The term at 2 over that at 1, from the term at 1 over that at 0."""
    return odds_of_one * xp.exp(-math.log(2) * (frame.shape if kind.stirling_share else 2 * frame.shape - 1))
