"""Logarithms, exponentials and Stirling's remainder, in the forms the sums need.

XLA's CPU back end calls the C library for a float64 `log`, one number at a time, which stops the loop
around it from being vectorised. The versions here are plain arithmetic on the bits of a float.
"""

import math
from collections.abc import Sequence
from decimal import Decimal, localcontext
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from comjax.series.arrays import Array, on_host, same_bits, traced_once, with_slopes, xp

LOG2_E = 1 / math.log(2)
_LOG_2_PARTS = 0.693145751953125, 1.4286068203094173e-06  # the first times an exponent is exact
_LOG_SQRT_2PI = Decimal("0.9189385332046727417803297364056176")
# From here on, the first term left out of _STIRLING_SERIES is below 3e-17.
_STIRLING_START = 10
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
# The same powers, fitted by least squares to the counts 1 to 9 and to all above: to 7e-18, and for float32 to 1e-8.
_STIRLING_FIT = {
    True: (
        *(0.08333333333333312, -0.0027777777775382876, 0.0007936507138628124, -0.0005952264444774756),
        *(0.000840870557877147, -0.0018800922839246382, 0.005469721343104126, -0.014934678166241276),
        *(0.025039859449907692, -0.014228193930575969),
    ),
    False: (0.08333326805301544, -0.002772172286316912, 0.0007114864517177605, -0.00021111542774128876),
}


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


def _log_and_deviance(x: Array, pivot: Array, gap: Array) -> tuple[Array, Array]:
    """log(x / pivot) and the half deviance x log(x / pivot) - gap, for finite x and pivot above 0.

    `gap` is x - pivot, which callers know more exactly than a subtraction would give it. Both results keep
    their relative accuracy as the gap closes.

    Only the power of 2 is taken from the bits. So the arithmetic has the right derivatives too, which matters where JAX
    drops the rules of `with_slopes`, as on the carry of a `scan`.
    """
    integer, width, bias = (np.int64, 52, 1023) if is_double(x) else (np.int32, 23, 127)
    # The difference of two bit patterns is a base 2 logarithm to within 0.09, so |s| below is at most 0.2.
    power = (same_bits(x, integer) + (integer(1 << (width - 1)) - same_bits(pivot, integer))) >> width
    half = power >> 1  # as one factor, the power could overflow
    near = x * same_bits((bias - half) << width, x.dtype) * same_bits((bias + half - power) << width, x.dtype)
    s = xp.where(power == 0, gap, near - pivot) / (near + pivot)
    excess = s * (s * s) * estrin(_ATANH_SERIES[is_double(x)], s * s)
    log = power.astype(np.int32).astype(x.dtype) * math.log(2) + (2 * s + excess)
    return log, xp.where(power == 0, gap * s + x * excess, x * log - gap)


log_ratio_and_deviance = traced_once(_log_and_deviance)


@traced_once
def _log(x: Array, gap: Array) -> Array:
    """The pivot 1 stays known, or XLA would go over the whole program for each step that it takes on its bits."""
    return _log_and_deviance(x, np.ones((), x.dtype), gap)[0]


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
    return _at_any(x, log_ratio_and_deviance(x, pivot, x - pivot)[0])


@with_slopes(lambda dx, _, x: dx * reciprocal(x))
def logarithm(x: Array) -> Array:
    return _at_any(x, _log(x, x - 1))


@with_slopes(lambda dx, _, x: dx / (1 + x))
def log_one_plus(x: Array) -> Array:
    """log(1 + x) for finite x above -1. XLA's own loses two digits near x = -0.4."""
    return xp.log1p(x) if on_host(x) else _log(1 + x, x)


