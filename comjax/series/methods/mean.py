"""Solve for the tilt at which a CMP has a given mean."""

from typing import Any

import numpy as np

from comjax.series.arrays import Array, only_if, while_loop, xp
from comjax.series.elementary import epsilon, horner, log_one_plus, log_ratio
from comjax.series.frame import Frame, pivot_of
from comjax.series.request import UU, UUU, UUUU, Method, Power, Sums, U, ordered, times

_MOST_PASSES = 40  # one or two are usual; a row that uses them all gives NaN
_SMALL_MEAN = 25.0
_NARROW = 2.5  # where the log terms bend by more than this at the anchor, three counts hold the mass


def rate_lag(mean: Any, nu: Any) -> Any:
    """The lag in rate = mean * (mean + lag)^(nu - 1), which is exact at nu = 0 and 1 whatever the lag.

    This one makes it right to second order in 1 / mean and to first order in the mean.
    """
    return 0.5 + 0.5 / (1 + 12 * mean * (nu / (4 + nu)))


def _small_lag(mean: Array, nu: Array) -> Array:
    """The same for small means, fitted by least squares: the log rate is within 0.006 for nu up to 2.5."""
    a, b, c = 1 + 0.772 * nu, 1 + 0.456 * nu, 1 + 0.061 * nu
    slow, fast = (a + 0.118 * nu * mean) * b * c, mean * nu * (0.83 * c + 0.35 * nu * mean * b) * a
    return 0.5 + 0.5 * slow / (slow + fast)


def first_guess(mean: Array, nu: Array) -> Frame:
    """A frame at the count nearest to the mean, with about the right tilt."""
    anchor = xp.round(mean)
    offset, pivot = mean - anchor, pivot_of(anchor)
    lag = xp.where(mean < _SMALL_MEAN, _small_lag(mean, xp.minimum(nu, 100)), rate_lag(mean, nu))
    smooth = nu * log_ratio(mean, pivot) + (nu - 1) * log_one_plus(lag / mean)

    def with_narrow_rows() -> Array:
        # With weights exp(-tilt), 1 and exp(tilt - bend) around the pivot, the mean is a quadratic in exp(tilt).
        bend = nu * xp.log1p(1 / pivot)
        gap = xp.where(anchor == 0, offset - 1, offset)
        toward = xp.where(gap > 0, 1 - gap, xp.where(anchor == 0, offset, 1 + gap))
        root = xp.abs(gap) + xp.sqrt(gap * gap + 4 * toward * (2 - toward) * xp.exp(-bend))
        odds = xp.log(2 * toward / root)
        narrow = xp.where(gap == 0, bend / 2, xp.where(gap > 0, bend - odds, odds))
        return xp.where((bend > _NARROW) & (toward > 0), narrow, smooth)

    tilt = only_if((nu > _NARROW * pivot).any(), with_narrow_rows, smooth)
    return Frame(anchor, xp.where(mean == 0, -np.inf, tilt), nu)


def _finite_or_zero(x: Array) -> Array:
    return xp.where(xp.isfinite(x), x, 0.0)


def _step(sums: Sums, offset: Array) -> tuple[Array, Array]:
    """The change of tilt that reaches the mean, and the length on which tilts are measured."""
    first, second, third, fourth = (sums.moments[power] for power in (U, UU, UUU, UUUU))
    variance = xp.where(second == np.inf, np.inf, second - first * first)
    skew = (third - first * (3 * variance + first * first)) / variance
    excess = (fourth - first * (4 * third - first * (6 * second - 3 * first * first))) / variance - 3 * variance
    newton = xp.where(offset == first, 0.0, (offset - first) / variance)
    # Reverting the cumulant series saves a pass: exactly to third order, and to fourth as for a Poisson.
    # It is trusted only as a small correction.
    correction = _finite_or_zero(newton * horner([-skew / 2, skew * skew / 2 - excess / 6, -(skew**3) / 4], newton))
    # Half a standard deviation cannot cross the pole that a geometric series has at rate 1.
    length = 1 / xp.maximum(2 * xp.sqrt(variance), 1)
    return xp.clip(newton * (1 + xp.clip(correction, -0.5, 0.5)), -length, length), length


def solve_mean(method: Method, guess: Frame, offset: Array, powers: tuple[Power, ...]) -> tuple[Sums, Array]:
    """The sums of the CMP whose mean is `offset` above the anchor, and the rows for which `method` held throughout."""
    anchor, tilt, nu = guess
    needed = ordered([U, UU, UUU, UUUU, *powers, *(times(power, U) for power in powers)])
    eps = epsilon(offset)

    def improve(state: tuple[Array, Sums, Array, Array]) -> tuple[Array, Sums, Array, Array]:
        passes, last, held, settled = state
        sums, holds = method(Frame(anchor, last.tilt, nu), needed)
        step, length = _step(sums, offset)
        held, moment = held & holds, sums.moments
        # The sums follow the last step to first order, so it may be as large as the root of the rounding.
        settled |= ~(xp.abs(step) > length * (2 * eps**0.5) + 4 * eps * xp.abs(last.tilt))
        moved = {p: moment[p] + _finite_or_zero(step * (moment[times(p, U)] - moment[p] * moment[U])) for p in powers}
        tilt = xp.where(held, last.tilt + step, last.tilt)
        return passes + 1, Sums(anchor, tilt, sums.log_total + step * moment[U], moved), held, settled

    def unsettled(state: tuple[Array, Sums, Array, Array]) -> Array:
        passes, _, held, settled = state
        return (passes < _MOST_PASSES) & xp.any(held & ~settled)

    zero, no = xp.zeros_like(offset), xp.zeros_like(offset, bool)
    start = Sums(anchor, tilt, zero, dict.fromkeys(powers, zero))
    _, sums, held, settled = while_loop(unsettled, improve, (np.int32(0), start, ~no, no))
    poison = xp.where(settled | ~held, zero, np.nan)  # a row that the method left keeps its tilt, to go on from
    moments = {power: moment + poison for power, moment in sums.moments.items()}
    return Sums(anchor, sums.tilt + poison, sums.log_total + poison, moments), held
