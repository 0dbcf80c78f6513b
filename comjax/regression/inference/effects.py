"""Marginal means and effects, on the scale of the counts.

Each is a weighted average of the rows' predicted means, or a difference or a ratio of such averages. A fit carries
an average as its value and its gradient, for the delta method, and a posterior as its draws.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from comjax.design.blocks import Predictors, warn_of_formula
from comjax.design.variables import FEW_VALUES, Variables
from comjax.regression.inference.hypotheses import holm, pvalue_of
from comjax.regression.inference.prediction import interval_within, normal_quantile

_MOST_SETTINGS, _MOST_ROWS = 100_000, 1_000_000
_COLUMNS = ["estimate", "std_error", "low", "high"]
_Ends = tuple[float, float]  # the least and the most that a quantity can be
_ENDS_OF: dict[str, _Ends] = {"difference": (-np.inf, np.inf), "ratio": (0.0, np.inf)}


# For each row of the weights, the weighted sum of the predicted means, as a vector that can be subtracted.
Totals = Callable[[Predictors, np.ndarray], np.ndarray]


class DeltaMethod(NamedTuple):
    """A total is its value, and then its gradient times a root of the covariance. `df` is as in `Estimate`."""

    totals: Totals
    df: float = np.inf

    def ratio(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return top[0] / bottom[0] * np.r_[1, top[1:] / top[0] - bottom[1:] / bottom[0]]

    def summarise(self, total: np.ndarray, alpha: float, ends: _Ends) -> list[float]:
        """The p-value tests that a difference is 0, or that the log of a ratio is."""
        value, error = total[0], np.linalg.norm(total[1:])
        with np.errstate(all="ignore"):
            z = value / error if ends[0] < 0 else np.log(value) * value / error
            pvalue = pvalue_of(z * z, 1, self.df)
        return [value, float(error), *interval_within(value, normal_quantile(alpha, self.df) * error, *ends), pvalue]


class Draws(NamedTuple):
    """A total has one entry a draw."""

    totals: Totals

    def ratio(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return top / bottom

    def summarise(self, total: np.ndarray, alpha: float, ends: _Ends) -> list[float]:
        """In place of a p-value stands twice the smaller share of the draws on either side of no effect."""
        null = 0.0 if ends[0] < 0 else 1.0
        tail = min(2 * np.mean(total <= null), 2 * np.mean(total >= null), 1.0) + 0 * total.sum()
        return [total.mean(), total.std(ddof=1), *np.quantile(total, [alpha / 2, 1 - alpha / 2]), tail]


Uncertainty = DeltaMethod | Draws


def _slope(variables: Variables, uncertainty: Uncertainty, name: str, shares: np.ndarray) -> np.ndarray | None:
    """None if the variable enters only by steps, or is no number. The trials stay as they are."""
    if variables.column(name).dtype.kind in "mM" or not isinstance(variables.ranges[name][0], Real):
        return None
    slopes = variables.slopes(name, {})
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


def _effects_of(
    variables: Variables, uncertainty: Uncertainty, name: str, shares: np.ndarray, is_discrete: bool, by_trials: Totals
) -> dict[str, np.ndarray]:
    """By label, each effect's totals, with one row for each of `shares`."""
    has_slope = variables.levels[name] is None and not is_discrete
    if has_slope and (slope := _slope(variables, uncertainty, name, shares)) is not None:
        return {name: slope + by_trials(variables.build({}), shares) if name == variables.trials else slope}
    if variables.levels[name] is None and variables.column(name).nunique() > FEW_VALUES:
        if is_discrete:
            raise ValueError(f"{name!r} has too many values for discrete. Use marginal_means with at and a contrast.")
        warn_of_formula(
            f"{name!r} is a date or enters the model only by steps, so it has no slope. Use marginal_means with at."
        )
        return {name: uncertainty.totals(variables.build({}), shares) * np.nan}
    levels = variables.usual_values(name)
    if is_discrete and variables.levels[name] is None:  # the rows at hand may hold only one of the two
        levels = sorted({*levels, *np.array(variables.ranges[name]).tolist()})
    baseline, *others = (uncertainty.totals(variables.compared({name: level}, [name]), shares) for level in levels)
    return {f"{name}[T.{level}]": total - baseline for level, total in zip(levels[1:], others, strict=True)}


def _check_grid(grid: Mapping[str, list[Any]], rows_each: int = 1) -> None:
    if (cells := math.prod(map(len, grid.values()))) > _MOST_SETTINGS:
        raise ValueError(
            f"The grid of {', '.join(grid)} is too large: it has {cells:,} combinations of values, where the limit is "
            f"{_MOST_SETTINGS:,}. Name fewer variables, or give each fewer values in at."
        )
    if cells * rows_each > _MOST_ROWS:
        raise ValueError(
            f"The table would have {cells * rows_each:,} rows, where the limit is {_MOST_ROWS:,}. Use fewer groups in "
            "by, or fewer values in at. A contrast has a row for each pair of values."
        )


def _settings(grid: Mapping[str, list[Any]]) -> Iterator[tuple[dict[str, Any], list[Any]]]:
    """Each combination of the values, and those of its values that tell it from the others."""
    for values in itertools.product(*grid.values()):
        yield (
            dict(zip(grid, values, strict=True)),
            [x for x, all_ in zip(values, grid.values(), strict=True) if len(all_) > 1],
        )


