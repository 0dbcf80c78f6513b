"""P-values and intervals that hold for all the rows of a table at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from comjax.regression.inference.hypotheses import holm, pvalue_of
from comjax.regression.inference.marginal.uncertainty import Uncertainty
from comjax.regression.inference.prediction import student_quantile

_DIRECTIONS, _BATCHES, _BINS = 2**11, 32, 256
_MOST_ROWS, _MOST_QUANTILES = 5000, 8


def check_adjust(adjust: str | None) -> None:
    if adjust not in (None, "none", "holm", "tukey"):
        raise ValueError(f"adjust must be 'none', 'holm' or 'tukey', which with versus is Dunnett's; got {adjust!r}.")


class _Largest:
    """The law of the largest in size of several correlated t statistics, given a root of their covariance.

    A normal vector is a direction times a length. The length has a known law, so only the directions are sampled, with
    a fixed seed. A p-value is then right to about 1% of itself.
    """

    def __init__(self, roots: np.ndarray) -> None:
        vectors, sizes, _ = np.linalg.svd(roots / np.linalg.norm(roots, axis=1, keepdims=True), full_matrices=False)
        roots, random = (vectors * sizes)[:, sizes > 1e-6 * sizes[0]], np.random.default_rng(0)
        normals = (random.normal(size=(roots.shape[1], _DIRECTIONS)) for _ in range(_BATCHES))
        reaches = np.concatenate([np.abs(roots @ x).max(0) / np.linalg.norm(x, axis=0) for x in normals])
        counts, totals = (np.bincount((reaches * _BINS).astype(int), x) for x in (np.ones(len(reaches)), reaches))
        self._rank, self._count = roots.shape[1], len(roots)
        self._reaches, self._shares = totals[counts > 0] / counts[counts > 0], counts[counts > 0] / len(reaches)

    def tail(self, t: Any, df: Any) -> Any:
        return (
            pvalue_of((np.asarray(t)[..., None] / self._reaches) ** 2, self._rank, np.asarray(df)[..., None])
            @ self._shares
        )

    def _level(self, alpha: float, df: float) -> float:
        """It lies between alpha and Bonferroni's."""
        least, most = (student_quantile(x, df) for x in (alpha, alpha / self._count))
        if self.tail(most, df) >= alpha or self.tail(least, df) <= alpha:
            return alpha / self._count if self.tail(most, df) >= alpha else alpha
        return float(pvalue_of(brentq(lambda t: self.tail(t, df) - alpha, least, most) ** 2, 1, df))

    def levels(self, alpha: float, df: np.ndarray) -> np.ndarray:
        """Those at which single intervals all hold at the level alpha."""
        knots = np.unique(1 / df)
        knots = knots if len(knots) <= _MOST_QUANTILES else np.linspace(knots[0], knots[-1], _MOST_QUANTILES)
        return np.interp(1 / df, knots, [self._level(alpha, 1 / x if x else np.inf) for x in knots])


def summarise(
    uncertainty: Uncertainty,
    pieces: list[Callable[[], Any]],
    count: int,
    alpha: float,
    ends: tuple[float, float],
    adjust: str | None,
) -> np.ndarray:
    """Of the `count` totals that the pieces give. Holm's p-values go with Bonferroni's intervals."""
    if adjust == "tukey" and count > _MOST_ROWS:
        raise ValueError(f"adjust='tukey' takes up to {_MOST_ROWS:,} rows, and here are {count:,}. Use 'holm'.")
    level = alpha / max(count, 1) if adjust == "holm" else alpha
    tables = [uncertainty.summarise(piece(), level, *ends) for piece in pieces]
    pvalues = (table := np.vstack([np.zeros((0, 5)), *tables]))[:, -1]
    if adjust == "holm":
        table[:, -1] = holm(pvalues)
    if adjust != "tukey" or not count:
        return table
    roots, df, is_apart = (np.concatenate(x) for x in zip(*(uncertainty.directions(x()) for x in pieces), strict=True))
    roots = np.hstack([np.nan_to_num(roots) * ~is_apart[:, None], np.eye(count)[:, is_apart]])
    if (used := np.isfinite(pvalues) & np.asarray(roots.any(1))).sum() < 2:
        return table
    law, levels, own = _Largest(roots[used]), np.full(count, alpha / count), pvalues[used]
    levels[used] = law.levels(alpha, df[used])
    pvalues[used] = np.clip(law.tail(student_quantile(own, df[used]), df[used]), own, np.minimum(own * len(own), 1))
    by_piece = zip(pieces, np.split(levels, np.cumsum([len(x) for x in tables])[:-1]), strict=True)
    table[:, 2:4] = np.vstack([uncertainty.summarise(piece(), x, *ends)[:, 2:4] for piece, x in by_piece])
    return table
