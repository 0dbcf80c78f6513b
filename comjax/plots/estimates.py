"""Figures of what a model estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from comjax.plots.axes import DATA, GUIDE, MODEL, labelled_axes, legend, plain, require_regression
from comjax.random_effects.spreads import level_labels
from comjax.regression.inference.prediction import normal_quantile

_QUANTITIES = {
    "mean": "Mean of {}",
    "share": "Share of the trials in {}",
    "rate": "{} for one unit of exposure",
    "zero": "Chance that {} is 0",
    "count": "Count part of {}",
    "variance": "Variance of {}",
}
_POINTS, _MOST_LABELS, _MOST_SERIES = 41, 30, 6


def effects(
    result: Any, variable: str, *, by: str | None = None, at: Any = None, ax: Any = None, **options: Any
) -> Any:
    """The marginal mean against a variable, with its band: a curve for a number, and points for levels.

    `result` is a fit or a posterior. `by` gives a curve for each group of rows, and `at` one for each value that it
    lists. These and the `options` are those of `marginal_means`. By default it shows the share of counts out of trials,
    and the rate of counts with an exposure, unless you set that exposure.

    Examples:
        >>> import comjax
        >>> freight = {"broken": [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "transfers": [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]}
        >>> result = comjax.glm("broken ~ transfers", freight).fit()
        >>> comjax.plots.effects(result, "transfers").get_title()
        'Marginal means'
    """
    require_regression(result)
    model, rows = result._specification, [options.get(name) for name in ("data", "offset", "exposure")]
    at = dict(at) if isinstance(at, Mapping) else {} if at is None else {variable: at}
    is_set = rows[1] is not None or rows[2] is not None or model.reads_in_offset([variable, *at])
    usual = "share" if model.design.trials else "rate" if result._has_rate and not is_set else "mean"
    which, contrast, outcome = options.setdefault("which", usual), options.get("contrast"), model.design.outcome
    contrast = contrast if contrast is None or isinstance(contrast, str) else "weighted"
    variables = model.variables(
        *rows, options.get("effects") or "conditional", options.get("new_groups", "error"), which
    )
    variables.check(variable)
    is_number = variables.levels[variable] is None and not contrast
    if is_number and variable not in at:
        (lowest, highest), seen = variables.ranges[variable], variables.column(variable).drop_duplicates().sort_values()
        if variables.has_values_between(variable):
            at[variable] = np.linspace(lowest, highest, _POINTS)
        else:
            at[variable] = seen.iloc[np.unique(np.linspace(0, len(seen) - 1, _POINTS).round().astype(int))]
    means = result.marginal_means(variable, by=by, at=at, **options)
    quantity = _QUANTITIES[which].format(outcome) + f", {contrast}" * bool(contrast)
    ax = labelled_axes(ax, variable, quantity, "Contrasts" if contrast else "Marginal means")
    names = means.index.names[:-1]
    keys = [label[:-1] if names else () for label in means.index]
    curves = [(key, means[[other == key for other in keys]]) for key in dict.fromkeys(keys)]
    for i, (key, curve) in enumerate(curves):
        values = curve.index.get_level_values(-1)
        label = plain(", ".join(f"{name} = {value}" for name, value in zip(names, key, strict=True)))
        if is_number:
            (line,) = ax.plot(values, curve.estimate, label=label)
            ax.fill_between(values, curve.low, curve.high, color=line.get_color(), alpha=0.2, linewidth=0)
        else:
            places = np.arange(len(values)) + (i - (len(curves) - 1) / 2) * 0.4 / len(curves)
            (line,) = ax.plot(places, curve.estimate, "o", label=label)
            ax.vlines(places, curve.low, curve.high, color=line.get_color())
            ax.set_xticks(range(len(values)), [plain(value) for value in values])
            ax.set_xlim(-0.5, len(values) - 0.5)
    if names:
        legend(ax, ax.lines[-len(curves) :])
    return ax


def caterpillar(
    result: Any, group: str | None = None, column: str | None = None, *, alpha: float = 0.05, ax: Any = None
) -> Any:
    """The random effects of a mixed fit or posterior in order, with normal intervals.

    `group` and `column` choose among `result.random_effects`; by default they are the first.

    Examples:
        >>> import comjax
        >>> data = {"y": [2, 3, 1, 9, 12, 10, 5, 4, 6], "g": list("aaabbbccc")}
        >>> result = comjax.glm("y ~ (1 | g)", data, family="poisson").fit()
        >>> comjax.plots.caterpillar(result).get_title()
        'Random effects'
    """
    require_regression(result)
    if not (tables := getattr(result, "random_effects", None)):
        raise ValueError("The model has no random effects.")
    group = _chosen(group, list(tables), "grouping factor")
    column = _chosen(column, list(tables[group]), "column")
    order = tables[group][column].to_numpy().argsort(kind="stable")
    values, errors = (table[group][column].iloc[order] for table in (tables, result.random_effects_se))
    ax, places = labelled_axes(ax, f"Effect on {column}", group, "Random effects"), np.arange(len(values))
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    ax.hlines(places, *(values + sign * normal_quantile(alpha) * errors for sign in (-1, 1)), color=DATA)
    ax.plot(values.to_numpy(), places, "o", color=MODEL, markersize=3)
    shown = places[:: -(-len(places) // _MOST_LABELS)]
    ax.set_yticks(shown, list(map(plain, level_labels(values.index[shown]))), fontsize="x-small")
    return ax


def series(result: Any, term: str | None = None, groups: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """The effects of an ar1 term against time, with normal bands.

    Args:
        result: A fit or a posterior.
        term: The term's name in `result.autocorrelation`; by default the first.
        groups: The series to draw, by their labels; by default the first six.

    Examples:
        >>> import comjax
        >>> data = {"y": [2, 3, 7, 12, 20, 17, 9, 4, 2, 5], "year": range(2010, 2020)}
        >>> result = comjax.glm("y ~ ar1(year)", data, family="poisson").fit()
        >>> comjax.plots.series(result).get_title()
        'ar1(year)'
    """
    require_regression(result)
    if not (names := list(getattr(result, "autocorrelation", {}).keys())):
        raise ValueError("The model has no ar1 term.")
    prefix, _, rest = (term := _chosen(term, names, "ar1 term")).partition("ar1(")
    values, errors = (x[f"ar1({rest}"][f"{prefix}Intercept"] for x in (result.random_effects, result.random_effects_se))
    labels = values.index.droplevel(-1) if values.index.nlevels > 1 else np.zeros(len(values))
    (codes, keys), times = pd.factorize(labels), values.index.get_level_values(-1)
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if isinstance(times, pd.TimedeltaIndex):  # matplotlib has no axis for durations
        unit = next((x for x in ("days", "hours", "minutes") if np.ptp(times) >= pd.Timedelta(3, x)), "seconds")
        times = (times / pd.Timedelta(1, unit)).rename(f"{times.name}, in {unit}")
    ax, keys = labelled_axes(ax, times.name, "Effect on the linear predictor", term), keys.tolist()
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    shown = keys[:_MOST_SERIES] if groups is None else groups if isinstance(groups, list) else [groups]
    for key in shown:
        rows = codes == keys.index(_chosen(key, keys, "series"))
        own, margin = values.to_numpy()[rows], normal_quantile(alpha) * errors.to_numpy()[rows]
        (line,) = ax.plot(times[rows], own, label=plain(key))
        ax.fill_between(times[rows], own - margin, own + margin, color=line.get_color(), alpha=0.2, linewidth=0)
    if len(keys) > 1 and shown:
        legend(ax, ax.lines[-len(shown) :])
    return ax


def _chosen(name: str | None, choices: list[str], kind: str) -> str:
    if name is not None and name not in choices:
        raise ValueError(f"Unknown {kind} {name!r}; choose from {choices}.")
    return choices[0] if name is None else name
