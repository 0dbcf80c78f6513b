"""Predictions from a set of coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from comjax.design.blocks import DISPERSION, LOCATION, ZERO, Predictors
from comjax.estimation.counts import as_numbers, check_counts, suggestion
from comjax.regression.likelihood.row_laws import linear_predictors
from comjax.regression.likelihood.structure import Structure

_KINDS = ("mean", "variance", "params", "linear", "prob", "quantile")
_MOST_CELLS = 100_000_000  # 800 MB, of which a few copies are made


def normal_quantile(alpha: float) -> float:
    if np.ndim(alpha) or not isinstance(np.asarray(alpha).item(), Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must be between 0 and 1, as in 0.05 for a 95% interval; got {alpha}.")
    return float(-ndtri(alpha / 2))


def _linked(structure: Structure, linear: list[np.ndarray], inverse: bool) -> dict[str, np.ndarray]:
    names = {LOCATION: structure.family.location, DISPERSION: structure.family.shape, ZERO: "gate"}
    columns = {}
    for part, values in zip(structure.parts, np.broadcast_arrays(*linear), strict=True):
        link, back = ("logit", expit) if part == ZERO else ("log", np.exp)
        with np.errstate(over="ignore"):
            columns[str(names[part]) if inverse else f"{link}_{names[part]}"] = back(values) if inverse else values
    return columns


def predict(
    structure: Structure,
    predictors: Predictors,
    coefficients: np.ndarray,
    which: str,
    counts: Any,
    q: Any,
    answer: Callable[..., np.ndarray],
) -> Any:
    """`answer` is `ask` for this structure, or an average of that."""
    if which not in _KINDS:
        raise ValueError(f"Unknown prediction {which!r}; choose from {list(_KINDS)}.{suggestion(which, _KINDS)}")
    if (which == "quantile") != (q is not None) or (which == "prob") != (counts is not None):
        raise ValueError("q goes with which='quantile', which needs it, and counts with which='prob'.")
    linear = linear_predictors(predictors, coefficients)
    if which in ("mean", "variance"):
        return predictors.aligned(answer(which, linear), which)
    if which in ("params", "linear"):
        columns = _linked(structure, linear, inverse=which == "params")
        return predictors.aligned(np.stack(list(columns.values()), axis=1), list(columns))
    asked, rows = counts if which == "prob" else q, len(predictors.index)
    if (size := len(asked) if isinstance(asked, range) else np.size(asked)) * rows > _MOST_CELLS:
        raise ValueError(
            f"A table of {rows:,} rows by {size:,} columns is too large, where the limit is {_MOST_CELLS:,} cells. "
            f"Ask for fewer {'counts' if which == 'prob' else 'quantiles'} or fewer rows at a time."
        )
    asked = np.asarray(asked)
    points, linear = as_numbers(asked, "counts" if which == "prob" else "q").ravel(), [x[:, None] for x in linear]
    if which == "prob":
        check_counts(points, "counts")
        values = np.exp(answer("log_prob", linear, points))
    elif ((points >= 0) & (points <= 1)).all():
        values = answer("icdf", linear, points)
    else:
        raise ValueError(f"q must lie between 0 and 1; got {q}.")
    return predictors.aligned(values, asked.ravel().tolist()) if asked.ndim else predictors.aligned(values[:, 0], which)


@dataclass(frozen=True)
class Prediction:
    """Predicted means and their standard errors. Intervals are symmetric in the log, so they stay positive."""

    predicted_mean: pd.Series
    se_mean: pd.Series

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the means, in the columns 0 and 1."""
        mean = self.predicted_mean.to_numpy()
        with np.errstate(all="ignore"):
            factor = np.exp(normal_quantile(alpha) * self.se_mean.to_numpy() / mean)
            return pd.DataFrame({0: mean / factor, 1: mean * factor}, self.predicted_mean.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns mean, mean_se, mean_ci_lower and mean_ci_upper."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(values, self.predicted_mean.index, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])
