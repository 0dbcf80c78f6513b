"""A penalised cubic spline as a straight line and independent normal effects.

The knots lie at quantiles of the distinct values, and the spline is natural, so it is straight past the last ones. Its
penalty is the integral of its squared second derivative. In the basis of Demmler and Reinsch (1975) that is the sum of
the squared coefficients, while the columns are orthogonal in the data, to each other and to the line.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline


class Spline(NamedTuple):
    """`values` has each basis function at the knots. The line is x - `centre`; a cyclic spline has none."""

    knots: np.ndarray
    values: np.ndarray
    centre: float
    is_cyclic: bool

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray, k: int, period: tuple[float, float] | None) -> "Spline":
        """With k knots, and k - 2 basis functions whose squares add up to 1 on average."""
        shares, is_cyclic = weights / weights.sum(), period is not None
        knots = np.quantile(distinct(x, period), np.linspace(0, 1, k))
        units = np.eye(k - 1)[np.arange(k) % (k - 1)] if is_cyclic else np.eye(k)
        cardinal = cls(knots, units, float(shares @ x), is_cyclic)
        # The second derivative is linear between knots, so two Gauss-Legendre nodes integrate its square exactly.
        widths = np.diff(knots) / np.ptp(knots)
        nodes = knots[:-1] + np.diff(knots) * (1 + np.array([[-1], [1]]) / 3**0.5) / 2
        root = (cardinal.at(nodes.ravel(), 2) * np.ptp(knots) ** 2) * np.sqrt(np.tile(widths, 2))[:, None]
        _, sizes, directions = np.linalg.svd(root, full_matrices=False)
        values = units @ directions[: k - 2].T / sizes[: k - 2]
        lines = [np.vander((z - cardinal.centre) / np.ptp(knots), 1 if is_cyclic else 2) for z in (x, knots)]
        scale = np.sqrt(shares)[:, None]
        values -= (
            lines[1] @ np.linalg.lstsq(scale * lines[0], scale * cardinal._replace(values=values).at(x), rcond=None)[0]
        )
        _, sizes, directions = np.linalg.svd(scale * cardinal._replace(values=values).at(x), full_matrices=False)
        values = values @ directions.T / (np.linalg.norm(sizes) or 1.0)
        return cardinal._replace(values=np.vstack([values[:-1], values[0]]) if is_cyclic else values)

    def at(self, x: np.ndarray, order: int = 0) -> np.ndarray:
        """The basis, or one of its derivatives."""
        if not self.values.size:
            return np.zeros((len(x), 0))
        spline = CubicSpline(self.knots, self.values, bc_type="periodic" if self.is_cyclic else "natural")
        inside = x if self.is_cyclic else np.clip(x, self.knots[0], self.knots[-1])
        return spline(inside, order) + (x - inside)[:, None] * spline(inside, 1) * (order == 0)


def distinct(x: np.ndarray, period: tuple[float, float] | None) -> np.ndarray:
    """The places where a knot may be. Values that differ only by rounding are one."""
    values = np.unique(x if period is None else np.r_[period, period[0] + (x - period[0]) % (np.ptp(period) or 1)])
    return values[np.r_[np.diff(values) > 1e-10 * np.ptp(values), True]]
