"""The negative binomial law, on all counts or on a range of them. It needs no series.

The mass is in the saddle-point form of Loader (2000): two half deviances and Stirling's remainders, none larger than
the result, so it is exact up to the Poisson limit. Everyday tails are incomplete beta functions. The others, and the
moments of a range, add up that mass on the nodes of the general method. The nodes are constants, so JAX differentiates
the sums as they stand.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import betainc, betaincc

from comjax.arrays.either import (
    Array,
    held_constant,
    most_of,
    on_host,
    only_if,
    repeat_at_most,
    traced_once,
    with_slopes,
    xp,
)
from comjax.arrays.elementary import (
    epsilon,
    largest,
    log_one_minus_exp,
    log_one_plus,
    log_one_plus_ratio,
    log_shortfall,
    logarithm,
    near_zero,
    quotient,
    reciprocal,
)
from comjax.laws.base import CountLaw, Tails, by_smaller_tail, positive_range, shifted_moments
from comjax.laws.beta_fraction import beta_fraction
from comjax.laws.quantile import quantile
from comjax.laws.randomness import Source
from comjax.laws.sampling import INVALID, as_integers
from comjax.laws.series import Law
from comjax.sums.frame import depth, in_range
from comjax.sums.methods.euler_maclaurin import JUNCTION, block_nodes, route_over
from comjax.sums.stirling import gamma_remainder, stirling_part
from comjax.sums.terms import CMP

_LEAVES_ENOUGH = -0.1  # a log lower tail below which the upper one is exact as the rest
_PLAIN = 1e4  # the largest count and theta for the incomplete beta function
_ROWS_A_CHUNK = 512  # whose terms stay in the cache, in NumPy
_MOST_BLOCKS = 48  # enough for a window of 1e20 counts; a longer one gives NaN


def finite_theta(theta: Array) -> Array:
    """An infinite theta is the Poisson. A finite stand-in gives it to rounding, and its square is still a float."""
    most = largest(theta) ** 0.5 / 16
    return xp.where(theta > most, most, theta)


def _deviance_of_theta(count: Array, mean: Array, theta: Array) -> Array:
    """The half deviance of theta from theta * (count + theta) / (mean + theta). Where its gap overflows, the log in it
    is far below rounding."""
    gap = (count - mean) / (mean + theta)
    found = theta * log_shortfall(xp.where(gap < np.inf, gap, 0.0), count + theta, mean + theta)
    return xp.where(gap < np.inf, found, count * (theta / (mean + theta)))


def slope_in_log_theta(count: Array, mean: Array, theta: Array) -> Array:
    """Of the log mass. The digamma functions come less their logs, which cancel near the Poisson."""
    total = count + theta
    digammas = count / (2 * total) + theta * (gamma_remainder(total, 1) - gamma_remainder(theta, 1))
    return digammas - _deviance_of_theta(count, mean, theta)


def _relative_gap(count: Array, mean: Array) -> Array:
    """(count - mean) / mean, with a slope that is finite at a tiny mean."""
    return xp.where(mean < 0.5, count * reciprocal(mean) - 1, (count - mean) / xp.maximum(mean, 0.25))


@traced_once
@with_slopes(  # JAX's own slope of a quotient squares the divisor, which overflows long before the mean does
    lambda _, log, *__: xp.zeros_like(log),
    lambda d, _, count, mean, theta: d * (_relative_gap(count, mean) * (theta / (mean + theta))),
    lambda d, _, count, mean, theta: d * (slope_in_log_theta(count, mean, theta) / theta),
)
def log_mass_at(count: Array, mean: Array, theta: Array) -> Array:
    """For a mean above 0, and a count that is whole or above 10. The count is held constant."""
    k, both = xp.maximum(count, 1), mean + theta
    # No quotient of the mean and theta stands alone, since a network's outputs can put it beyond the range of floats.
    gap = xp.where(both < 1, (mean - k) * (theta / both), theta * ((mean - k) / both)) / k
    others = k * log_shortfall(gap, mean, both * (k / (k + theta))) + stirling_part(k)
    remainders = gamma_remainder(k + theta) - gamma_remainder(theta) - 0.5 * log_one_plus_ratio(k, theta)
    at_zero = xp.minimum(mean, theta) * (xp.maximum(mean, theta) / both)
    return xp.where(count == 0, -at_zero, remainders - others) - _deviance_of_theta(count, mean, theta)


def _reach(peak: Array, direction: int, room: Array, mean: Array, theta: Array) -> Array:
    """How far from the peak the mass matters. For theta of 1 or more the log mass is concave, so a chord
    overshoots that distance and Newton's steps come back toward it. For less, it falls faster than the geometric."""
    drop, top, decay = depth(mean) + 5, log_mass_at(peak, mean, theta), xp.log1p(theta / mean)

    def fall(distance: Array) -> Array:
        return top - log_mass_at(peak + direction * distance, mean, theta)

    def steepness(distance: Any) -> Array:
        count = peak + direction * distance - (direction < 0)
        return direction * (decay - xp.log1p((theta - 1) / (xp.maximum(count, 0) + 1)))

    deviation = xp.sqrt(mean) * xp.sqrt(1 + mean / theta)
    distance = xp.minimum(xp.ceil(xp.fmin(6 * deviation, drop / xp.abs(steepness(0)))) + 2, room)
    distance = xp.fmin(xp.ceil(distance * xp.fmax(drop / xp.abs(fall(distance)), 1)), room)
    for _ in range(2):
        distance = distance - xp.floor(
            xp.clip(xp.nan_to_num((fall(distance) - drop) / steepness(distance)), 0, distance)
        )
    # The spare counts keep moments exact even where the peak is all of the sum, to rounding.
    return xp.minimum(xp.where(theta < 1, xp.ceil(drop / decay), distance) + 3, room)


