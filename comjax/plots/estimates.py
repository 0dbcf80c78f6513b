"""Figures of what a model estimates."""

from typing import Any

import numpy as np

from comjax.plots.axes import labelled_axes, plain

_POINTS = 41


def effects(
    result: Any, variable: str, *, by: str | None = None, at: Any = None, ax: Any = None, **options: Any
) -> Any:
    """The marginal mean against a variable, with its band: a curve for a number, and points for levels.

    `result` is a fit or a posterior. `by` gives a curve for each group of rows, and `at` one for each value that it
    lists. These and the `options` are those of `marginal_means`.
    """
    variables = result._specification.variables(*(options.get(name) for name in ("data", "offset", "exposure")))
    variables.check(variable)
    at, is_number = dict(at or {}), variables.levels[variable] is None
    if is_number:
        at.setdefault(variable, np.linspace(*variables.ranges[variable], _POINTS))
    means = result.marginal_means(variable, by=by, at=at, **options)
    ax = labelled_axes(ax, variable, f"Mean of {result._specification.design.outcome}", "Marginal means")
    names = means.index.names[:-1]
    curves = list(means.groupby(names, sort=False)) if names else [((), means)]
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
        ax.legend(frameon=False)
    return ax
