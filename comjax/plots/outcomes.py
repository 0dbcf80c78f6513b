"""Figures of many outcomes, with one dot for each."""

from typing import Any

import numpy as np

from comjax.plots.axes import DATA, GUIDE, MODEL, labelled_axes, plain
from comjax.regression.many.results import ManyResults

_DOTS: dict[str, Any] = {"s": 7, "alpha": 0.6, "linewidths": 0}


def _require_many(results: Any) -> None:
    if not isinstance(results, ManyResults):
        raise TypeError(f"This figure needs the results of glm_many(...).fit(); got {type(results).__name__}.")


def _left_out(is_drawn: Any, cause: str) -> str:
    return f" ({(~is_drawn).sum():,} {cause} are not drawn)" * bool((~is_drawn).any())


def dispersions(results: ManyResults, *, ax: Any = None) -> Any:
    """Each outcome's dispersion against its mean count, on log scales, and after shrinkage the trend and the result.

    Examples:
        >>> import numpy as np, comjax
        >>> counts = np.random.default_rng(0).negative_binomial(5, 0.3, (40, 20))
        >>> model = comjax.glm_many("~ dose", counts, {"dose": np.arange(40) % 2}, family="negative_binomial")
        >>> results = model.fit(shrink=True, progress=False)
        >>> comjax.plots.dispersions(results).get_title()
        'Dispersions'
    """
    _require_many(results)
    table = results.dispersions.query("mean_count > 0").sort_values("mean_count")
    is_drawn = (results.dispersions.estimate > 0) & (results.dispersions.estimate < np.inf)
    shape = results._study.specification.structure.family.shape
    ax = labelled_axes(ax, "Mean count", str(shape), "Dispersions" + _left_out(is_drawn, "with no finite log"))
    ax.scatter(*table[is_drawn[table.index]][["mean_count", "estimate"]].to_numpy().T, color=DATA, label="Own", **_DOTS)
    if "shrunk" in table:
        ax.scatter(table.mean_count, table.shrunk, color=GUIDE, label="Shrunk", **_DOTS)
        ax.plot(table.mean_count, table.trend, color=MODEL, label="Trend")
        ax.legend(frameon=False)
    ax.set(xscale="log", yscale="log")
    return ax


def volcano(
    results: ManyResults, term: str, *, alpha: float = 0.05, labels: int = 5, min_mean: float = 0.0, ax: Any = None
) -> Any:
    """Each outcome's p-value against its estimate.

    Args:
        results: Those of `glm_many`.
        term: A coefficient, a term that has a single one, or a contrast.
        alpha: Outcomes with a q-value below this are coloured.
        labels: How many of those with the smallest p-values are named.
        min_mean: As in `ManyResults.test`.

    Examples:
        >>> import numpy as np, comjax
        >>> counts = np.random.default_rng(0).negative_binomial(5, 0.3, (40, 20))
        >>> model = comjax.glm_many("~ dose", counts, {"dose": np.arange(40) % 2}, family="negative_binomial")
        >>> results = model.fit(shrink=True, progress=False)
        >>> comjax.plots.volcano(results, "dose").get_title()
        'Volcano'
    """
    _require_many(results)
    table = results.test(term, min_mean=min_mean)
    if "estimate" not in table:
        raise ValueError(f"{term!r} has several coefficients; choose one of {list(results.params)}, or a contrast.")
    table = table.assign(x=table.estimate, y=-np.log10(np.maximum(table.pvalue, 1e-300)))
    is_drawn = table.pvalue.notna() & table.x.notna()
    title, table = "Volcano" + _left_out(is_drawn, "with no test"), table[is_drawn]
    ax, found = labelled_axes(ax, str(term), "-log10 of the p-value", title), table.qvalue < alpha
    ax.scatter(table.x[~found], table.y[~found], color=DATA, **_DOTS)
    ax.scatter(table.x[found], table.y[found], color=MODEL, label=f"q < {alpha:g}", **_DOTS)
    for name, row in table[found].nlargest(labels, "y").iterrows():
        ax.annotate(plain(name), (row.x, row.y), xytext=(3, 0), textcoords="offset points", fontsize="x-small")
    ax.legend(frameon=False)
    return ax