def _table(rows: list[Any], index: list[Any], names: list[Any], is_tested: bool, adjust: str | None) -> pd.DataFrame:
    labels = pd.MultiIndex.from_tuples(index, names=names)
    table = pd.DataFrame(rows, labels if labels.nlevels > 1 else labels.get_level_values(0), [*_COLUMNS, "pvalue"])
    if adjust == "holm":
        table["pvalue"] = holm(table.pvalue.to_numpy())
    return table if is_tested else table[_COLUMNS]


def _check_adjust(adjust: str | None) -> None:
    if adjust not in (None, "none", "holm"):
        raise ValueError(f"adjust must be 'none' or 'holm'; got {adjust!r}.")


def marginal_effects(
    variables: Variables,
    uncertainty: Uncertainty,
    chosen: Any,
    by: Any,
    at: Any,
    discrete: Any,
    adjust: Any,
    alpha: float,
    by_trials: Totals,
) -> pd.DataFrame:
    """`by_trials` gives the slope in the trials at fixed predictors, for a variable that is the trials too."""
    normal_quantile(alpha)
    _check_adjust(adjust)
    names, by = list(variables.levels) if chosen is None else _names(chosen, "variables"), _names(by, "by")
    if isinstance(discrete, bool):
        discrete = [
            x
            for x in variables.ranges
            if discrete and variables.ranges[x] == (0, 1) and variables.column(x).isin([0, 1]).all()
        ]
    for name in names + (discrete := _names(discrete, "discrete")):
        variables.check(name)
    variables.warn_if_only_random(names)
    if at is not None and not isinstance(at, Mapping):
        raise TypeError("at must be a dict from variables to a value or a list of values.")
    grid = {key: _listed(x) for key, x in (at or {}).items()}
    if not all(grid.values()) or set(grid) & set(by):
        raise ValueError("Each variable of at needs a value, and none can be in by.")
    (groups, shares), index, rows = _subgroups(variables, by), [], []
    _check_grid(grid, len(groups) * len(names))
    for setting, shown in _settings(grid):
        for name in names:
            for label, totals in _effects_of(
                variables.held(setting), uncertainty, name, shares, name in discrete, by_trials
            ).items():
                index += [(*shown, *group, label) for group in groups]
                rows += [uncertainty.summarise(total, alpha, _ENDS_OF["difference"]) for total in totals]
    return _table(rows, index, [*(key for key in grid if len(grid[key]) > 1), *by, None], adjust is not None, adjust)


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


def _mean_ends(ends: tuple[Any, Any], shares: np.ndarray) -> np.ndarray:
    """For each group, the averages of its rows' two ends."""
    low, high = (np.broadcast_to(x, shares.shape[1]) for x in ends)
    is_open = np.isinf(high)
    return np.column_stack([shares @ low, np.where(shares @ is_open, np.inf, shares @ np.where(is_open, 0, high))])


def given_columns(by: Any, at: Any, compared: Any) -> list[str]:
    """Those that a request groups the rows by or sets, apart from the variables that it compares."""
    return [*_names(by, "by"), *(x for x in (at if isinstance(at, Mapping) else ()) if x not in _listed(compared))]


def marginal_means(
    variables: Variables,
    uncertainty: Uncertainty,
    variable: Any,
    by: Any,
    at: Any,
    contrast: str | None,
    adjust: str | None,
    alpha: float,
    limits: Callable[[Predictors], tuple[Any, Any]],
) -> pd.DataFrame:
    normal_quantile(alpha)
    _check_adjust(adjust)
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
    values = {name: grid.pop(name, []) or variables.usual_values(name) for name in names}
    _check_grid(grid | values)
    cells = list(itertools.product(*values.values()))
    if contrast and len(cells) < 2:
        raise ValueError(f"A contrast needs at least two values of {variable!r}.")
    variables.warn_if_only_random(names * bool(contrast))
    if adjust and not contrast:
        raise ValueError("adjust is for the p-values of a contrast, so it needs one.")
    (groups, shares), index, rows = _subgroups(variables, by), [], []
    _check_grid(grid, len(groups) * (math.comb(len(cells), 2) if contrast else len(cells)))
    for setting, shown in _settings(grid):
        changes = (setting | dict(zip(names, cell, strict=True)) for cell in cells)
        each = (variables.compared(change, names * bool(contrast)) for change in changes)
        totals, ends = zip(*((uncertainty.totals(x, shares), _mean_ends(limits(x), shares)) for x in each), strict=True)
        for group, means, own in zip(groups, np.swapaxes(totals, 0, 1), np.swapaxes(ends, 0, 1), strict=True):
            found = list(zip(cells, means, strict=True))
            if contrast:
                sign, combine = ("/", uncertainty.ratio) if contrast == "ratio" else ("-", np.subtract)
                texts = [(":".join(map(str, cell)), mean) for cell, mean in found]
                found = [((f"{b} {sign} {a}",), combine(y, x)) for (a, x), (b, y) in itertools.combinations(texts, 2)]
                own = [_ENDS_OF[contrast]] * len(found)
            index += [(*shown, *group, *label) for label, _ in found]
            rows += [uncertainty.summarise(total, alpha, x) for (_, total), x in zip(found, own, strict=True)]
    levels = [*(key for key in grid if len(grid[key]) > 1), *by, *([":".join(names)] if contrast else names)]
    return _table(rows, index, levels, bool(contrast), adjust)
