"""Marginal means and effects, on the scale of the counts.

Each is a weighted average of the rows' predicted means, or a difference or a ratio of such averages. A fit carries
an average as its value and its gradient, for the delta method, and a posterior as its draws.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from comjax.design.blocks import Predictors, warn_of_formula
from comjax.design.variables import Variables
from comjax.regression.inference.prediction import normal_quantile

_COLUMNS = ["estimate", "std_error", "low", "high"]
_FEW_VALUES = 12  # a number with no more values than this is shown at each


# For each row of the weights, the weighted sum of the predicted means, as a vector that can be subtracted.
Totals = Callable[[Predictors, np.ndarray], np.ndarray]


class DeltaMethod(NamedTuple):
    """A total is its value, and then its gradient times a root of the covariance."""

    totals: Totals

    def ratio(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return top[0] / bottom[0] * np.r_[1, top[1:] / top[0] - bottom[1:] / bottom[0]]

    def summarise(self, total: np.ndarray, alpha: float, positive: bool) -> list[float]:
        """What is `positive` has an interval that is symmetric in the log."""
        value, error = total[0], float(np.linalg.norm(total[1:]))
        margin = np.array([-1, 1]) * normal_quantile(alpha) * error
        with np.errstate(all="ignore"):
            return [value, error, *(value * np.exp(margin / value) if positive else value + margin)]


class Draws(NamedTuple):
    """A total has one entry a draw."""

    totals: Totals

    def ratio(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return top / bottom

    def summarise(self, total: np.ndarray, alpha: float, positive: bool) -> list[float]:
        return [total.mean(), total.std(ddof=1), *np.quantile(total, [alpha / 2, 1 - alpha / 2])]


Uncertainty = DeltaMethod | Draws


def marginal_effects(variables: Variables, uncertainty: Uncertainty, alpha: float) -> pd.DataFrame:
    normal_quantile(alpha)
    shares, found = variables.weights[None] / variables.weights.sum(), {}
    for name, levels in variables.levels.items():
        if levels is None and (nudged := variables.nudged(name)) is not None:
            below, above, distance = nudged
            higher, lower = (uncertainty.totals(rows, shares / distance)[0] for rows in (above, below))
            found[name] = higher - lower
            continue
        levels, is_number = levels or np.unique(variables.column(name)).tolist(), levels is None
        if is_number and len(levels) > _FEW_VALUES:
            warn_of_formula(f"{name!r} enters the model only by steps, so it has no slope. Use marginal_means with at.")
            found[name] = uncertainty.totals(variables.build({}), shares)[0] * np.nan
            continue
        baseline, *others = (uncertainty.totals(variables.build({name: level}), shares)[0] for level in levels)
        found |= {f"{name}[T.{level}]": total - baseline for level, total in zip(levels[1:], others, strict=True)}
    return pd.DataFrame([uncertainty.summarise(x, alpha, False) for x in found.values()], list(found), _COLUMNS)


def _listed(values: Any) -> list[Any]:
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]


def _usual_values(variables: Variables, name: str) -> list[Any]:
    if (levels := variables.levels[name]) is not None:
        return levels
    column = variables.column(name)
    return np.unique(column if column.nunique() <= _FEW_VALUES else np.quantile(column, [0.25, 0.5, 0.75])).tolist()


def _subgroups(variables: Variables, by: list[str]) -> tuple[list[tuple[Any, ...]], np.ndarray]:
    """The values of `by` that occur, and for each the shares of its rows in its weight."""
    if not by:
        return [()], variables.weights[None] / variables.weights.sum()
    table = pd.DataFrame({i: variables.column(name).array for i, name in enumerate(by)})
    if table.isna().any(axis=None):
        raise ValueError(f"A column of by={by} has missing values, which leaves some rows in no group.")
    groups = table[variables.weights > 0].groupby(list(table.columns), observed=True)
    if groups.ngroups * len(table) > 10**8:
        raise ValueError(f"by={by} makes {groups.ngroups:,} groups. To set a number to a few values, use at.")
    keys, shares = [], np.zeros((groups.ngroups, len(table)))
    for i, (key, rows) in enumerate(groups):
        keys.append(key)
        shares[i, rows.index] = variables.weights[rows.index] / variables.weights[rows.index].sum()
    return keys, shares


def marginal_means(
    variables: Variables, uncertainty: Uncertainty, name: str, by: Any, at: Any, contrast: str | None, alpha: float
) -> pd.DataFrame:
    normal_quantile(alpha)
    variables.check(name)
    if contrast not in (None, "difference", "ratio"):
        raise ValueError(f"contrast must be None, 'difference' or 'ratio'; got {contrast!r}.")
    by = [] if by is None else _listed(by)
    grid = {key: _listed(x) for key, x in (at if isinstance(at, Mapping) else {} if at is None else {name: at}).items()}
    if not all(grid.values()) or name in by or grid.keys() & set(by):
        raise ValueError(f"Each variable of at needs a value, and neither those nor {name!r} can be in by.")
    values = grid.pop(name, None) or _usual_values(variables, name)
    if contrast and len(values) < 2:
        raise ValueError(f"A contrast needs at least two values of {name!r}.")
    (groups, shares), shown = _subgroups(variables, by), [key for key, x in grid.items() if len(x) > 1]
    index, rows = [], []
    for setting in (dict(zip(grid, x, strict=True)) for x in itertools.product(*grid.values())):
        totals = np.array([uncertainty.totals(variables.build(setting | {name: value}), shares) for value in values])
        for group, means in zip(groups, totals.swapaxes(0, 1), strict=True):
            found = list(zip(values, means, strict=True))
            if contrast:
                sign, combine = ("/", uncertainty.ratio) if contrast == "ratio" else ("-", np.subtract)
                found = [(f"{b} {sign} {a}", combine(y, x)) for (a, x), (b, y) in itertools.combinations(found, 2)]
            index += [(*(setting[key] for key in shown), *group, label) for label, _ in found]
            rows += [uncertainty.summarise(total, alpha, contrast != "difference") for _, total in found]
    labels = pd.MultiIndex.from_tuples(index, names=[*shown, *by, name])
    return pd.DataFrame(rows, labels if labels.nlevels > 1 else labels.get_level_values(0), _COLUMNS)
