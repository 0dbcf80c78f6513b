"""The law of a block of standardised effects: normal, with unit variances and a tridiagonal precision Q.

Groups and the coefficients of a smooth are independent, so Q is the identity. A series in time is autoregressive: two
neighbours a gap apart have the correlation r = rho ** gap, and add r ** 2 / (1 - r ** 2) to their two diagonal entries
and -r / (1 - r ** 2) to the one between them. That is all in which the kinds of random term differ.
"""

from typing import Any, NamedTuple

import numpy as np

from comjax.regression.mixed.tridiagonal import Band
from comjax.series.arrays import xp

_TINY = 1e-150


class Precision(NamedTuple):
    """`gaps` has each effect's distance in time to the next, and 0 at the end of a series. Without them Q is fixed."""

    gaps: Any = None

    @classmethod
    def of(cls, times: np.ndarray | None) -> "Precision":
        """From each effect's series and time, in order."""
        if times is None:
            return cls()
        return cls(np.r_[np.where(np.diff(times[0]) == 0, np.diff(times[1]), 0), 0][: times.shape[1]].astype(float))

    @property
    def parameters(self) -> int:
        return int(self.gaps is not None)

    def series(self, size: int) -> np.ndarray:
        """A number for each effect, which it shares with those that it is correlated with."""
        return np.arange(size) if self.gaps is None else np.cumsum(np.roll(self.gaps, 1) == 0) - 1

    def _links(self, rho: Any) -> tuple[Any, Any]:
        """Each r, and 1 - r ** 2."""
        logs = xp.where(self.gaps > 0, self.gaps * xp.log(xp.clip(xp.abs(rho), _TINY, 1 - 1e-12)), -np.inf)
        return xp.where((rho < 0) & (self.gaps % 2 == 1), -1, 1) * xp.exp(logs), -xp.expm1(2 * logs)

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
        slope = self.gaps * rho ** np.maximum(self.gaps - 1, 0)
        own = 2 * r * slope / rest**2
        return Band(own + np.roll(own, 1), -slope * (1 + r * r) / rest**2), own @ rest

    @property
    def has_sign(self) -> bool:
        """If every gap is even, the data cannot tell rho from -rho."""
        return bool((self.gaps % 2).any())

    def trials(self) -> list[float]:
        """Values of rho to start from, spread over the correlations that a typical gap may have."""
        if self.gaps is None:
            return [0.0]
        gap = np.median(self.gaps[self.gaps > 0])
        return [np.sign(r) * abs(r) ** (1 / gap) for r in (0.3, 0.6, 0.8, 0.95, *(-0.4, -0.8) * self.has_sign)]
