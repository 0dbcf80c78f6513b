"""Solve for the tilt at which a CMP has a given mean."""

from typing import Any

import numpy as np
from jax import Array

from comjax.series.arrays import namespace, while_loop
from comjax.series.elementary import epsilon, horner, log_one_plus, log_ratio
from comjax.series.frame import Frame, pivot_of
from comjax.series.request import UU, UUU, UUUU, Method, Power, Sums, U, ordered, times

_MOST_PASSES = 40  # two or three are usual; a row that uses them all gives NaN
_NARROW = 2.5  # where the log terms bend by more than this at the anchor, three counts hold the mass


def rate_lag(mean: Any, nu: Any) -> Any:
    """The lag in rate = mean * (mean + lag)^(nu - 1), which is exact at nu = 0 and 1 whatever the lag.

    This one makes it right to second order in 1 / mean and to first order in the mean.
    """
    return 0.5 + 0.5 / (1 + 12 * mean * (nu / (4 + nu)))


def _first_guess(anchor: Array, offset: Array, nu: Array) -> Array:
    xp = namespace(offset)
    mean, pivot = anchor + offset, pivot_of(anchor)
    smooth = nu * log_ratio(mean, pivot) + (nu - 1) * log_one_plus(rate_lag(mean, nu) / mean)
    # With weights exp(-tilt), 1 and exp(tilt - bend) around the pivot, the mean is a quadratic in exp(tilt).
    bend = nu * log_one_plus(1 / pivot)
    gap = xp.where(anchor == 0, offset - 1, offset)
    toward = xp.where(gap > 0, 1 - gap, xp.where(anchor == 0, offset, 1 + gap))
    root = xp.abs(gap) + xp.sqrt(gap * gap + 4 * toward * (2 - toward) * xp.exp(-bend))
    odds = log_ratio(2 * toward, root)
    narrow = xp.where(gap == 0, bend / 2, xp.where(gap > 0, bend - odds, odds))
    return xp.where(mean == 0, -xp.inf, xp.where((bend > _NARROW) & (toward > 0), narrow, smooth))


def _finite_or_zero(x: Array) -> Array:
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, 0.0)


def _step(sums: Sums, offset: Array) -> tuple[Array, Array]:
    """The change of tilt that reaches the mean, and the length on which tilts are measured."""
    xp = namespace(offset)
    first, second, third, fourth = (sums.moments[power] for power in (U, UU, UUU, UUUU))
    variance = second - first * first
    skew = (third - first * (3 * variance + first * first)) / variance
    excess = (fourth - first * (4 * third - first * (6 * second - 3 * first * first))) / variance - 3 * variance
    newton = xp.where(offset == first, 0.0, (offset - first) / variance)
    # Reverting the cumulant series saves a pass: exactly to third order, and to fourth as for a Poisson.
    # It is trusted only as a small correction.
    correction = _finite_or_zero(newton * horner([-skew / 2, skew * skew / 2 - excess / 6, -(skew**3) / 4], newton))
    # Half a standard deviation cannot cross the pole that a geometric series has at rate 1.
    length = 1 / xp.maximum(2 * xp.sqrt(variance), 1)
    return xp.clip(newton * (1 + xp.clip(correction, -0.5, 0.5)), -length, length), length


def solve_mean(
    method: Method, anchor: Array, offset: Array, nu: Array, powers: tuple[Power, ...]
) -> tuple[Sums, Array]:
    """The sums of the CMP with mean anchor + offset, and the rows for which `method` held throughout."""
    xp = namespace(offset)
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
    start = Sums(anchor, _first_guess(anchor, offset, nu), zero, dict.fromkeys(powers, zero))
    _, sums, held, settled = while_loop(xp, unsettled, improve, (xp.zeros((), np.int32), start, ~no, no))
    poison = xp.where(settled, zero, xp.nan)
    moments = {power: moment + poison for power, moment in sums.moments.items()}
    return Sums(anchor, sums.tilt + poison, sums.log_total + poison, moments), held