def _log_tail(low: np.ndarray, high: np.ndarray, mean: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """By the incomplete beta function, whose argument is the smaller of the two chances. It is NaN for a range that is
    no tail, and for numbers so large or small that the function would lose digits."""
    end, size, mean_ = (x.astype(float) for x in (np.where(low == 0, high + 1, low), theta, mean))
    is_plain = ((low == 0) != (high == np.inf)) & (end < _PLAIN) & (size < _PLAIN) & (size > 1 / _PLAIN)
    is_small, tail = mean_ < size, np.full(end.shape, np.nan)
    arguments = np.where(is_small, end, size), np.where(is_small, size, end), np.minimum(mean_, size) / (mean_ + size)
    for function, rows in ((betainc, is_small != (low == 0)), (betaincc, is_small == (low == 0))):
        tail[rows & is_plain] = function(*(x[rows & is_plain] for x in arguments))
    return np.where(tail > 1e-100, np.log(tail), np.nan).astype(mean.dtype)


def _add_up(
    function: Callable[..., list[Array]], size: int, peak: Array, low: Array, high: Array, mean: Array, theta: Array
) -> list[Array]:
    back, ahead = (_reach(peak, *side, *held_constant((mean, theta))) for side in ((-1, peak - low), (1, high - peak)))
    route = route_over(peak - back, back, back + ahead, two_ends=True)
    top, affordable = log_mass_at(peak, mean, theta), route.blocks <= _MOST_BLOCKS

    def step(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        distance, weight, position = block_nodes(route, block, state[0], two_ends=True)
        u = xp.where(weight == 0, 0.0, distance - back)
        count = xp.where(weight == 0, peak, route.first + distance)
        log = log_mass_at(count, mean, theta) - top
        weight = weight * xp.exp(log)
        return position, state[1] + xp.stack([weight, *(weight * x for x in function(count, u, log, mean, theta))]).sum(
            1
        )

    blocks = xp.max(xp.where(affordable, route.blocks, 0.0), initial=0).astype(np.int32)
    start = xp.full_like(peak, JUNCTION), xp.zeros_like(top, shape=(1 + size, peak.size))
    total, *totals = repeat_at_most(_MOST_BLOCKS, blocks, step, start)[1]
    log_total = top + xp.log(total * xp.where(route.integrates, route.length, 1.0))
    return [xp.where(affordable, x, np.nan) for x in (log_total, *(x / total for x in totals))]


def _or_else(holds: Array, closed: Array, by_sum: Callable[[], Array]) -> Array:
    """The sum is taken only if some row needs it."""
    return xp.where(holds, closed, only_if(most_of(~holds) > 0, by_sum, closed))


def _hazard_by_theta(mean: Array, theta: Array) -> Array:
    return log_shortfall(-mean / (mean + theta), theta, mean + theta)


@with_slopes(
    lambda d, _, mean, theta: d * (theta / (mean + theta)), lambda d, _, mean, theta: d * _hazard_by_theta(mean, theta)
)
def _hazard(mean: Array, theta: Array) -> Array:
    """-log P(0). It is the mean where mean / theta is below rounding, and perhaps below the least float."""
    return xp.where(mean < epsilon(mean) ** 2 * theta, mean, theta * log_one_plus_ratio(mean, theta))


def _chance_positive(mean: Array, theta: Array) -> Array:
    return -xp.expm1(-_hazard(mean, theta))


def _odds_of_zero(mean: Array, theta: Array) -> Array:
    return xp.exp(-_hazard(mean, theta)) * reciprocal(_chance_positive(mean, theta))


@with_slopes(  # a tiny slope of the hazard would underflow before the tiny chance divided it
    lambda d, _, mean, theta: (
        d * (xp.minimum(theta, 1) * _odds_of_zero(mean, theta) * reciprocal((mean + theta) / xp.maximum(theta, 1)))
    ),
    lambda d, _, mean, theta: d * (_hazard_by_theta(mean, theta) * _odds_of_zero(mean, theta)),
)
def _log_chance_positive(mean: Array, theta: Array) -> Array:
    return logarithm(_chance_positive(mean, theta))


def _moments_if_positive(mean: Array, theta: Array) -> list[Array]:
    """The mean and the variance. Where zeros are the rule they are taken about 1, so that nothing cancels."""
    odds, hazard, one = quotient(mean, theta), _hazard(mean, theta), np.ones((), mean.dtype)
    positive, is_rare = -xp.expm1(-hazard), hazard < 0.5
    beyond = xp.where(is_rare, log_shortfall(-positive, xp.exp(-xp.minimum(hazard, 1)), one), hazard - positive)
    surplus = xp.where(odds < 1, theta * log_shortfall(low := xp.minimum(odds, 1), 1 + low, one), mean - hazard)
    excess, whole = (surplus + beyond) * reciprocal(positive), mean * reciprocal(positive)
    variance = xp.where(
        is_rare, whole * (mean + odds) - excess * (1 + excess), whole * (1 + odds - whole * xp.exp(-hazard))
    )
    return [1 + excess, variance]


@dataclass(frozen=True)
class NegativeBinomialLaw(CountLaw):
    """`low` and `high` are both None or both counts."""

    mean: Array
    theta: Array
    low: Any = None
    high: Any = None

    @property
    def dtype(self) -> np.dtype:
        return self.mean.dtype

    @cached_property
    def _poison(self) -> Array:
        """0, or NaN if the parameters are invalid."""
        low, high = self.limits()
        return xp.where((self.mean >= 0) & (self.theta > 0) & (low <= high), 0.0, np.nan).astype(self.dtype)

    @cached_property
    def _safe(self) -> tuple[Array, Array]:
        """Parameters that the formulas can take. A mean of 0 stands just above, where the slopes are its own."""
        mean = xp.where((self.mean >= 0) & (self.mean < np.inf), self.mean, 1.0)
        theta = finite_theta(xp.where(self.theta > 0, self.theta, 1.0))
        return xp.where(mean == 0, mean + near_zero(mean), mean), theta

    def limits(self) -> tuple[Any, Any]:
        return (np.zeros((), self.dtype), np.array(np.inf, self.dtype)) if self.low is None else (self.low, self.high)

    def restrict(self, low: Array, high: Array) -> Self:
        lowest, highest = self.limits()
        return replace(self, low=xp.maximum(low, lowest), high=xp.minimum(high, highest))

    def _peak(self, low: Array, high: Array) -> Array:
        mean, theta = held_constant(self._safe)
        return xp.clip(xp.floor(xp.maximum(mean - mean / theta, 0)), low, high)

    def sums(
        self, low: Any, high: Any, function: Callable[..., list[Array]] = lambda *_: [], size: int = 0
    ) -> list[Array]:
        """The log of the mass from `low` to `high`, and the means there of the `size` values of a function.

        Its arguments are the count, its distance from the peak, its log mass less the peak's, the mean and theta.
        """
        peak = self._peak(low, high)
        rows = [xp.broadcast_to(x, peak.shape).ravel() for x in (peak, low, high, *self._safe)]
        if not on_host(rows) or peak.size <= _ROWS_A_CHUNK:
            return [x.reshape(peak.shape) for x in _add_up(function, size, *rows)]
        order = np.argsort(np.minimum(rows[2] - rows[1], 1e3 + rows[3]))
        sums = np.empty((1 + size, peak.size), self.dtype)
        for chunk in np.array_split(order, peak.size // _ROWS_A_CHUNK):  # rows of like length go together
            sums[:, chunk] = _add_up(function, size, *(x[chunk] for x in rows))
        return list(sums.reshape(-1, *peak.shape))

    def _by_fraction(self, counts: Array) -> tuple[Array, Array, Array]:
        """log P(X < count) and log P(X >= count) of the whole law, and where they hold."""
        (mean, theta), is_inside = self._safe, (counts > 0) & (counts < np.inf)
        k = held_constant(xp.where(is_inside & in_range(counts), counts, 1.0))
        success, failure = mean / (mean + theta), theta / (mean + theta)
        is_upper = held_constant(success * (k + theta + 2) < k + 1)
        a, b, x = (xp.where(is_upper, *pair) for pair in ((k, theta), (theta, k), (success, failure)))
        fraction, holds = beta_fraction(a, b, x)
        small = log_mass_at(k, mean, theta) + logarithm(fraction * (k / a))
        holds = holds & (small < _LEAVES_ENOUGH) & in_range(counts)
        large = log_one_minus_exp(small := xp.where(holds, small, -1.0))
        lower = xp.where(is_inside, xp.where(is_upper, large, small), xp.where(counts > 0, 0.0, -np.inf))
        upper = xp.where(is_inside, xp.where(is_upper, small, large), xp.where(counts > 0, -np.inf, 0.0))
        return lower, upper, holds | ~is_inside

    def _log_sum(self, low: Any, high: Any) -> Array:
        """The log of the mass from `low` to `high`. An everyday tail takes no sum, and under JAX nor does a band."""
        if not on_host(low, high, self._safe):
            low, high, *_ = xp.broadcast_arrays(low, high, *self._safe)
            (below, upto), (start, beyond), holds = self._by_fraction(xp.stack([low, high + 1]))
            whole, part = xp.where(start < upto, start, upto), xp.where(start < upto, beyond, below)
            holds = holds.all(0) & (part - whole < _LEAVES_ENOUGH)
            log = whole + log_one_minus_exp(xp.where(holds, part - whole, -1.0))
            return _or_else(holds, log, lambda: self.sums(low, high)[0])
        low, high, mean, theta = np.broadcast_arrays(low, high, *self._safe)
        log = _log_tail(low, high, mean, theta)
        if (rest := np.isnan(log)).any():
            log[rest] = NegativeBinomialLaw(mean[rest], theta[rest]).sums(low[rest], high[rest])[0]
        return log

    @property
    def _is_positive(self) -> bool:
        """Whether the range is known to be all counts but 0, which has closed forms."""
        limits = self.limits()
        return on_host(limits) and np.shape(sum(limits)) == () and limits == (1, np.inf)

    @cached_property
    def _log_total(self) -> Any:
        if self._is_positive:
            return _log_chance_positive(*self._safe)
        return 0.0 if self.low is None else self._or_whole(self._log_sum(*self._range(self.low, self.high)), 0.0)

    def _or_whole(self, summed: Array, whole: Any) -> Array:
        """A law that is too wide to sum is as good as untruncated, if all that it loses lies far below its peak."""
        low, high = self._range(self.low, self.high)
        lost = low * xp.exp(log_mass_at(*held_constant((low, *self._safe))))
        is_whole = (high == np.inf) & (self._peak(low, high) > low) & (lost < epsilon(lost))
        return xp.where(is_whole & xp.isnan(summed), whole, summed)

    def _range(self, low: Any, high: Any) -> tuple[Array, Array]:
        """A range that can be summed, in place of an empty one."""
        usable = (low <= high) & in_range(low)
        return xp.where(usable, low, 0.0), xp.where(usable, high, 0.0)

    def _certain_or(self, log: Array, has_lowest: Any, possible: Any) -> Array:
        """The log probability of an event, with the exact 0 and -inf that a mean of 0 gives. The slope stays."""
        log = xp.where((self.mean == 0) | (log > 0), log - held_constant(log), log)
        possible = possible & (has_lowest | (self.mean != 0)) & (self.mean < np.inf)
        return xp.where(possible, log, -np.inf) + self._poison

    def _log_prob(self, count: Array, low: Any, high: Any, log_total: Any) -> Array:
        inside = (count >= low) & (count <= high) & in_range(count)
        log = log_mass_at(held_constant(xp.where(inside, count, 0.0)), *self._safe) - log_total
        return self._certain_or(log, count == low, inside)

    def log_prob(self, count: Array) -> Array:
        return self._log_prob(count, *self.limits(), self._log_total)

    def log_prob_if_positive(self, count: Array) -> Array:
        if self.low is not None:
            return self.restrict(*positive_range(self)).log_prob(count)
        # Near a mean of 0 the two logs cancel, and log P(1) is minus the odds of 2 against 1.
        mean, theta = self._safe
        is_faint = (count == 1) & (mean + mean / theta < epsilon(mean) ** 0.5)
        tiny = xp.where(is_faint, mean, 0.0)
        faint = self._certain_or(-(tiny + quotient(tiny, theta)) / 2, True, True)
        return xp.where(is_faint, faint, self._log_prob(count, 1, np.inf, _log_chance_positive(mean, theta)))

    def log_mass(self, low: Array, high: Array) -> Array:
        lowest, highest = self.limits()
        low, high = xp.maximum(low, lowest), xp.minimum(high, highest)
        log = self._log_sum(*self._range(low, high)) - self._log_total
        return self._certain_or(log, low == lowest, (low <= high) & in_range(low))

    def tails(self, order: int = 1) -> Tails:
        self._log_total  # noqa: B018 - so that a search takes it before its loop

        def log_tails(count: Array) -> tuple[Array, Array]:
            # The law can be so skewed that either tail is the small one, on either side of the mean.
            count = count + xp.zeros_like(self._poison)
            zero = xp.zeros_like(count)
            if on_host(count):  # where it costs no compilation to leave out the long sums that are not needed
                lower = self.log_mass(zero, count)
                upper = self.log_mass(count + 1, xp.where(lower < _LEAVES_ENOUGH, zero - 1, np.inf))
            elif self.low is None:  # one fraction gives both
                *closed, holds = self._by_fraction(count + 1)
                ends = self._range(xp.stack([zero, count + 1]), xp.stack([count, zero + np.inf]))
                logs = _or_else(holds, xp.stack(closed), lambda: self.sums(*ends)[0])
                lower = self._certain_or(logs[0], True, count >= 0)
                upper = self._certain_or(logs[1], count < 0, in_range(count + 1))
            else:
                lower, upper = self.log_mass(xp.stack([zero, count + 1]), xp.stack([count, zero + np.inf]))
            lower, upper = by_smaller_tail(lower, xp.where(lower < _LEAVES_ENOUGH, zero, upper))
            return xp.where(self.mean == np.inf, -np.inf, lower), xp.where(self.mean == np.inf, 0.0, upper)

        return log_tails

    def _at_the_ends(self, value: Array, at_zero: Any = 0.0) -> Array:
        value = xp.where(self.mean == 0, value - held_constant(value) + at_zero, value)
        return xp.where(self.mean == np.inf, np.inf, value) + self._poison

    def moments(self, order: int) -> list[Array]:
        if self.low is None:
            mean, theta = self._safe
            odds = mean / theta
            variance = mean * (1 + odds)
            moments = [mean, variance, variance * (1 + 2 * odds), variance * (1 + 6 * odds * (1 + odds) + 3 * variance)]
        elif order <= 2 and self._is_positive:
            moments = _moments_if_positive(*self._safe)
        else:
            ends = self._range(self.low, self.high)
            raw = self.sums(*ends, lambda k, u, *_: [u**n for n in range(1, order + 1)], order)[1:]
            moments = [self._peak(*ends) + raw[0], *shifted_moments(raw, -raw[0])[1:]]
            moments = list(map(self._or_whole, moments, replace(self, low=None, high=None).moments(order)))
        return [self._at_the_ends(x, 0.0 if n else self.limits()[0]) for n, x in enumerate(moments[:order])]

    def mean_log_factorial(self) -> Array:
        def log_factorial(k: Array) -> Array:
            return xp.where(k < 2, 0.0, k * (logarithm(xp.maximum(k, 1)) - 1) + stirling_part(k))

        ends = self._range(*self.limits())
        return self._at_the_ends(self.sums(*ends, lambda k, *_: [log_factorial(k)], 1)[1], log_factorial(ends[0]))

    def entropy(self) -> Array:
        ends = self._range(*self.limits())
        log_total, mean_log = self.sums(*ends, lambda k, u, log, *_: [log], 1)
        at_peak = log_mass_at(self._peak(*ends), *self._safe) - (0.0 if self.low is None else log_total)
        return self._at_the_ends(-at_peak - mean_log)

    def mode(self) -> Array:
        return xp.where(self.mean == np.inf, self.limits()[1], self._peak(*self.limits())) + self._poison

    def draw(self, source: Source) -> Array:
        """A Poisson count whose rate is a gamma variate. Given that it is positive, the time of its first event comes
        by inversion, and the rest is another such count. Any other range takes the quantile of a uniform."""
        (mean, theta), (low, high) = self._safe, self.limits()
        first, count_source = source.split()
        uniform_source, gamma_source = first.split()
        uniform, positive = uniform_source.uniforms(1, self.dtype)[0], low == 1
        at_least_one = _chance_positive(mean, theta)
        spent = xp.where(positive, theta * xp.expm1(-log_one_plus(-uniform * at_least_one) / theta), 0.0)
        size = theta + positive
        is_poisson = size > epsilon(size) ** -2
        gamma = xp.where(is_poisson, size, gamma_source.gammas(xp.where(is_poisson, 1.0, size)))
        rate = xp.where(self.mean == np.inf, np.inf, gamma / (theta + spent) * xp.maximum(mean - spent, 0))
        rest = Law.from_mu(CMP, rate, np.ones((), self.dtype)).draw(count_source)
        counts, other = xp.where(positive, xp.maximum(rest + 1, rest), rest), (low > 1) | (high < np.inf)

        def by_inversion() -> Array:
            inverted = xp.where(in_range(self.mean) | (high < np.inf), quantile(self, uniform), np.inf)
            return xp.where(other, as_integers(inverted, xp.zeros_like(inverted)), counts)

        return xp.where(xp.isnan(self._poison), INVALID, only_if(other.any(), by_inversion, counts))
