"""The tilt at which a CMP has a given mean.

The slopes of a sum in the tilt are its higher moments. So one sum at a first guess gives a Taylor series for every
other, and with that both the root and the sums at the root. The series is cut where its next term is below rounding;
a row whose guess was too far off for that is summed again at the better one.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from comjax.arrays.either import Array, while_loop, xp
from comjax.arrays.elementary import epsilon, horner, log_one_plus, log_ratio
from comjax.sums.frame import TWO_COUNTS, Frame, pivot_of
from comjax.sums.methods.moments import powers_above, retilted
from comjax.sums.request import ONE, UU, UUU, UUUU, Power, Sums, U, ordered

_MOST_PASSES = 40  # one or two are usual; a row that uses them all gives NaN
_ORDER = 3  # of the series by which the sums follow the last step; at large means it saves the second pass
_NARROW = 2.5  # where the log terms bend by more than this at the anchor, three counts hold the mass


def _fitted_lag(mean: Array, nu: Array) -> Array:
    """The lag in rate = mean * (mean + lag)^(nu - 1), which is exact at nu = 0 and 1 whatever the lag.

    This one is right to second order in 1 / mean, and has terms for small means from a minimax fit. For nu up to 2.5,
    and for any nu at means from 3, the log rate is then close enough for one step.
    """
    nu = xp.minimum(nu, 100)
    x = xp.minimum(mean * nu, 1e6)
    far = x * x * (0.0099 + 0.0013 * nu * nu)
    slow = 1 + nu * (0.2223 + 0.0616 * nu) + (4 + nu) * far
    fast = mean * nu * (0.8272 + x * (0.1191 + 0.025 * nu * nu) + 12 * far)
    return 0.5 + 0.5 * slow / (slow + fast)


def first_guess(mean: Array, nu: Array) -> Frame:
    """A frame at a count next to the mean, with about the right tilt."""
    anchor = xp.round(mean)
    # A very narrow law lives on the two counts around its mean. Anchored at the lower one, its tilt is as large as
    # nu / mean, and rounding that would swamp the odds of the two. Anchored at the upper one, a mean just above the
    # lower count loses the digits of its excess. So for such a mean the anchor moves up only when the tilt is so large
    # that it would lose half of its own digits.
    excess = xp.maximum(mean - anchor, TWO_COUNTS * epsilon(mean) ** 0.5)
    anchor = xp.where((anchor > 0) & (mean > anchor) & (nu * excess > TWO_COUNTS * anchor), anchor + 1, anchor)
    offset, pivot = mean - anchor, pivot_of(anchor)
    gap = xp.where(anchor == 0, offset - 1, offset)
    toward = xp.where(gap > 0, 1 - gap, xp.where(anchor == 0, offset, 1 + gap))
    # The two cases share their logarithms.
    is_narrow = (nu > _NARROW * (pivot + 0.45)) & (toward > 0)
    log = log_one_plus(xp.where(is_narrow, 1.0, _fitted_lag(mean, nu)) / xp.where(is_narrow, pivot, mean))
    # With weights exp(-tilt), 1 and exp(tilt - bend) around the pivot, the mean is a quadratic in exp(tilt).
    bend = nu * log
    root = xp.abs(gap) + xp.sqrt(gap * gap + 4 * toward * (2 - toward) * xp.exp(-bend))
    odds = log_ratio(xp.where(is_narrow, 2 * toward, mean), xp.where(is_narrow, root, pivot))
    narrow = xp.where(gap == 0, bend / 2, xp.where(gap > 0, bend - odds, odds))
    tilt = xp.where(is_narrow, narrow, nu * odds + (nu - 1) * log)
    return Frame(anchor, xp.where(mean == 0, -np.inf, tilt), nu)


def _finite_or_zero(x: Array) -> Array:
    return xp.where(xp.isfinite(x), x, 0.0)


def _step(sums: Sums, offset: Array) -> tuple[Array, Array]:
    """The change of tilt that reaches the mean, and the length on which tilts are measured."""
    first, second, third, fourth = (sums.moments[power] for power in (U, UU, UUU, UUUU))
    variance = xp.where(second == np.inf, np.inf, second - first * first)
    skew = (third - first * (3 * variance + first * first)) / variance
    excess = (fourth - first * (4 * third - first * (6 * second - 3 * first * first))) / variance - 3 * variance
    is_met = xp.abs(offset - first) <= epsilon(offset) * xp.abs(offset)  # over a tiny variance, rounding is a long step
    newton = xp.where(is_met, 0.0, (offset - first) / variance)
    # Reverting the cumulant series saves a pass: exactly to third order, and to fourth as for a Poisson.
    # It is trusted only as a small correction.
    correction = _finite_or_zero(newton * horner([-skew / 2, skew * skew / 2 - excess / 6, -(skew**3) / 4], newton))
    # Half a standard deviation cannot cross the pole that a geometric series has at rate 1.
    length = 1 / xp.maximum(2 * xp.sqrt(variance), 1)
    return xp.clip(newton * (1 + xp.clip(correction, -0.5, 0.5)), -length, length), length


def _take_step(mean: Array, sums: Sums, settled: Array, powers: tuple[Power, ...]) -> tuple[Sums, Array]:
    """The sums after a step, and whether they have settled."""
    (step, length), eps = _step(sums, mean - sums.anchor), epsilon(mean)
    totals = {power: _finite_or_zero(x) for power, x in sums.moments.items()}
    # The sums follow the last step by its series, whose higher terms can overflow where the moments do not.
    is_whole = xp.isfinite(sum(sums.moments.values()))
    most = length * xp.where(is_whole, eps ** (1 / (_ORDER + 1)), 2 * eps**0.5)
    settled = settled | ~(xp.abs(step) > most + 4 * eps * xp.abs(sums.tilt))
    gain = retilted(totals | {ONE: 0.0}, ONE, step, _ORDER)
    share = 1 / (1 + gain)
    moved = {p: retilted(totals | {p: sums.moments[p]}, p, step, _ORDER) * share for p in powers}
    # A step that settles is so small that a series gives log(1 + gain), in far less code than `log_one_plus`.
    log = gain * horner([(-1) ** n / (n + 1) for n in range(_ORDER)], gain)
    return Sums(sums.anchor, sums.tilt + step, sums.log_total + log, moved), settled


def solve_mean(
    method: Callable[[Frame, tuple[Power, ...]], Sums], guess: Frame, mean: Array, powers: tuple[Power, ...]
) -> Sums:
    """The sums, by `method`, of the CMP with this mean, from any guess. The steps are bounded, and repeated."""
    needed = ordered(powers_above([U, *powers], _ORDER))

    def one_pass(state: tuple[Array, Sums, Array]) -> tuple[Array, Sums, Array]:
        passes, sums, settled = state
        return passes + 1, *_take_step(mean, method(guess._replace(tilt=sums.tilt), needed), settled, powers)

    start = Sums(guess.anchor, guess.tilt, guess.tilt, dict.fromkeys(powers, guess.tilt))
    _, sums, settled = while_loop(
        lambda state: (state[0] < _MOST_PASSES) & ~state[2].all(),
        one_pass,
        (np.int32(0), start, xp.zeros_like(guess.tilt, bool)),
    )
    return jax.tree.map(lambda x: xp.where(settled, x, np.nan), sums)._replace(anchor=guess.anchor)


def follow_to_mean(
    totals: dict[Power, Array],
    anchor: Array,
    mean: Array,
    is_apart: Array,
    tilt: Array,
    powers: Sequence[Power],
    order: int,
) -> tuple[Array, dict[Power, Array]]:
    """From a close guess: the change of tilt that gives the mean, by two of Halley's steps, and the totals there.

    The totals are of the terms times powers of some x, which is linear in the count. `anchor` and `mean` are values of
    x, and the change is per unit of x. Where the anchor's term `is_apart`, the totals lack it.
    """
    # The anchor's term joins each derivative here, with its exact distance from the mean.
    own = xp.where(is_apart, mean - anchor, 0.0)
    slopes = {(n, 0, 0): totals[n + 1, 0, 0] - mean * totals[n, 0, 0] - own * anchor**n for n in range(order + 1)}

    def halley(value: Array, slope: Array, bend: Array) -> Array:
        return value / (slope - value / slope * bend / 2)

    step = -halley(slopes[ONE], slopes[U], slopes[UU])
    step = step - halley(*(retilted(slopes, (n, 0, 0), step, order - n) for n in range(3)))
    step = xp.where(tilt == -np.inf, 0.0, step)
    return step, {power: retilted(totals, power, step, order) for power in powers}
