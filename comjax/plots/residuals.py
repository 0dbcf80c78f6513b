"""Figures of a regression's residuals."""

from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from comjax.plots.axes import GUIDE, MODEL, labelled_axes, require_regression


def _dots(count: int) -> dict[str, Any]:
    return {"s": 22 if count < 300 else 8, "alpha": 0.75 if count < 300 else 0.35, "linewidths": 0}


def _weights(result: Any) -> np.ndarray:
    """One for each row of the input."""
    design = result._specification.design
    return np.asarray(design.aligned(design.weights).fillna(0))


def residuals(result: Any, kind: str = "quantile", *, seed: Any = 0, ax: Any = None) -> Any:
    """The residuals of a fit or a posterior, of a kind that `GLMResults.residuals` takes, against the fitted means.

    Examples:
        >>> import comjax
        >>> freight = {"broken": [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "transfers": [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]}
        >>> result = comjax.glm("broken ~ transfers", freight).fit()
        >>> comjax.plots.residuals(result, "pearson").get_title()
        'Residuals against fitted values'
    """
    ax = labelled_axes(ax, "Fitted mean", f"{kind.capitalize()} residual", "Residuals against fitted values")
    require_regression(result)
    values, used = result.residuals(kind, seed=seed), _weights(result) > 0
    ax.axhline(0, color=GUIDE, linewidth=1)
    ax.scatter(result.fittedvalues[used], values[used], **_dots(used.sum()))
    return ax


def qq(result: Any, kind: str = "quantile", *, seed: Any = 0, ax: Any = None) -> Any:
    """The sorted residuals of a fit or a posterior against normal quantiles, with a pointwise 95% band for standard
    normal ones.

    A row stands there as often as its weight says, if all weights are whole numbers, and otherwise once.

    Examples:
        >>> import comjax
        >>> freight = {"broken": [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "transfers": [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]}
        >>> result = comjax.glm("broken ~ transfers", freight).fit()
        >>> comjax.plots.qq(result).get_title()
        'Normal Q-Q'
    """
    ax = labelled_axes(ax, "Normal quantile", f"{kind.capitalize()} residual", "Normal Q-Q")
    require_regression(result)
    design = result._specification.design.with_weight()
    design = design if (design.weights % 1).any() else design.unweighted("a Q-Q plot")
    values = np.sort(result._residuals_of(design, kind, seed))
    ranks = np.arange(1, len(values) + 1)
    low, middle, high = (ndtri(betaincinv(ranks, ranks[::-1], q)) for q in (0.025, 0.5, 0.975))
    ax.fill_between(middle, low, high, color="0.9", linewidth=0)
    ax.plot(middle, middle, color=MODEL, linewidth=1)
    ax.scatter(middle, values, zorder=3, **_dots(len(values)))
    return ax
