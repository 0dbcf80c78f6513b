"""The continued fraction of the incomplete beta function (DLMF 8.17.22), to a fixed depth.

JAX's own `betainc` has no derivative in its first two arguments, and loses digits in its leading factor.
"""

import numpy as np
from jax import lax

from comjax.arrays.either import Array, held_constant, xp
from comjax.arrays.elementary import epsilon, is_double

_PAIRS = {True: 28, False: 14}  # of steps, for float64 and float32; enough for counts into the hundreds
_LARGEST = 1e6  # an argument, so that no step overflows
_MOST_CANCELLED = 64.0  # the fraction is about the factor by which its first steps magnify their rounding


def beta_fraction(a: Array, b: Array, x: Array) -> tuple[Array, Array]:
    """I_x(a, b) over x^a (1 - x)^b / (a B(a, b)), for x below (a + 1) / (a + b + 2), and where that is exact.

    It is the quotient of two sequences with one recurrence, which are doubled at each step to stay near 1. The last
    change of that quotient is the product of the steps' numerators. A whole b makes one of those 0, which ends the
    fraction but not its slope in b, so the test of convergence counts that factor as at least 1.
    """
    is_tame = (a < _LARGEST) & (b < _LARGEST)
    a, b, x = xp.where(is_tame, a, 1.0), xp.where(is_tame, b, 1.0), xp.where(is_tame, x, 0.0)

    def two_steps(state: tuple[Array, ...], m: Array) -> tuple[tuple[Array, ...], None]:
        top, last_top, bottom, last_bottom, change = state
        shared = 4 * x / (a + 2 * m + 1)
        odd, even = -shared * ((a + m) / (a + 2 * m)) * (a + b + m), shared * ((m + 1) / (a + 2 * m + 2))
        change = change * held_constant(xp.abs(odd * even) * xp.maximum(xp.abs(b - m - 1), 1))
        for factor in odd, even * (b - m - 1):
            top, last_top = 2 * top + factor * last_top, top
            bottom, last_bottom = 2 * bottom + factor * last_bottom, bottom
        return (top, last_top, bottom, last_bottom, change), None

    one, steps = xp.ones_like(x), np.arange(_PAIRS[is_double(x)], dtype=x.dtype)
    top, last_top, bottom, _, change = lax.scan(two_steps, (one, 0 * one, one, one / 2, one), steps)[0]
    holds = is_tame & (change < epsilon(x) * xp.abs(last_top * bottom)) & (top * bottom > 0)
    holds = holds & (xp.abs(top) < _MOST_CANCELLED * xp.abs(bottom))
    return xp.where(holds, top, 1.0) / xp.where(holds, bottom, 1.0), holds
