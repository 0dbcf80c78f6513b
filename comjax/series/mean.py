"""Solve for the tilt at which a CMP has a given mean."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from comjax.series.elementary import epsilon, horner, log_one_plus, log_ratio
from comjax.series.frame import Frame
from comjax.series.request import UU, UUU, UUUU, Method, Power, Sums, U, ordered, times

_MOST_PASSES = 40  # two or three are usual; a row that uses them all gives NaN
_NARROW = 2.5  # where the log terms bend by more than this at the anchor, three counts hold the mass


def _first_guess(anchor: Array, offset: Array, nu: Array) -> Array:
    mean, pivot = anchor + offset, jnp.maximum(anchor, 1)
    # rate = mean * (mean + lag)^(nu - 1) is exact at nu = 0 and 1, and this lag makes it right to second
    # order in 1 / mean and to first order in the mean.
    lag = 0.5 + 0.5 / (1 + 12 * mean * (nu / (4 + nu)))
    smooth = nu * log_ratio(mean, pivot) + (nu - 1) * log_one_plus(lag / mean)
    # With weights exp(-tilt), 1 and exp(tilt - bend) around the pivot, the mean is a quadratic in exp(tilt).
    bend = nu * log_one_plus(1 / pivot)
    gap = jnp.where(anchor == 0, offset - 1, offset)
    toward = jnp.where(gap > 0, 1 - gap, jnp.where(anchor == 0, offset, 1 + gap))
    root = jnp.abs(gap) + jnp.sqrt(gap * gap + 4 * toward * (2 - toward) * jnp.exp(-bend))
    odds = log_ratio(2 * toward, root)
    narrow = jnp.where(gap == 0, bend / 2, jnp.where(gap > 0, bend - odds, odds))
    return jnp.where(mean == 0, -jnp.inf, jnp.where((bend > _NARROW) & (toward > 0), narrow, smooth))


def _finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)


def _step(sums: Sums, offset: Array) -> tuple[Array, Array]:
    """The change of tilt that reaches the mean, and the length on which tilts are measured."""
    first, second, third, fourth = (sums.moments[power] for power in (U, UU, UUU, UUUU))
    variance = second - first * first
    skew = (third - first * (3 * variance + first * first)) / variance
    excess = (fourth - first * (4 * third - first * (6 * second - 3 * first * first))) / variance - 3 * variance
    newton = jnp.where(offset == first, 0.0, (offset - first) / variance)
    # Reverting the cumulant series saves a pass: exactly to third order, and to fourth as for a Poisson.
    # It is trusted only as a small correction.
    correction = _finite_or_zero(newton * horner([-skew / 2, skew * skew / 2 - excess / 6, -(skew**3) / 4], newton))
    # Half a standard deviation cannot cross the pole that a geometric series has at rate 1.
    length = 1 / jnp.maximum(2 * jnp.sqrt(variance), 1)
    return jnp.clip(newton * (1 + jnp.clip(correction, -0.5, 0.5)), -length, length), length


def solve_mean(
    method: Method, anchor: Array, offset: Array, nu: Array, powers: tuple[Power, ...]
) -> tuple[Sums, Array]:
    """The sums of the CMP with mean anchor + offset, and the rows for which `method` held throughout."""
    needed = ordered([U, UU, UUU, UUUU, *powers, *(times(power, U) for power in powers)])
    eps = epsilon(offset)

    def improve(state: tuple[Array, Sums, Array, Array]) -> tuple[Array, Sums, Array, Array]:
        passes, last, held, settled = state
        sums, holds = method(Frame(anchor, last.tilt, nu), needed)
        step, length = _step(sums, offset)
        held, moment = held & holds, sums.moments
        # The sums follow the last step to first order, so it may be as large as the root of the rounding.
        settled |= ~(jnp.abs(step) > length * (2 * eps**0.5) + 4 * eps * jnp.abs(last.tilt))
        moved = {p: moment[p] + _finite_or_zero(step * (moment[times(p, U)] - moment[p] * moment[U])) for p in powers}
        tilt = jnp.where(held, last.tilt + step, last.tilt)
        return passes + 1, Sums(anchor, tilt, sums.log_total + step * moment[U], moved), held, settled

    def unsettled(state: tuple[Array, Sums, Array, Array]) -> Array:
        passes, _, held, settled = state
        return (passes < _MOST_PASSES) & jnp.any(held & ~settled)

    zero, no = jnp.zeros_like(offset), jnp.zeros_like(offset, bool)
    start = Sums(anchor, _first_guess(anchor, offset, nu), zero, dict.fromkeys(powers, zero))
    _, sums, held, settled = lax.while_loop(unsettled, improve, (jnp.zeros((), np.int32), start, ~no, no))
    poison = jnp.where(settled, zero, jnp.nan)
    return Sums(
        anchor, sums.tilt + poison, sums.log_total + poison, {p: m + poison for p, m in sums.moments.items()}
    ), held
