"""Marginal means and effects, on the scale of the counts.

Each is a weighted average of the rows' predicted means, or a difference or a ratio of such averages.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from comjax.design.blocks import Predictors, warn_of_formula
from comjax.design.variables import FEW_VALUES, Variables
from comjax.progress import progress_bar
from comjax.regression.inference.marginal.contrasts import DIFFERENCES, Contrasts
from comjax.regression.inference.marginal.simultaneous import check_adjust, summarise
from comjax.regression.inference.marginal.uncertainty import Totals, Uncertainty
from comjax.regression.inference.prediction import normal_quantile

_MOST_SETTINGS, _MOST_ROWS = 100_000, 1_000_000
_COLUMNS = ["estimate", "std_error", "low", "high"]
Shares: TypeAlias = sparse.csr_array  # groups by rows


def _slope(variables: Variables, uncertainty: Uncertainty, name: str, shares: Shares) -> Any:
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
    weights = sparse.csr_array(shares.multiply(1 / distance))
    return uncertainty.totals(above, weights) - uncertainty.totals(below, weights)


def _effects_of(
    variables: Variables, uncertainty: Uncertainty, name: str, shares: Shares, is_discrete: bool, by_trials: Totals
) -> dict[str, Any]:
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


def _table(rows: np.ndarray, index: list[Any], names: list[Any], is_tested: bool) -> pd.DataFrame:
    labels = pd.MultiIndex.from_tuples(index, names=names)
    table = pd.DataFrame(
        rows,
        labels if labels.nlevels > 1 else labels.get_level_values(0),
        [*_COLUMNS, "pvalue"],
    )
    return table if is_tested else table[_COLUMNS]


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
    check_adjust(adjust)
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
    with progress_bar("Effects", math.prod(map(len, grid.values())) * len(names)) as bar:
        for (setting, shown), name in itertools.product(_settings(grid), names):
            effects = _effects_of(variables.held(setting), uncertainty, name, shares, name in discrete, by_trials)
            for label, totals in effects.items():
                index += [(*shown, *group, label) for group in groups]
                rows.append(totals.copy)
            bar.update()
    table = summarise(uncertainty, rows, len(index), alpha, DIFFERENCES, adjust)
    return _table(table, index, [*(key for key in grid if len(grid[key]) > 1), *by, None], adjust is not None)


def _listed(values: Any) -> list[Any]:
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]


def _names(names: Any, argument: str) -> list[str]:
    listed = [] if names is None else _listed(names)
    if not all(isinstance(name, str) for name in listed) or len(set(listed)) < len(listed):
        raise TypeError(f"{argument} must be the name of a variable, or a list of different names.")
    return listed


def _subgroups(variables: Variables, by: list[str]) -> tuple[list[tuple[Any, ...]], Shares]:
    """The values of `by` that occur, and for each the shares of its rows in its weight."""
    weights, keys, codes = variables.weights, [()], np.zeros(len(variables.weights), int)
    if by:
        table = pd.DataFrame({i: variables.column(name).array for i, name in enumerate(by)})
        if table.isna().any(axis=None):
            raise ValueError(f"A column of by={by} has missing values, which leaves some rows in no group.")
        codes = table.groupby(list(table.columns), observed=True).ngroup().to_numpy()
        keys = list(table.iloc[np.unique(codes, return_index=True)[1]].itertuples(index=False, name=None))
    return keys, sparse.csr_array((weights / np.bincount(codes, weights)[codes], (codes, np.arange(len(codes)))))


def _mean_ends(ends: tuple[Any, Any], shares: Shares) -> np.ndarray:
    """For each group, the averages of its rows' two ends."""
    return shares @ np.column_stack([np.broadcast_to(x, shares.shape[1]) for x in ends])


def given_columns(by: Any, at: Any, compared: Any, others: Any = None) -> list[str]:
    """Those that a request groups the rows by or sets, apart from the variables that it compares."""
    settings = (x for x in (at if isinstance(at, Mapping) else ()) if x not in _listed(compared))
    return [*_names(by, "by"), *settings, *_names(others, "variable")]


def marginal_means(
    variables: Variables,
    uncertainty_of: Callable[[bool], Uncertainty],
    variable: Any,
    by: Any,
    at: Any,
    contrast: Any,
    versus: Any,
    adjust: str | None,
    alpha: float,
    limits: Callable[[Predictors], tuple[Any, Any]],
) -> pd.DataFrame:
    """`uncertainty_of` is told whether the level that all the means share is part of the answer."""
    normal_quantile(alpha)
    check_adjust(adjust)
    names, by = _names(variable, "variable"), _names(by, "by")
    for name in names or [variable]:
        variables.check(name)
    if not isinstance(at, Mapping) and at is not None and len(names) > 1:
        raise TypeError("With more than one variable, at must be a dict by name.")
    at = at if isinstance(at, Mapping) else {} if at is None else {names[0]: at}
    grid = {key: _listed(x) for key, x in at.items()}
    if not all(grid.values()) or {*names, *grid} & set(by):
        raise ValueError(f"Each variable of at needs a value, and neither those nor {variable!r} can be in by.")
    values = {name: grid.pop(name, []) or variables.usual_values(name) for name in names}
    _check_grid(grid | values)
    cells = list(itertools.product(*values.values()))
    if contrast is None and (adjust or versus is not None):
        raise ValueError(
            f"{'adjust is for the p-values of' if adjust else 'versus is for'} a contrast, so it needs one."
        )
    (groups, shares), index, rows = _subgroups(variables, by), [], list[Any]()
    has_all_pairs = isinstance(contrast, str) and versus is None
    _check_grid(grid, len(groups) * (math.comb(len(cells), 2) if has_all_pairs else len(cells)))
    contrasts = None if contrast is None else Contrasts.read(contrast, versus, cells)
    variables.warn_if_only_random(compared := names * bool(contrasts))
    uncertainty = uncertainty_of(contrasts is None or contrasts.has_level)
    labels = cells if contrasts is None else [(x,) for x in contrasts.labels]
    places = np.arange(len(cells) * len(groups)).reshape(len(cells), -1).T
    with progress_bar("Means", math.prod(map(len, grid.values())) * len(cells)) as bar:
        for setting, shown in _settings(grid):
            totals, ends = [], []
            for cell in cells:
                own = variables.compared(setting | dict(zip(names, cell, strict=True)), compared)
                totals.append(uncertainty.totals(own, shares))
                ends.append(_mean_ends(limits(own), shares))
                bar.update()
            index += [(*shown, *group, *label) for group in groups for label in labels]
            if contrasts:
                rows += contrasts.pieces(uncertainty, uncertainty.stack(totals), places)
            else:
                rows.append(uncertainty.summarise(uncertainty.stack(totals), alpha, *np.vstack(ends).T)[places.ravel()])
    table = summarise(uncertainty, rows, len(index), alpha, contrasts.ends, adjust) if contrasts else np.vstack(rows)
    levels = [*(key for key in grid if len(grid[key]) > 1), *by, *([":".join(names)] if contrasts else names)]
    return _table(table, index, levels, bool(contrasts))
