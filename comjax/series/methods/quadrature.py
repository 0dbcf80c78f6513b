"""Fixed nodes and weights that turn a long sum into a few terms and an integral."""

import math
from fractions import Fraction
from functools import cache

import numpy as np

BLOCK = 16  # nodes in one step of the loop, and in one Gauss-Legendre panel
HEAD = 32  # terms taken one by one at an end of the range
_CORRECTED = 20  # the last terms of the head also carry the Euler-Maclaurin correction
JUNCTION = HEAD - _CORRECTED / 2 - 0.5  # where the integral takes over


@cache
def panel_rule() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(BLOCK)
    return (nodes + 1) / 2, weights / 2


@cache
def head_weights() -> np.ndarray:
    """Weights w with sum over k >= 0 of f(k) = sum over k < HEAD of w[k] f(k) + integral of f from JUNCTION.

    Past the junction, the sum less the integral is a series in the derivatives of f there, in which x^p
    contributes the Hurwitz zeta(-p, 1/2). The weights apply that to the polynomial through the nearest terms.
    For f = exp(-a k) the error is of order (a / 2)^20.
    """
    bernoulli = [Fraction(1)]
    for n in range(1, _CORRECTED + 1):
        bernoulli.append(-sum((math.comb(n + 1, k) * b for k, b in enumerate(bernoulli)), Fraction(0)) / (n + 1))
    zeta = [(1 - Fraction(1, 2**p)) * bernoulli[p + 1] / (p + 1) for p in range(_CORRECTED)]
    points = [k - Fraction(JUNCTION) for k in range(HEAD - _CORRECTED, HEAD)]
    weights = [1.0] * (HEAD - _CORRECTED)
    for point in points:
        lagrange = [Fraction(1)]
        for other in points:
            if other != point:
                pairs = zip([Fraction(0), *lagrange], [*lagrange, Fraction(0)], strict=True)
                lagrange = [(shifted - other * kept) / (point - other) for shifted, kept in pairs]
        weights.append(float((point < 0) + sum(c * z for c, z in zip(lagrange, zeta, strict=True))))
    return np.array(weights)
