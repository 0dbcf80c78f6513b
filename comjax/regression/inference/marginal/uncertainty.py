"""The ways to carry the error of weighted sums of predictions: by the delta method, and by draws.

Each holds the sums as a matrix with a row for each, so that they can be subtracted, and picked out by their places.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from comjax.design.blocks import Predictors
from comjax.fitting.adjusted.clusters import ClusterFreedom
from comjax.fitting.adjusted.freedom import Freedom
from comjax.model.fitted import PlainFit
from comjax.random_effects.fitted import RandomFit
from comjax.regression.inference.hypotheses import pvalue_of
from comjax.regression.inference.prediction import interval_within, student_quantile

Totals = Callable[[Predictors, sparse.csr_array], Any]  # for each row of the weights, the weighted sum


class Uncertainty(Protocol):
    @property
    def totals(self) -> Totals: ...

    def stack(self, totals: Any) -> Any: ...

    def ratio(self, top: Any, bottom: Any, of_odds: bool) -> Any: ...

    def summarise(self, totals: Any, alpha: Any, low: Any, high: Any) -> np.ndarray:
        """The estimates, errors, intervals within the limits, and p-values of a difference of 0 or a ratio of 1."""

    def directions(self, totals: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A root of the covariance of the totals, their degrees of freedom, and which of them that does not
        describe."""


class DeltaMethod(NamedTuple):
    """A total is its estimate, the centre of its interval and then its gradient. The matrix is sparse, since the total
    of one group depends on few of the random effects.

    Attributes:
        fit: The one that the gradients are of.
    """

    totals: Totals
    fit: PlainFit | RandomFit
    freedom: Freedom | ClusterFreedom

    def stack(self, totals: Any) -> sparse.csr_array:
        return sparse.vstack(totals, format="csr")

    def _odds(self, shares: sparse.csr_array) -> sparse.csr_array:
        values = shares[:, :2].toarray()
        with np.errstate(all="ignore"):
            gradient = shares[:, 2:].multiply((1 - values[:, 1:]) ** -2)
            return sparse.hstack([sparse.csr_array(values / (1 - values)), gradient], format="csr")

    def ratio(self, top: sparse.csr_array, bottom: sparse.csr_array, of_odds: bool) -> sparse.csr_array:
        top, bottom = (self._odds(x) if of_odds else x for x in (top, bottom))
        a, b = (x[:, :2].toarray() for x in (top, bottom))
        with np.errstate(all="ignore"):
            gradient = top[:, 2:].multiply(1 / b[:, 1:]) - bottom[:, 2:].multiply((a / b / b)[:, 1:])
            return sparse.hstack([sparse.csr_array(a / b), gradient], format="csr")

    def summarise(self, totals: sparse.csr_array, alpha: Any, low: Any, high: Any) -> np.ndarray:
        (estimate, value), gradients = totals[:, :2].toarray().T, totals[:, 2:]
        gradients.data = np.nan_to_num(gradients.data, posinf=0, neginf=0)
        variances, in_root = self.fit.variances_of_totals(gradients)
        error, df = np.sqrt(variances) + 0 * totals.sum(1), self.freedom.df(in_root, variances)
        with np.errstate(all="ignore"):
            z = value / error if np.all(low < 0) else np.log(value) * value / error
            ends = interval_within(value, student_quantile(alpha, df) * error, low, high)
            return np.column_stack([estimate, error, *ends, pvalue_of(z * z, 1, df)])

    def directions(self, totals: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gradients = totals[:, 2:]
        gradients.data = np.nan_to_num(gradients.data, posinf=0, neginf=0)
        df = self.freedom.df(*self.fit.variances_of_totals(gradients)[::-1])
        return self.fit.roots_of_totals(gradients), df, np.zeros(len(df), bool)


class Draws(NamedTuple):
    """A total has one entry a draw."""

    totals: Totals

    def stack(self, totals: Any) -> np.ndarray:
        return np.vstack(totals)

    def ratio(self, top: np.ndarray, bottom: np.ndarray, of_odds: bool) -> np.ndarray:
        return top / bottom * ((1 - bottom) / (1 - top) if of_odds else 1)

    def summarise(self, totals: np.ndarray, alpha: Any, low: Any, high: Any) -> np.ndarray:
        """In place of a p-value stands twice the smaller share of the draws on either side of no effect."""
        null = 0.0 if np.all(low < 0) else 1.0
        tail = np.minimum(2 * np.minimum((totals <= null).mean(1), (totals >= null).mean(1)), 1) + 0 * totals.sum(1)
        ends = np.quantile(totals, [np.max(alpha) / 2, 1 - np.max(alpha) / 2], axis=1)
        return np.column_stack([totals.mean(1), totals.std(1, ddof=1), *ends, tail])

    def directions(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return totals - totals.mean(1, keepdims=True), np.full(len(totals), np.inf), np.zeros(len(totals), bool)
