"""Predictions from a set of coefficients."""

from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from comjax.checks import as_numbers, check_counts, check_table
from comjax.design.blocks import Predictors
from comjax.model.families.catalogue import WITH_LIMITS
from comjax.model.families.family import RowLaws
from comjax.model.families.links import LOG, LOGIT
from comjax.model.row_laws import ask, check_question, in_float64, linear_predictors, with_slopes
from comjax.model.structure import DISPERSION, LOCATION, ZERO, Structure
from comjax.random_effects.averaging import average
from comjax.random_effects.quantiles import average_quantiles

_KINDS = ("mean", "share", "variance", "params", "linear", "prob", "quantile")
_FEWEST_DF = 3.0  # for a new count, whose spread is known better than a mean that rests on one variance
_FARTHEST = 1e-15
_WIDEST_ERROR = 3.0  # of the location's predictor; the normal law means nothing beyond that


def normal_quantile(alpha: float, df: Any = np.inf) -> Any:
    """The multiple of an error that gives an interval. With finite degrees of freedom it is Student's."""
    if np.ndim(alpha) or not isinstance(np.asarray(alpha).item(), Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must be between 0 and 1, as in 0.05 for a 95% interval; got {alpha}.")
    return student_quantile(alpha, df)


def student_quantile(alpha: Any, df: Any) -> Any:
    """The same for any number of levels."""
    is_known = np.asarray(df) == np.inf
    return -np.where(is_known, ndtri(alpha / 2), stdtrit(np.where(is_known, 1.0, df), alpha / 2))[()]


def interval_within(value: Any, margin: Any, low: Any, high: Any) -> list[Any]:
    """The ends of value +- margin, for a quantity that lies between two limits.

    The interval is symmetric in the log odds of its place between them. With no upper limit that is the log of its
    distance from the lower one, and with neither it is the value itself.
    """
    if np.all(low == -np.inf):
        return [value - margin, value + margin]
    with np.errstate(all="ignore"):
        below, above = value - low, high - value
        odds, spread = below / above, margin / below + margin / above
        ends = (low + below * (1 + odds) / (np.exp(sign * spread) + odds) for sign in (1, -1))
        return [np.clip(np.where((below > 0) & (above > 0), end, value + 0 * margin), low, high)[()] for end in ends]


def _linked(structure: Structure, linear: list[np.ndarray], inverse: bool) -> dict[str, np.ndarray]:
    names = {LOCATION: structure.family.location, DISPERSION: structure.family.shape, ZERO: "gate"}
    columns = {}
    for part, values in zip(structure.parts, np.broadcast_arrays(*linear), strict=False):
        link = {LOCATION: structure.family.link, DISPERSION: LOG, ZERO: LOGIT}[part]
        with np.errstate(over="ignore"):
            name = str(names[part]) if inverse else f"{link.name}_{names[part]}"
            columns[name] = link.inverse(values) if inverse else values
    return columns


def predict(
    structure: Structure,
    predictors: Predictors,
    coefficients: np.ndarray,
    which: str,
    counts: Any,
    q: Any,
    covariance: np.ndarray,
) -> Any:
    """`covariance` is that of the effects that the answer averages over."""
    answer = partial(average, structure, covariance) if covariance.any() else partial(ask, structure)
    check_question(structure, which, _KINDS, "prediction")
    if (which == "quantile") != (q is not None) or (which == "prob") != (counts is not None):
        raise ValueError("q goes with which='quantile', which needs it, and counts with which='prob'.")
    linear = linear_predictors(predictors, coefficients)
    if which in ("mean", "share", "variance"):
        return predictors.aligned(answer(which, linear), which)
    if which in ("params", "linear"):
        columns = _linked(structure, linear, inverse=which == "params")
        return predictors.aligned(np.stack(list(columns.values()), axis=1), list(columns))
    asked, rows = counts if which == "prob" else q, len(predictors.index)
    check_table(
        rows, len(asked) if isinstance(asked, range) else np.size(asked), "counts" if q is None else "quantiles"
    )
    asked = np.asarray(asked)
    points, linear = as_numbers(asked, "counts" if which == "prob" else "q").ravel(), [x[:, None] for x in linear]
    if which == "prob":
        check_counts(points, "counts")
        values = np.exp(answer("log_prob", linear, points))
    elif ((points >= 0) & (points <= 1)).all():
        values = (
            average_quantiles(structure, covariance, linear, points)
            if covariance.any()
            else answer("icdf", linear, points)
        )
    else:
        raise ValueError(f"q must lie between 0 and 1; got {q}.")
    return predictors.aligned(values, asked.ravel().tolist()) if asked.ndim else predictors.aligned(values[:, 0], which)


def _by_log_of_log_rate(structure: Structure) -> Structure:
    """At shape 0 only a negative log rate has a law, and the mean goes as its inverse. So the location that can take a
    normal error is -log(-log rate)."""
    family = structure.family

    def rows(x: np.ndarray, log_shape: np.ndarray) -> RowLaws:
        """Only the curvature in the location is changed, since the search for a quantile reads no more."""
        laws = family.rows(-np.exp(-x), log_shape)
        return laws._replace(at=lambda count: (own := laws.at(count))._replace(hessian=own.hessian * np.exp(-2 * x)))

    relocated = replace(
        family,
        distribution=lambda x, shape: family.distribution(-np.exp(-x), shape),
        predictor_at=lambda mean, shape: -np.log(-family.predictor_at(mean, shape)),
        rows=rows,
    )
    return replace(structure, family=relocated)


class CountLaws(NamedTuple):
    """The laws of the rows that are `kept`, in plain values.

    Attributes:
        covariance: What new groups and new times add to the predictors'.
        relative_errors: Those of the laws' means, if they are not the prediction's own.
    """

    family: Any
    options: tuple[Any, ...]
    linear: list[np.ndarray]
    covariance: np.ndarray
    kept: np.ndarray
    relative_errors: np.ndarray | None = None

    @classmethod
    def of(cls, structure: Structure, *others: Any) -> "CountLaws":
        return cls(structure.family.stored, (structure.gate, structure.truncated, structure.has_limits), *others)

    @property
    def _structure(self) -> Structure:
        return Structure(WITH_LIMITS.get(self.family, self.family), *self.options)

    def ends(self) -> np.ndarray:
        """The lowest and the highest count of each row of the input."""
        structure, found = self._structure, np.full((2, len(self.kept)), np.nan)
        found[0, self.kept], found[1, self.kept] = structure.ends(self.linear[len(structure.parts) :])
        return found

    @in_float64()
    def quantiles(self, relative_errors: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The error of each mean counts as a normal error of its location. Each row has its own `levels`."""
        structure, linear, covariance = self._structure, list(self.linear), self.covariance.copy()
        errors = relative_errors[self.kept] if self.relative_errors is None else self.relative_errors
        mean, slopes = with_slopes(structure, "mean", linear)
        has_top = (
            structure.has_limits and not structure.gate and np.isfinite(linear[-1]).all()
        )  # then any rate has a law
        if structure.family.drift > 0 and (linear[1] == -np.inf).all() and not has_top and not covariance[0, 0].any():
            structure = _by_log_of_log_rate(structure)
            slopes[0] = -linear[0] * slopes[0]
            linear[0] = -np.log(-linear[0])
        covariance[0, 0] += np.nan_to_num(np.minimum(np.abs(errors * mean / slopes[0]), _WIDEST_ERROR)) ** 2
        found = np.full((len(self.kept), levels.shape[1]), np.nan)
        found[self.kept] = average_quantiles(structure, covariance, linear, levels[self.kept])
        return np.where(np.isnan(relative_errors)[:, None], np.nan, found)


@dataclass(frozen=True)
class Prediction:
    """Predicted means and their standard errors. Their intervals stay within the limits of the count."""

    predicted_mean: pd.Series
    se_mean: pd.Series
    _laws: CountLaws | None = field(default=None, repr=False, compare=False)
    _unit: Any = field(default=1.0, repr=False, compare=False)  # the trials, if the means are shares of them
    _df: Any = field(default=np.inf, repr=False, compare=False)
    _lacks_trials: bool = field(default=False, repr=False, compare=False)

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Confidence intervals for the means, in the columns 0 and 1.

        With `obs` they are prediction intervals for a new count, both ends included. These allow for the error of the
        mean, for new groups and times, and under adjusted inference for the errors of the dispersion and the variances.
        Counts are whole, so they cover at least 1 - alpha.
        """
        mean, errors, index = self.predicted_mean.to_numpy(), self.se_mean.to_numpy(), self.predicted_mean.index
        margins = normal_quantile(alpha, self._df) * errors
        if not obs:
            ends = (0.0, np.inf) if self._laws is None else self._laws.ends() / self._unit
            low, high = interval_within(mean, margins, *ends)
            return pd.DataFrame({0: low, 1: high}, index)
        if self._lacks_trials:
            raise ValueError("The share of a new count depends on its trials, so for obs=True the data need them.")
        if self._laws is None:
            raise ValueError("This prediction holds no laws of the counts. Call get_prediction again.")
        with np.errstate(all="ignore"):
            # Student's limits of a normal count are its quantiles at this level.
            tail = np.where(self._df == np.inf, alpha / 2, ndtr(-normal_quantile(alpha, np.fmax(self._df, _FEWEST_DF))))
            levels = np.column_stack([tail, 1 - tail]).clip(_FARTHEST, 1 - _FARTHEST) + np.zeros((len(mean), 1))
            counts = self._laws.quantiles(np.where(mean == 0, 0.0, errors / mean), levels)
        return pd.DataFrame((counts.T / self._unit).T, index)

    def summary_frame(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """The columns mean, mean_se, mean_ci_lower and mean_ci_upper, and with `obs` obs_ci_lower and obs_ci_upper."""
        values = [self.predicted_mean, self.se_mean, *(self.conf_int(alpha, obs=x) for x in (False, True)[: 1 + obs])]
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", *["obs_ci_lower", "obs_ci_upper"] * obs]
        return pd.DataFrame(np.column_stack([x.to_numpy() for x in values]), self.predicted_mean.index, names)
