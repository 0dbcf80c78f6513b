"""Marginal means and effects, on the scale of the counts.

Each is a weighted average of the rows' predicted means, or a difference or a ratio of such averages. A fit carries
an average as its value and its gradient, for the delta method, and a posterior as its draws.
"""

import itertools
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from comjax.design.blocks import Predictors, warn_of_formula
from comjax.design.variables import FEW_VALUES, Variables
from comjax.regression.inference.prediction import normal_quantile

_COLUMNS = ["estimate", "std_error", "low", "high"]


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


def _slope(variables: Variables, uncertainty: Uncertainty, name: str, shares: np.ndarray) -> np.ndarray | None:
    """None if the variable enters only by steps, or is no number."""
    if variables.column(name).dtype.kind in "mM" or not isinstance(variables.ranges[name][0], Real):
        return None
    slopes = variables.slopes(name)
    if rows := int(np.any([np.isnan(x).reshape(len(x), -1).any(1) for x in slopes], axis=0).sum()):
        warn_of_formula(
            f"{name!r} has no finite slope in {rows} rows, as a square root has none at 0, so its average has none. "
            "Use marginal_means with at, or pass the other rows as data."
        )
        return uncertainty.totals(variables.build({}), shares) * np.nan
    if not any(slope.any() for slope in slopes):
        return None
    below, above, distance = variables.nudged(slopes)
    return uncertainty.totals(above, shares / distance) - uncertainty.totals(below, shares / distance)


def marginal_effects(variables: Variables, uncertainty: Uncertainty, alpha: float) -> pd.DataFrame:
    normal_quantile(alpha)
    shares, found = variables.weights[None] / variables.weights.sum(), {}
    for name, levels in variables.levels.items():
        if levels is None and (slope := _slope(variables, uncertainty, name, shares)) is not None:
            found[name] = slope[0]
            continue
        if levels is None and variables.column(name).nunique() > FEW_VALUES:
            warn_of_formula(
                f"{name!r} is a date or enters the model only by steps, so it has no slope. Use marginal_means with at."
            )
            found[name] = uncertainty.totals(variables.build({}), shares)[0] * np.nan
            continue
        levels = variables.usual_values(name)
        baseline, *others = (uncertainty.totals(variables.build({name: level}), shares)[0] for level in levels)
        found |= {f"{name}[T.{level}]": total - baseline for level, total in zip(levels[1:], others, strict=True)}
    return pd.DataFrame([uncertainty.summarise(x, alpha, False) for x in found.values()], list(found), _COLUMNS)


def _listed(values: Any) -> list[Any]:
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]


def _names(names: Any, argument: str) -> list[str]:
    listed = [] if names is None else _listed(names)
    if not all(isinstance(name, str) for name in listed) or len(set(listed)) < len(listed):
        raise TypeError(f"{argument} must be the name of a variable, or a list of different names.")
    return listed


def _subgroups(variables: Variables, by: list[str]) -> tuple[list[tuple[Any, ...]], np.ndarray]:
    """The values of `by` that occur, and for each the shares of its rows in its weight."""
    if not by:
        return [()], variables.weights[None] / variables.weights.sum()
    table = pd.DataFrame({i: variables.column(name).array for i, name in enumerate(by)})
    if table.isna().any(axis=None):
        raise ValueError(f"A column of by={by} has missing values, which leaves some rows in no group.")
    groups = table.groupby(list(table.columns), observed=True)
    if groups.ngroups * len(table) > 10**8:
        raise ValueError(f"by={by} makes {groups.ngroups:,} groups. To set a number to a few values, use at.")
    keys, shares = [], np.zeros((groups.ngroups, len(table)))
    for i, (key, rows) in enumerate(groups):
        keys.append(key)
        shares[i, rows.index] = variables.weights[rows.index] / variables.weights[rows.index].sum()
    return keys, shares


def marginal_means(
    variables: Variables, uncertainty: Uncertainty, variable: Any, by: Any, at: Any, contrast: str | None, alpha: float
) -> pd.DataFrame:
    normal_quantile(alpha)
    names, by = _names(variable, "variable"), _names(by, "by")
    for name in names or [variable]:
        variables.check(name)
    if contrast not in (None, "difference", "ratio"):
        raise ValueError(f"contrast must be None, 'difference' or 'ratio'; got {contrast!r}.")
    if not isinstance(at, Mapping) and at is not None and len(names) > 1:
        raise TypeError("With more than one variable, at must be a dict by name.")
    at = at if isinstance(at, Mapping) else {} if at is None else {names[0]: at}
    grid = {key: _listed(x) for key, x in at.items()}
    if not all(grid.values()) or {*names, *grid} & set(by):
        raise ValueError(f"Each variable of at needs a value, and neither those nor {variable!r} can be in by.")
    cells = list(itertools.product(*(grid.pop(name, []) or variables.usual_values(name) for name in names)))
    if contrast and len(cells) < 2:
        raise ValueError(f"A contrast needs at least two values of {variable!r}.")
    (groups, shares), shown = _subgroups(variables, by), [key for key, x in grid.items() if len(x) > 1]
    index, rows = [], []
    for setting in (dict(zip(grid, x, strict=True)) for x in itertools.product(*grid.values())):
        changes = (setting | dict(zip(names, cell, strict=True)) for cell in cells)
        totals = np.array([uncertainty.totals(variables.build(change), shares) for change in changes])
        for group, means in zip(groups, totals.swapaxes(0, 1), strict=True):
            found = list(zip(cells, means, strict=True))
            if contrast:
                sign, combine = ("/", uncertainty.ratio) if contrast == "ratio" else ("-", np.subtract)
                texts = [(":".join(map(str, cell)), mean) for cell, mean in found]
                found = [((f"{b} {sign} {a}",), combine(y, x)) for (a, x), (b, y) in itertools.combinations(texts, 2)]
            index += [(*(setting[key] for key in shown), *group, *label) for label, _ in found]
            rows += [uncertainty.summarise(total, alpha, contrast != "difference") for _, total in found]
    labels = pd.MultiIndex.from_tuples(index, names=[*shown, *by, *([":".join(names)] if contrast else names)])
    return pd.DataFrame(rows, labels if labels.nlevels > 1 else labels.get_level_values(0), _COLUMNS)
