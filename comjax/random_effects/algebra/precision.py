"""The law of a block of standardised effects: normal, with unit variances and a tridiagonal precision Q.

Groups and the coefficients of a smooth are independent, so Q is the identity. A series in time is autoregressive: two
neighbours a gap apart have the correlation r = rho ** gap, and add r ** 2 / (1 - r ** 2) to their two diagonal entries
and -r / (1 - r ** 2) to the one between them. That is all in which the kinds of random term differ.
"""

from typing import Any, NamedTuple

import numpy as np

from comjax.arrays.either import xp
from comjax.random_effects.algebra.tridiagonal import Band

_TINY = 1e-150
_NEAREST = 5e-8  # minus the log of the largest r, which keeps Q's condition number below 1e8 however near two times are


class Precision(NamedTuple):
    """`gaps` has each effect's distance in time to the next, and 0 at the end of a series. Without them Q is fixed.
    `flips` says over which of them a negative rho gives a negative correlation."""

    gaps: Any = None
    flips: Any = None

    @classmethod
    def of(cls, times: np.ndarray | None) -> "Precision":
        """From the times as `RandomTerm` has them, in order."""
        if times is None:
            return cls()
        series, gaps, signs = np.diff(times, append=np.nan)
        return cls(np.where(series == 0, np.maximum(gaps, _TINY), 0.0), (series == 0) & (signs != 0))

    @property
    def parameters(self) -> int:
        return int(self.gaps is not None)

    def series(self, size: int) -> np.ndarray:
        """A number for each effect, which it shares with those that it is correlated with."""
        return np.arange(size) if self.gaps is None else np.cumsum(np.roll(self.gaps, 1) == 0) - 1

    def _links(self, rho: Any) -> tuple[Any, Any]:
        """Each r, and 1 - r ** 2."""
        logs = xp.minimum(self.gaps * xp.log(xp.maximum(xp.abs(rho), _TINY)), -_NEAREST)
        logs = xp.where(self.gaps > 0, logs, -np.inf)
        return xp.where((rho < 0) & self.flips, -1, 1) * xp.exp(logs), -xp.expm1(2 * logs)

    def matrix(self, rho: Any) -> Band:
        if self.gaps is None:
            return Band(1.0)
        r, rest = self._links(rho)
        return Band(1 + r * r / rest + xp.roll(r * r / rest, 1), -r / rest)

    def log_determinant(self, rho: Any) -> Any:
        return 0.0 if self.gaps is None else -xp.log(self._links(rho)[1]).sum()

    def slopes(self, rho: float) -> tuple[Band, float]:
        """Of Q and of its log determinant, in rho."""
        r, rest = self._links(rho)
        slope = self.gaps * r / np.copysign(max(abs(rho), _TINY), rho or 1.0) * (rest > 2.001 * _NEAREST)
        own = 2 * r * slope / rest**2
        return Band(own + np.roll(own, 1), -slope * (1 + r * r) / rest**2), own @ rest
