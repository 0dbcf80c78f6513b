"""Polynomials, logarithms and exponentials, in the forms the sums need.

The logarithms are plain arithmetic on the bits of a float. That keeps their relative accuracy near 1, gives the half
deviance with them, and runs on whole vectors, where a library's `log` takes one number at a time.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from comjax.arrays.either import Array, on_host, same_bits, traced_once, with_slopes, xp

LOG2_E = 1 / math.log(2)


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
        if type(total) is np.ndarray and type(coefficient) is float:  # in place, which saves two new arrays a step
            total *= x
            total += coefficient
        else:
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


def economised(taylor: Sequence[float], terms: int, domain: tuple[float, float]) -> list[float]:
    """So many terms that stand for a longer series on the domain: it less its Chebyshev tail."""
    series = np.polynomial.Polynomial(taylor)
    tail = (series - series.truncate(terms)).convert(kind=np.polynomial.Chebyshev, domain=domain)
    return np.real((series.truncate(terms) + tail.truncate(terms).convert(kind=np.polynomial.Polynomial)).coef).tolist()


# (2 atanh(s) - 2 s) / s^3 in s^2, for float64 and float32
_ATANH_SERIES = {
    double: economised([2 / (2 * n + 3) for n in range(13)], 8 if double else 4, (0, 0.04)) for double in (True, False)
}


_EXP2_SERIES = {  # of (2^x - 1) / x, for float64 and float32
    is_long: economised([math.log(2) ** n / math.factorial(n) for n in range(1, 17)], terms, (-0.5, 0.5))
    for is_long, terms in ((True, 11), (False, 6))
}


@traced_once
def power_of_two(x: Array) -> Array:
    """2^x where that does not overflow, with 0 for underflow and for NaN. Not differentiable."""
    if on_host(x):
        value = np.exp2(x)
    else:
        whole, bits = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN), np.finfo(x.dtype).nmant
        series, integer = estrin(_EXP2_SERIES[is_double(x)], x - whole) * (x - whole) + 1, f"int{8 * x.dtype.itemsize}"
        # Adding 1.5 * 2^bits leaves the integer in the low bits, from where a shift adds it to the exponent.
        value = same_bits(same_bits(series, integer) + (same_bits(whole + 1.5 * 2.0**bits, integer) << bits), x.dtype)
    return xp.where(x > np.finfo(x.dtype).minexp, value, 0.0)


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
    """log(x / pivot) and the half deviance x log(x / pivot) - gap, for finite x and pivot of 1 or more.

    `gap` is x - pivot, which callers know more exactly than a subtraction would give it. Both results keep
    their relative accuracy as the gap closes. Not differentiable.
    """
    return _log_and_deviance(x, pivot, gap, is_smooth=False)


def _log_in_numpy(x: Array, pivot: Array, gap: Array) -> Array:
    """NumPy's own logarithms are as exact as the arithmetic here, and take a tenth of its time."""
    # The larger over the smaller is above 1, where log1p keeps its digits. Only that quotient's overflow is left.
    log = np.copysign(np.log1p(np.abs(gap) / np.minimum(x, pivot)), gap)
    return log if np.isfinite(log).all() else np.where(np.isfinite(log), log, np.log(x) - np.log(pivot))


def _rescaling(x: Array) -> tuple[Array, Array]:
    """A power of two that takes x well inside the range of normal numbers, and its log.

    The bits of a subnormal number do not hold its exponent, and a GPU keeps such numbers. A CPU makes them 0, and so
    would lose the difference of two numbers that are just above them. The sum of two of the largest would overflow.
    """
    limits, number = np.finfo(x.dtype), x.dtype.type
    is_small, is_large, bits = x < limits.tiny / limits.eps, x > limits.max / 4, 2 * limits.nmant
    factor = xp.where(is_small, number(2.0**bits), xp.where(is_large, number(0.25), 1.0))
    return factor, xp.where(is_small, number(bits * math.log(2)), xp.where(is_large, number(-math.log(4)), 0.0))