def log_one_minus_exp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0. The gradient at 0 is 0, so that a masked-out row cannot spread NaN."""
    far, zero = x < -math.log(2), x >= 0
    close = xp.log(-xp.expm1(xp.where(far | zero, -1.0, x)))
    return xp.where(zero, -np.inf, xp.where(far, log_one_plus(-xp.exp(xp.where(far, x, -1.0))), close))


@cache
def exact_parts(count: float) -> tuple[Decimal, Decimal]:
    """k log k - k, and what log k! adds to it, each to 18 places or more. k need not be whole."""
    with localcontext(prec=34):
        k = Decimal(count)
        leading, top = k * max(k, Decimal(1)).ln() - k, k + 20
        if count % 1 == 0:
            return leading, Decimal(math.factorial(int(count))).ln() - leading
        remainder = horner([Decimal(c) for c in _STIRLING_SERIES], 1 / (top * top)) / top
        at_top = (top + Decimal("0.5")) * top.ln() - top + _LOG_SQRT_2PI + remainder
        return leading, at_top - math.prod((top - i for i in range(20)), start=Decimal(1)).ln() - leading


@traced_once
def stirling_remainder(x: Array) -> Array:
    """log x! - (x log x - x + log(2 pi x) / 2), for integers and for any real x >= 10.

    At 0 it is the value that makes the formula right when log 0 is read as log 1. Between the smaller integers it
    is smooth and within 3e-4, which is more than an anchor needs.
    """
    inverse = 1 / xp.maximum(x, 1)
    return xp.where(x == 0, -float(_LOG_SQRT_2PI), inverse * estrin(_STIRLING_FIT[is_double(x)], inverse * inverse))


def gamma_remainder(x: Array, derivative: int = 0) -> Array:
    """Stirling's remainder for any real x above 0, or its first or second derivative.

    Below 10 it follows from the remainder at x + 10, by the recurrence of the gamma function.
    """
    is_small = x < _STIRLING_START
    top = xp.where(is_small, x + _STIRLING_START, x)
    series = [c * math.prod(range(-2 * n - 1, -2 * n - 1 - derivative, -1)) for n, c in enumerate(_STIRLING_SERIES)]
    inverse = 1 / top
    remainder = inverse ** (1 + derivative) * horner(series[: 7 if is_double(x) else 3], inverse * inverse)
    if on_host(x) and not is_small.any():
        return remainder
    x, steps = xp.where(is_small, x, 1.0), range(1, _STIRLING_START)
    top = x + _STIRLING_START
    if derivative == 0:
        product = math.prod(x + i for i in steps)
        shift = -(x + 0.5) * log_ratio(x, top) - _STIRLING_START - log_ratio(product, top ** len(steps))
    elif derivative == 1:
        shift = -log_ratio(x, top) - 0.5 / x - 0.5 / top - sum(1 / (x + i) for i in steps)
    else:
        shift = 1 / top - 1 / x + 0.5 / (x * x) + 0.5 / (top * top) + sum(1 / (x + i) ** 2 for i in steps)
    return remainder + xp.where(is_small, shift, 0.0)


def log_shortfall(gap: Array, ratio: Array) -> Array:
    """gap - log(ratio), where ratio is 1 + gap. It and its derivatives keep their relative accuracy near gap 0."""
    close = xp.abs(gap) < 0.4
    near = xp.where(close, gap, 0.0)
    s = near / (2 + near)
    series = near * s - s * (s * s) * horner([2 / (2 * n + 3) for n in range(14 if is_double(gap) else 6)], s * s)
    return xp.where(close, series, gap - logarithm(xp.where(close, 1.0, ratio)))


def stirling_part(count: Array) -> Array:
    """S(k) = log k! - (k log k - k)."""
    return 0.5 * log_ratio(xp.maximum(count, 1), xp.full_like(count, 1 / (2 * math.pi))) + stirling_remainder(count)


def log_poisson_kernel(count: Array, mu: Array, shape: Array | float) -> Array:
    """-shape * (k log(k / mu) - k + mu) - S(k): a Poisson's log mass at shape 1. Differentiable in mu and shape."""
    log = log_ratio(xp.where((count == 0) | (mu == 0), 1.0, mu), xp.maximum(count, 1))
    return xp.where((count > 0) & (mu == 0), -np.inf, shape * (count * log - (mu - count)) - stirling_part(count))
