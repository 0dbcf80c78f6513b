"""Stirling's formula for log k!, in parts that do not cancel."""

import math
from decimal import Decimal, localcontext
from functools import cache

import numpy as np

from comjax.arrays.either import Array, on_host, traced_once, xp
from comjax.arrays.elementary import estrin, horner, is_double, log_ratio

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


@cache
def exact_parts(count: float) -> tuple[Decimal, Decimal]:
    """k log k - k, and what log k! adds to it, each to 18 places or more. k need not be whole."""
    with localcontext(prec=34):
        k = Decimal(count)
        leading, top = k * max(k, Decimal(1)).ln() - k, k + 20
        if count % 1 == 0 and count < 1000:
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
    if on_host(x) and np.ndim(x):
        remainder[is_small] += _recurrence(x[is_small], derivative)
        return remainder
    return remainder + xp.where(is_small, _recurrence(xp.where(is_small, x, 1.0), derivative), 0.0)


def _recurrence(x: Array, derivative: int) -> Array:
    """The remainder at x, less that at x + 10."""
    top, steps = x + _STIRLING_START, range(1, _STIRLING_START)
    if derivative == 0:
        product = math.prod(x + i for i in steps)
        return -(x + 0.5) * log_ratio(x, top) - _STIRLING_START - log_ratio(product, top ** len(steps))
    if derivative == 1:
        return -log_ratio(x, top) - 0.5 / x - 0.5 / top - sum(1 / (x + i) for i in steps)
    return 1 / top - 1 / x + 0.5 / (x * x) + 0.5 / (top * top) + sum(1 / (x + i) ** 2 for i in steps)


def stirling_part(count: Array) -> Array:
    """S(k) = log k! - (k log k - k)."""
    return 0.5 * log_ratio(xp.maximum(count, 1), xp.full_like(count, 1 / (2 * math.pi))) + stirling_remainder(count)


def stirling_part_from_log(count: Array, log: Array) -> Array:
    """The same, where the log of the count, or 0 for the count 0, is at hand."""
    return (0.5 * log + float(_LOG_SQRT_2PI)) + stirling_remainder(count)


def log_poisson_kernel(count: Array, mu: Array, shape: Array | float) -> Array:
    """-shape * (k log(k / mu) - k + mu) - S(k): a Poisson's log mass at shape 1. Differentiable in mu and shape."""
    log = log_ratio(xp.where((count == 0) | (mu == 0), 1.0, mu), xp.maximum(count, 1))
    return xp.where((count > 0) & (mu == 0), -np.inf, shape * (count * log - (mu - count)) - stirling_part(count))
