"""Figures that set the observed counts against a fitted law."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from comjax.distributions.base import CountDistribution
from comjax.estimation.counts import as_numbers, check_counts
from comjax.plots.axes import DATA, GUIDE, MODEL, labelled_axes
from comjax.regression.likelihood.row_laws import ask, linear_predictors
from comjax.regression.results.estimates import GLMResults
from comjax.regression.results.rows import check_count

_MOST_BARS = 50


class _Observed(NamedTuple):
    """Counts and their weights, and the cdf of each one's law at one value a row."""

    name: str
    y: np.ndarray
    weights: np.ndarray
    cdf: Callable[[np.ndarray], np.ndarray]


def _observed(fit: Any, y: Any) -> _Observed:
    if isinstance(fit, GLMResults):
        if y is not None:
            raise ValueError("A regression has its own counts; leave y out.")
        design = fit._design.with_weight()
        linear = linear_predictors(design, fit._coefficients)
        return _Observed(design.outcome, design.y, design.weights, lambda at: ask(fit._structure, "cdf", linear, at))
    law = getattr(fit, "distribution", fit)
    if not isinstance(law, CountDistribution) or y is None:
        raise TypeError(
            "Pass a regression's results, or else a comjax distribution or the result of fit with the counts y."
        )
    counts = as_numbers(y, "y").ravel()
    check_counts(counts, "y")
    return _Observed("Count", counts, np.ones(len(counts)), lambda at: np.asarray(law.cdf(at), np.float64))


def _frequencies(data: _Observed, max_count: int | None) -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
    """The centres and the width of the bars, and the observed and the expected frequency in each."""
    last = int(data.y.max()) + 1 if max_count is None else max_count
    first = 0 if data.y.min() <= last / 3 else max(min(int(data.y.min()), last) - 1, 0)
    width = -(-(last - first + 1) // _MOST_BARS)
    tops = np.arange(first - 1, last + width, width)
    observed = np.histogram(data.y, tops + 0.5, weights=data.weights)[0]
    expected = np.diff([data.weights @ data.cdf(np.full(len(data.y), float(top))) for top in tops])
    return tops[1:] - (width - 1) / 2, width, observed, np.maximum(expected, 0)


def _count_axes(ax: Any, data: _Observed, width: int, y: str, title: str) -> Any:
    ax = labelled_axes(ax, data.name + f", in bins of {width}" * (width > 1), y, title)
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def rootogram(fit: Any, y: Any = None, *, max_count: int | None = None, ax: Any = None) -> Any:
    """Observed frequencies hung from the expected ones, on a root scale. A bar below 0 is a count fitted too rarely.

    `fit` is a regression's results, or else a distribution or the result of `comjax.fit` with the counts `y`.
    """
    centres, width, observed, expected = _frequencies(data := _observed(fit, y), max_count)
    ax = _count_axes(ax, data, width, "Root of the frequency", "Hanging rootogram")
    ax.bar(
        centres, np.sqrt(observed), 0.85 * width, np.sqrt(expected) - np.sqrt(observed), color=DATA, label="Observed"
    )
    ax.plot(centres, np.sqrt(expected), "o-", color=MODEL, markersize=3, label="Expected")
    ax.axhline(0, color=GUIDE, linewidth=1)
    ax.use_sticky_edges = False
    ax.legend(frameon=False)
    return ax


def fitted_mass(fit: Any, y: Any = None, *, max_count: int | None = None, ax: Any = None) -> Any:
    """The fitted mass, averaged over the rows, on the observed shares. The arguments are those of `rootogram`."""
    centres, width, observed, expected = _frequencies(data := _observed(fit, y), max_count)
    ax = _count_axes(ax, data, width, "Share of the observations", "Fitted mass")
    ax.bar(centres, observed / data.weights.sum(), 0.85 * width, color=DATA, label="Observed")
    ax.plot(centres, expected / data.weights.sum(), "o-", color=MODEL, markersize=3, label="Fitted")
    ax.legend(frameon=False)
    return ax


def pit_histogram(fit: Any, y: Any = None, *, bins: int = 10, ax: Any = None) -> Any:
    """The probability integral transform, with each count spread over its step of the cdf, so nothing is random.

    A good fit is level at 1. A U shape says that the law is too narrow, and a hump that it is too wide.
    """
    check_count(bins, "bins")
    data, edges = _observed(fit, y), np.linspace(0, 1, bins + 1)
    below, upto = data.cdf(data.y - 1), data.cdf(data.y)
    inner = [
        np.average(np.clip((u - below) / np.maximum(upto - below, 1e-300), 0, 1), weights=data.weights)
        for u in edges[1:-1]
    ]
    ax = labelled_axes(ax, "Probability integral transform", "Density", "PIT histogram")
    ax.bar(edges[:-1], np.diff([0, *inner, 1]) * bins, 1 / bins, align="edge", color=DATA, edgecolor="white")
    ax.axhline(1, color=MODEL, linewidth=1)
    return ax
