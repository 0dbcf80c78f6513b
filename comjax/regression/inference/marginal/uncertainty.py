"""The two ways to carry the error of weighted sums of predictions: by the delta method, and by draws.

Either holds the sums as a matrix with a row for each, so that they can be subtracted, and picked out by their places.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from comjax.design.blocks import Predictors
from comjax.fitting.adjusted.clusters import ClusterFreedom
from comjax.fitting.adjusted.freedom import Freedom
from comjax.model.fitted import PlainFit
from comjax.random_effects.fitted import RandomFit
from comjax.regression.inference.hypotheses import pvalue_of
from comjax.regression.inference.prediction import interval_within, normal_quantile

Totals = Callable[[Predictors, sparse.csr_array], Any]  # for each row of the weights, the weighted sum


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

    def ratio(self, top: sparse.csr_array, bottom: sparse.csr_array) -> sparse.csr_array:
        a, b = (x[:, :2].toarray() for x in (top, bottom))
        with np.errstate(all="ignore"):
            gradient = top[:, 2:].multiply(1 / b[:, 1:]) - bottom[:, 2:].multiply((a / b / b)[:, 1:])
            return sparse.hstack([sparse.csr_array(a / b), gradient], format="csr")

    def summarise(self, totals: sparse.csr_array, alpha: float, low: Any, high: Any) -> np.ndarray:
        """The estimates, errors, intervals within the limits, and p-values of a difference of 0 or a ratio of 1."""
        (estimate, value), gradients = totals[:, :2].toarray().T, totals[:, 2:]
        gradients.data = np.nan_to_num(gradients.data, posinf=0, neginf=0)
        variances, in_root = self.fit.variances_of_totals(gradients)
        error, df = np.sqrt(variances) + 0 * totals.sum(1), self.freedom.df(in_root, variances)
        with np.errstate(all="ignore"):
            z = value / error if np.all(low < 0) else np.log(value) * value / error
            ends = interval_within(value, normal_quantile(alpha, df) * error, low, high)
            return np.column_stack([estimate, error, *ends, pvalue_of(z * z, 1, df)])


class Draws(NamedTuple):
    """A total has one entry a draw."""

    totals: Totals

    def stack(self, totals: Any) -> np.ndarray:
        return np.vstack(totals)

    def ratio(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return top / bottom

    def summarise(self, totals: np.ndarray, alpha: float, low: Any, high: Any) -> np.ndarray:
        """In place of a p-value stands twice the smaller share of the draws on either side of no effect."""
        null = 0.0 if np.all(low < 0) else 1.0
        tail = np.minimum(2 * np.minimum((totals <= null).mean(1), (totals >= null).mean(1)), 1) + 0 * totals.sum(1)
        ends = np.quantile(totals, [alpha / 2, 1 - alpha / 2], axis=1)
        return np.column_stack([totals.mean(1), totals.std(1, ddof=1), *ends, tail])


Uncertainty = DeltaMethod | Draws