@traced_once
def _log(x: Array, pivot: Array | None, gap: Array) -> Array:
    """By arithmetic with the right derivatives, since JAX can drop the rules of `with_slopes` on a `scan`'s carry.

    None is the pivot 1, kept known: XLA would go over the whole program for each step that it takes on its bits.
    """
    pivot = np.ones((), x.dtype) if pivot is None else pivot
    (up, log_up), (down, log_down) = _rescaling(x), _rescaling(pivot)
    gap = xp.where(up == down, gap * up, x * up - pivot * down)
    return _log_and_deviance(x * up, pivot * down, gap, is_smooth=True)[0] - (log_up - log_down)


def _at_any(x: Array, log: Array) -> Array:
    return xp.where(x > 0, xp.where(x < np.inf, log, x), xp.where(x == 0, -np.inf, np.nan))


@with_slopes(lambda dx, inverse, _: -(dx * inverse) * inverse)
def reciprocal(x: Array) -> Array:
    """1 / x. JAX's own slope squares x first, and so overflows at a tiny x even where the tangent is as tiny."""
    return 1 / x


@with_slopes(
    lambda dx, result, _, y: dx * reciprocal(y) + jnp.zeros_like(result),
    lambda dy, result, _, y: -(dy * reciprocal(y)) * result,
)
def quotient(x: Array, y: Array) -> Array:
    """x / y, with a slope in y that is finite wherever its value is."""
    return x / y


@with_slopes(
    lambda dx, _, x, pivot: dx * reciprocal(x) + jnp.zeros_like(pivot),
    lambda dp, _, x, pivot: jnp.zeros_like(x) - dp * reciprocal(pivot),
)
def log_ratio(x: Array, pivot: Array) -> Array:
    """log(x / pivot) for a finite pivot above 0, with full relative accuracy where the two are close."""
    return _log_in_numpy(x, pivot, x - pivot) if on_host(x, pivot) else _at_any(x, _log(x, pivot, x - pivot))


@with_slopes(lambda dx, _, x: dx * reciprocal(x))
def logarithm(x: Array) -> Array:
    return np.log(x) if on_host(x) else _at_any(x, _log(x, None, x - 1))


@with_slopes(lambda dx, _, x: dx / (1 + x))
def log_one_plus(x: Array) -> Array:
    """log(1 + x) for finite x above -1. XLA's own loses two digits near x = -0.4."""
    return xp.log1p(x) if on_host(x) else _log(1 + x, None, x)


@with_slopes(
    lambda dx, _, x, base: dx * reciprocal(x + base), lambda db, _, x, base: -(db * reciprocal(base)) * (x / (x + base))
)
def log_one_plus_ratio(x: Array, base: Array) -> Array:
    """log(1 + x / base) for x of 0 or more, also where the quotient would overflow."""
    return _log_in_numpy(x + base, base, x) if on_host(x, base) else _log(x + base, base, x)


def log_one_minus_exp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0. The gradient at 0 is 0, so that a masked-out row cannot spread NaN."""
    far, zero = x < -math.log(2), x >= 0
    close = xp.log(-xp.expm1(xp.where(far | zero, -1.0, x)))
    return xp.where(zero, -np.inf, xp.where(far, log_one_plus(-xp.exp(xp.where(far, x, -1.0))), close))


def log_shortfall(gap: Array, x: Array, pivot: Array) -> Array:
    """gap - log(x / pivot), where x / pivot is 1 + gap, but may be too large or too small for a float. It and its
    derivatives keep their relative accuracy near gap 0."""
    close = xp.abs(gap) < 0.4
    near = xp.where(close, gap, 0.0)
    s = near / (2 + near)
    series = near * s - s * (s * s) * horner([2 / (2 * n + 3) for n in range(14 if is_double(gap) else 6)], s * s)
    return xp.where(close, series, gap - log_ratio(x, pivot))
