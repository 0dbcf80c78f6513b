"""The upper tail of a weighted sum of chi-squared variables, each with one degree of freedom."""

import numpy as np
from scipy.optimize import brentq

_STEP = 0.05
_NODES = np.arange(0, 40, _STEP)


def weighted_chi_squared_tail(weights: np.ndarray, value: float) -> float:
    """By inverting the moment generating function M, to about ten digits however small the tail is.

    The tail is the integral of M(s) exp(-s value) / (2 pi i s) along any path that passes upward between the pole at 0
    and the first branch point. This one crosses where the integrand is least on the real axis, and bends to the right,
    where it dies away. The trapezoid rule then converges geometrically.
    """
    weights, value = weights[weights > 0] / weights.max(), value / weights.max()
    if not 1e-12 < value < 1e4 * len(weights):
        return float(value <= 1e-12) + 0 * value
    centre = brentq(lambda s: (weights / (1 - 2 * s * weights)).sum() - value - 1 / s, 1e-12, 0.5 - 1e-12)
    width = min(centre, 0.5 - centre)
    s = centre + width * (0.3 * (np.cosh(_NODES) - 1) + 1j * np.sinh(_NODES))
    logs = -np.log(1 - 2 * s[:, None] * weights).sum(1) / 2 - s * value - np.log(s)
    terms = (np.exp(logs) * width * (0.3 * np.sinh(_NODES) + 1j * np.cosh(_NODES))).imag
    return float(np.clip(_STEP * (terms.sum() - terms[0] / 2) / np.pi, 0, 1))
