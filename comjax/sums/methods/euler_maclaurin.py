"""Euler-Maclaurin summation: the nodes and weights that turn a long sum into a few terms and an integral.

Formula. The first 32 terms at an end of the range are taken one by one, and the rest is an integral, by 16-point
Gauss-Legendre panels. The Euler-Maclaurin series at the junction is applied to the polynomial through the 20 nearest
terms, so it is only a change of their weights. A window of up to 160 counts takes every count instead.

Error. Over a longer window the log terms change by at most 0.26 a count where they matter, so the correction is right
to (0.26 / 2)^20 = 2e-18. No panel is wider than 3.6 standard deviations of a bell, or than twice its distance from the
singularity at 0, and on such a panel 16 points are exact to rounding.
"""

import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from comjax.arrays.either import Array, look_up, xp
from comjax.arrays.elementary import log_ratio

BLOCK = 16  # nodes in one step of the loop, and in one Gauss-Legendre panel
HEAD = 32  # terms taken one by one at an end of the range
_CORRECTED = 20  # the last terms of the head also carry the Euler-Maclaurin correction
JUNCTION = HEAD - _CORRECTED / 2 - 0.5  # where the integral takes over
_LONGEST_DIRECT = 160
_PANELS = 5  # no panel is wider than this fraction of the window: 3.6 standard deviations of a bump
_HEAD_BLOCKS = HEAD // BLOCK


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


class Route(NamedTuple):
    """One row's nodes, measured from the count `first`, which is `back` below the anchor."""

    first: Array
    back: Array
    length: Array
    integrates: Array
    blocks: Array


def _head_blocks(two_ends: bool) -> int:
    return _HEAD_BLOCKS * (2 if two_ends else 1)


def route_over(first: Array, back: Array, length: Array, two_ends: bool) -> Route:
    """The route over a window, which the range of counts may cut short at one end or at `two_ends`."""
    integrates = length > _LONGEST_DIRECT
    # Near 0, where k log k is singular, each panel ends at three times its start.
    ratio = log_ratio(length * (1 / (2 * _PANELS)), first + JUNCTION)
    growing, heads = xp.maximum(xp.ceil(ratio * (1 / math.log(3))), 0), _head_blocks(two_ends)
    blocks = xp.where(integrates, heads + growing + _PANELS, xp.floor(length * (1 / BLOCK)) + 1)
    return Route(first, back, length, integrates, blocks)


def block_nodes(route: Route, block: Array, position: Array, two_ends: bool) -> tuple[Array, Array, Array]:
    """A block's distances from the first count, its weights, and the position of the next panel.

    An integral's weights are over its length, so that a moment overflows no sooner than its statistic does.
    """
    dtype = position.dtype
    abscissas, weights = (x.astype(dtype)[:, None] for x in panel_rule())
    head = look_up(head_weights().reshape(-1, BLOCK, 1).astype(dtype), block % _HEAD_BLOCKS)
    is_panel = route.integrates & (block >= _head_blocks(two_ends))
    rest = route.length - position - (JUNCTION if two_ends else 0.0)
    width = xp.clip(xp.minimum(2 * (route.first + position), route.length / _PANELS), 0, xp.maximum(rest, 0))
    lattice = xp.minimum(block.astype(dtype), route.blocks) * BLOCK + np.arange(BLOCK, dtype=dtype)[:, None]
    if two_ends:
        lattice = xp.where(route.integrates & (block >= _HEAD_BLOCKS), route.length + HEAD - lattice, lattice)
    distance = xp.where(is_panel, position + width * abscissas, lattice)
    weight = xp.where(route.integrates, xp.where(is_panel, width * weights, head) * (1 / route.length), 1.0)
    used = block.astype(dtype) < route.blocks
    used = used & (distance <= route.length) if two_ends else used
    return distance, xp.where(used, weight, 0.0), position + xp.where(is_panel, width, 0.0)
