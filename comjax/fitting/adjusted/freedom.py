"""Satterthwaite's (1946) degrees of freedom: twice the square of a variance, over the variance of its estimate.

A quantity is given by its gradient times the root of the covariance, so that its variance is a squared length.
"""

from typing import Any, NamedTuple

import numpy as np

_UNKNOWN = 0.02  # degrees of freedom below which the data say nothing of a variance


def usable(df: np.ndarray) -> np.ndarray:
    """The delta method understates few degrees of freedom, so they count as 1, unless they are none at all."""
    return np.where(df < _UNKNOWN, np.nan, np.where(df < 1e12, np.maximum(df, 1.0), np.inf))


def orthonormal(gradients: np.ndarray) -> np.ndarray:
    """Rows that span the same directions, and stand for independent estimates of variance 1."""
    return np.linalg.qr(np.nan_to_num(gradients).swapaxes(-1, -2))[0].swapaxes(-1, -2)


class Freedom(NamedTuple):
    """The fields may have the axis of a batch first. By default the covariance is known.

    Attributes:
        changes: For each independent error of the dispersions and variances, how one standard error of it changes the
            covariance of the leading columns of the root, which is the identity.
        rest: The same for any variance that those columns leave out, such as that of a group's own effect.
        excess: For each of those columns, its variance over the one that the likelihood claims.
    """

    changes: np.ndarray = np.zeros((0, 0, 0))
    rest: np.ndarray = np.zeros(0)
    excess: Any = 1.0

    @classmethod
    def of_scale(cls, df: float) -> "Freedom":
        """For a covariance that is known but for one factor."""
        return cls(np.zeros((1, 0, 0)), np.array([2 / df]) ** 0.5)

    def df(self, gradients: np.ndarray, variances: np.ndarray | None = None) -> np.ndarray:
        """For each row. `variances` may have parts that the gradients lack."""
        with np.errstate(all="ignore"):
            variances = (gradients**2).sum(-1) if variances is None else variances
            own = np.nan_to_num(gradients[..., : self.changes.shape[-1]] / np.sqrt(variances)[..., None])
            changes = (own[..., None, :, :] @ self.changes * own[..., None, :, :]).sum(-1)
            changes = changes + self.rest[..., None] * (1 - (own**2).sum(-1))[..., None, :]
            return usable(2 / (changes**2).sum(-2))

    def joint(self, gradients: np.ndarray) -> tuple[Any, np.ndarray]:
        """For the test of all the rows: the factor of Wald's statistic, and the second degrees of freedom of its F law.
        Those are a harmonic mean over the directions, and do not depend on how the hypothesis is written."""
        own, count = orthonormal(gradients)[..., None, :, : self.changes.shape[-1]], gradients.shape[-2]
        changes = own @ self.changes @ own.mT + self.rest[..., None, None] * (np.eye(count) - own @ own.mT)
        with np.errstate(divide="ignore"):
            return 1.0, usable(2 * count / (changes**2).sum((-3, -2, -1)))

    def of_rest(self) -> float:
        """Those of a variance that grows with the rows' own."""
        return float(self.df(np.zeros((1, self.changes.shape[-1])), np.ones(1))[0])

    def excess_in(self, gradients: np.ndarray) -> np.ndarray:
        """By how much the likelihood overstates the evidence on all the rows."""
        shares = (orthonormal(gradients) ** 2).mean(-2)
        return 1 / (shares / self.excess).sum(-1)
