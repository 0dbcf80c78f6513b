"""Figures that set the observed counts against a fitted law."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from comjax.checks import as_numbers, check_count, check_counts
from comjax.design.blocks import Design
from comjax.design.ranges import bands_of
from comjax.distributions.base import CountDistribution
from comjax.model.row_laws import ask
from comjax.plots.axes import DATA, GUIDE, MODEL, labelled_axes
from comjax.regression.results.estimates import GLMResults
from comjax.regression.results.posterior import Posterior

_MOST_BARS, _DRAWS = 50, 10


class _Observed(NamedTuple):
    """Counts and their weights, and the cdf of each one's law at one value a row. Random effects and a posterior give
    it a first axis of draws, since their estimates follow the counts."""

    name: str
    y: np.ndarray
    weights: np.ndarray
    cdf: Callable[[np.ndarray], np.ndarray]
    design: Design | None = None  # if some rows are censored
    most: float = np.inf  # that any count can be


def _observed(fit: Any, y: Any) -> _Observed:
    if isinstance(fit, GLMResults | Posterior):
        if y is not None:
            raise ValueError("A regression has its own counts; leave y out.")
        design = fit._specification.design.with_weight()
        linear = fit._plausible(design, np.random.default_rng(0), _DRAWS)
        cdf = partial(ask, fit._structure, "cdf", linear)
        censored, most = None if design.upper is None else design, np.max(fit._structure.ends(design.constants)[1])
        return _Observed(design.outcome, design.y, design.weights, cdf, censored, most)
    law = getattr(fit, "distribution", fit)
    if not isinstance(law, CountDistribution) or y is None:
        raise TypeError(
            "Pass a regression's results, or else a comjax distribution or the result of fit with the counts y."
        )
    counts = as_numbers(y, "y").ravel()
    check_counts(counts, "y")
    most = max(np.max(law._limits()[1]), counts.max())
    return _Observed("Count", counts, np.ones(len(counts)), lambda at: np.asarray(law.cdf(at), np.float64), None, most)


def _tops(data: _Observed, max_count: int | None) -> tuple[np.ndarray, int]:
    """The highest count of each bar, after that below the first, and their usual width. 0 is alone in its bar."""
    last = int(min(data.y.max() + 1, data.most)) if max_count is None else max_count
    first = 0 if data.y.min() <= last / 3 else max(min(int(data.y.min()), last) - 1, 0)
    width = -(-(last - first + 1) // _MOST_BARS)
    tops = np.r_[[-1.0] * (first == 0), np.arange(max(first - 1, 0), last + width, width)]
    if data.design is not None:  # a band is one bar
        lows, highs = bands_of(data.design, "This figure", " Use qq or pit_histogram.")
        tops = np.union1d(tops, np.r_[lows - 1, highs][np.tile(lows, 2) <= last])
        tops = tops[~((tops[:, None] >= lows) & (tops[:, None] < highs)).any(1)]
    return tops, width


def _bars(fit: Any, y: Any, max_count: int | None, ax: Any, quantity: str, title: str) -> tuple[Any, ...]:
    """The axes, the centres and the widths of the bars, the observed and expected frequencies, and their total."""
    tops, width = _tops(data := _observed(fit, y), max_count)
    observed = np.histogram(data.y, tops + 0.5, weights=data.weights)[0]
    expected = np.maximum(np.diff([np.mean(data.cdf(np.full(len(data.y), top)) @ data.weights) for top in tops]), 0)
    ax = labelled_axes(ax, data.name + f", in bins of {width}" * (width > 1 and data.design is None), quantity, title)
    ax.xaxis.get_major_locator().set_params(integer=True)
    centres = tops[1:] - (width - 1) / 2
    if data.design is not None:
        labels = [
            f"{a:g}+" if b == np.inf else f"{a:g}" + f"-{b:g}" * int(b > a)
            for a, b in zip(tops + 1, tops[1:], strict=False)
        ]
        centres, width, step = np.arange(len(labels)), 1, -(-len(labels) // 12)
        ax.set_xticks(centres[::-step], labels[::-step])
    return ax, centres, 0.85 * width, observed, expected, data.weights.sum()


def rootogram(fit: Any, y: Any = None, *, max_count: int | None = None, ax: Any = None) -> Any:
    """Observed frequencies hung from the expected ones, on a root scale. A bar below 0 is a count fitted too rarely.

    `fit` is a regression's results, or else a distribution or the result of `comjax.fit` with the counts `y`.

    Examples:
        >>> import comjax
        >>> freight = {"broken": [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "transfers": [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]}
        >>> result = comjax.glm("broken ~ transfers", freight).fit()
        >>> comjax.plots.rootogram(result).get_title()
        'Hanging rootogram'
    """
    ax, centres, width, observed, expected, _ = _bars(
        fit, y, max_count, ax, "Root of the frequency", "Hanging rootogram"
    )
    ax.bar(centres, np.sqrt(observed), width, np.sqrt(expected) - np.sqrt(observed), color=DATA, label="Observed")
    ax.plot(centres, np.sqrt(expected), "o-", color=MODEL, markersize=3, label="Expected")
    ax.axhline(0, color=GUIDE, linewidth=1)
    ax.use_sticky_edges = False
    ax.legend(frameon=False)
    return ax


def fitted_mass(fit: Any, y: Any = None, *, max_count: int | None = None, ax: Any = None) -> Any:
    """The fitted mass, averaged over the rows, on the observed shares. The arguments are those of `rootogram`.

    Examples:
        >>> import comjax
        >>> comjax.plots.fitted_mass(comjax.COMPoissonMean(3.0, 2.0), [2, 3, 3, 4, 1]).get_title()
        'Fitted mass'
    """
    ax, centres, width, observed, expected, total = _bars(
        fit, y, max_count, ax, "Share of the observations", "Fitted mass"
    )
    ax.bar(centres, observed / total, width, color=DATA, label="Observed")
    ax.plot(centres, expected / total, "o-", color=MODEL, markersize=3, label="Fitted")
    ax.legend(frameon=False)
    return ax


def pit_histogram(fit: Any, y: Any = None, *, bins: int = 10, ax: Any = None) -> Any:
    """The probability integral transform, with each count spread over its step of the cdf.

    A good fit is level at 1. A U shape says that the law is too narrow, and a hump that it is too wide.

    Examples:
        >>> import comjax
        >>> freight = {"broken": [16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "transfers": [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]}
        >>> result = comjax.glm("broken ~ transfers", freight).fit()
        >>> comjax.plots.pit_histogram(result, bins=5).get_title()
        'PIT histogram'
    """
    check_count(bins, "bins")
    data, edges = _observed(fit, y), np.linspace(0, 1, bins + 1)
    below, upto = data.cdf(data.y - 1), data.cdf(getattr(data.design, "upper", data.y))
    inner = [
        np.average(np.clip((u - below) / np.maximum(upto - below, 1e-300), 0, 1), -1, data.weights).mean()
        for u in edges[1:-1]
    ]
    ax = labelled_axes(ax, "Probability integral transform", "Density", "PIT histogram")
    ax.bar(edges[:-1], np.diff([0, *inner, 1]) * bins, 1 / bins, align="edge", color=DATA, edgecolor="white")
    ax.axhline(1, color=MODEL, linewidth=1)
    return ax
