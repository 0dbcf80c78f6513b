"""Polynomials, logarithms and exponentials, in the forms the sums need.

XLA's CPU back end calls the C library for a float64 `log`, one number at a time, which stops the loop
around it from being vectorised. The versions here are plain arithmetic on the bits of a float.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from comjax.series.arrays import Array, on_host, same_bits, traced_once, with_slopes, xp

LOG2_E = 1 / math.log(2)
_LOG_2_PARTS = 0.693145751953125, 1.4286068203094173e-06  # the first times an exponent is exact


def is_double(x: Array) -> bool:
    return x.dtype == np.float64


def epsilon(x: Array) -> float:
    return float(np.finfo(x.dtype).eps)


def largest(x: Array) -> float:
    return float(np.finfo(x.dtype).max)


def near_zero(x: Array) -> float:
    """The location at which slopes are taken for a location of 0. Its square and its inverse's are still floats."""
    return 2.0**-300 if is_double(x) else 2.0**-40


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first; at least two are needed."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def estrin(coefficients: Sequence[Any], x: Array) -> Array:
    """`horner` in short chains that run side by side, where one long chain would wait on itself."""
    if on_host(x):
        return horner(coefficients, x)
    while len(coefficients) > 1:
        pairs = [low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
        coefficients, x = [*pairs, *coefficients[2 * len(pairs) :]], x * x
    return coefficients[0]


def _economised(taylor: Sequence[float], terms: int, domain: tuple[float, float]) -> list[float]:
    """So many terms that stand for a longer series on the domain: it less its Chebyshev tail."""
    series = np.polynomial.Polynomial(taylor)
    tail = (series - series.truncate(terms)).convert(kind=np.polynomial.Chebyshev, domain=domain)
    return np.real((series.truncate(terms) + tail.truncate(terms).convert(kind=np.polynomial.Polynomial)).coef).tolist()


# (2^x - 1) / x, so that 2^0 is 1
_EXP2_SERIES = _economised([math.log(2) ** n / math.factorial(n) for n in range(1, 17)], 11, (-0.5, 0.5))
# (2 atanh(s) - 2 s) / s^3 in s^2, for float64 and float32
_ATANH_SERIES = {
    double: _economised([2 / (2 * n + 3) for n in range(13)], 8 if double else 4, (0, 0.04)) for double in (True, False)
}


def native_exp2(x: Array) -> Array:
    """2^x, with 0 for underflow and for NaN."""
    return xp.where(x > np.finfo(x.dtype).minexp, xp.exp2(x) if on_host(x) else xp.exp(x * math.log(2)), 0.0)


def _power_of_two(whole: Array, fraction: Array) -> Array:
    series = estrin(_EXP2_SERIES, fraction) * fraction + 1
    # Adding 1.5 * 2^52 leaves the integer in the low bits, from where a shift adds it to the exponent.
    return same_bits(same_bits(series, np.int64) + (same_bits(whole + 1.5 * 2.0**52, np.int64) << 52), series.dtype)


def polynomial_exp2(x: Array) -> Array:
    """The same for x < 1024. In float64 it takes half of XLA's time on a CPU."""
    if not is_double(x):
        return native_exp2(x)
    whole = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    return jnp.where(x > -1022.0, _power_of_two(whole, x - whole), 0.0)


@traced_once
def exponential(x: Array) -> Array:
    """exp(x), for a long kernel, in which XLA would take its own one number at a time. Not differentiable."""
    if on_host(x) or not is_double(x):
        return xp.exp(x)
    whole = lax.round(x * LOG2_E, lax.RoundingMethod.TO_NEAREST_EVEN)
    value = _power_of_two(whole, ((x - whole * _LOG_2_PARTS[0]) - whole * _LOG_2_PARTS[1]) * LOG2_E)
    least, most = (math.log(limit) for limit in (np.finfo(x.dtype).tiny, largest(x)))
    return jnp.where(x < most, jnp.where(x > least, value, 0.0), x + np.inf)


def _log_and_deviance(x: Array, pivot: Array, gap: Array, is_smooth: bool) -> tuple[Array, Array]:
    integer, width, bias = (np.int64, 52, 1023) if is_double(x) else (np.int32, 23, 127)
    # The difference of two bit patterns is a base 2 logarithm to within 0.09, so |s| below is at most 0.2.
    power = (same_bits(x, integer) + (integer(1 << (width - 1)) - same_bits(pivot, integer))) >> width
    if is_smooth:  # two factors, since one could overflow
        half = power >> 1
        near = x * same_bits((bias - half) << width, x.dtype) * same_bits((bias + half - power) << width, x.dtype)
    else:
        near = same_bits(same_bits(x, integer) - (power << width), x.dtype)
    s = xp.where(power == 0, gap, near - pivot) / (near + pivot)
    excess = s * (s * s) * estrin(_ATANH_SERIES[is_double(x)], s * s)
    log = power.astype(np.int32).astype(x.dtype) * math.log(2) + (2 * s + excess)
    return log, xp.where(power == 0, gap * s + x * excess, x * log - gap)


@traced_once
def log_ratio_and_deviance(x: Array, pivot: Array, gap: Array) -> tuple[Array, Array]:
    """log(x / pivot) and the half deviance x log(x / pivot) - gap, for finite x and pivot above 0.

    `gap` is x - pivot, which callers know more exactly than a subtraction would give it. Both results keep
    their relative accuracy as the gap closes. Not differentiable.
    """
    return _log_and_deviance(x, pivot, gap, is_smooth=False)


@traced_once
def _log(x: Array, pivot: Array | None, gap: Array) -> Array:
    """By arithmetic with the right derivatives, since JAX can drop the rules of `with_slopes` on a `scan`'s carry.

    None is the pivot 1, kept known: XLA would go over the whole program for each step that it takes on its bits.
    """
    return _log_and_deviance(x, np.ones((), x.dtype) if pivot is None else pivot, gap, is_smooth=True)[0]


def _at_any(x: Array, log: Array) -> Array:
    return xp.where(x > 0, xp.where(x < np.inf, log, x), xp.where(x == 0, -np.inf, np.nan))


@with_slopes(lambda dx, inverse, _: -(dx * inverse) * inverse)
def reciprocal(x: Array) -> Array:
    """1 / x. JAX's own slope squares x first, and so overflows at a tiny x even where the tangent is as tiny."""
    return 1 / x


@with_slopes(
    lambda dx, _, x, pivot: dx * reciprocal(x) + jnp.zeros_like(pivot),
    lambda dp, _, x, pivot: jnp.zeros_like(x) - dp * reciprocal(pivot),
)
def log_ratio(x: Array, pivot: Array) -> Array:
    """log(x / pivot) for a finite pivot above 0, with full relative accuracy where the two are close."""
    return _at_any(x, _log(x, pivot, x - pivot))


@with_slopes(lambda dx, _, x: dx * reciprocal(x))
def logarithm(x: Array) -> Array:
    return _at_any(x, _log(x, None, x - 1))


@with_slopes(lambda dx, _, x: dx / (1 + x))
def log_one_plus(x: Array) -> Array:
    """log(1 + x) for finite x above -1. XLA's own loses two digits near x = -0.4."""
    return xp.log1p(x) if on_host(x) else _log(1 + x, None, x)


def log_one_minus_exp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0. The gradient at 0 is 0, so that a masked-out row cannot spread NaN."""
    far, zero = x < -math.log(2), x >= 0
    close = xp.log(-xp.expm1(xp.where(far | zero, -1.0, x)))
    return xp.where(zero, -np.inf, xp.where(far, log_one_plus(-xp.exp(xp.where(far, x, -1.0))), close))


def log_shortfall(gap: Array, ratio: Array) -> Array:
    """gap - log(ratio), where ratio is 1 + gap. It and its derivatives keep their relative accuracy near gap 0."""
    close = xp.abs(gap) < 0.4
    near = xp.where(close, gap, 0.0)
    s = near / (2 + near)
    series = near * s - s * (s * s) * horner([2 / (2 * n + 3) for n in range(14 if is_double(gap) else 6)], s * s)
    return xp.where(close, series, gap - logarithm(xp.where(close, 1.0, ratio)))
