"""The nodes of a series, and sums over them.

Most rows take one lattice of 64 evenly spaced counts. With a stride of 1 that is every count that matters. With a
longer one it is the trapezoid rule, whose error on a smooth bell is at most the square of the gap between the sums of
its even and its odd nodes. The other rows take panels.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from comjax.arrays.either import Array, held_constant, look_up, most_of, only_if, repeat_at_most, xp
from comjax.arrays.elementary import epsilon
from comjax.sums.general.panels import MOST_PANELS, Panels, lay_panels, panel_nodes
from comjax.sums.general.short import EveryCount, Features, is_short
from comjax.sums.general.windows import (
    LATTICE,
    SMOOTH,
    Doubt,
    Term,
    depth,
    down_rows,
    find_window,
    hidden,
    highest,
    most_rounding,
)

_COARSEST = 0.02  # the rounding of a log term, beyond which it is no weight to average with
_PROBED, _ORDER = 16, 6  # consecutive counts that are looked at for roughness, and the order of their differences


def _bell_holds(term: Term, counts: Array, logs: Array) -> Array:
    """Whether a lattice with a stride is exact. Terms with a period, as of heaping, could hide between its nodes, so
    a run of consecutive counts must be as smooth as the lattice is."""
    top, middle = logs.max(0), slice((LATTICE - _PROBED) // 2, (LATTICE + _PROBED) // 2)
    terms, run = xp.exp(logs - top), xp.minimum(counts[LATTICE // 2] + down_rows(np.arange(_PROBED), top), counts[-1])
    coarse, fine = (xp.abs(xp.diff(x, _ORDER, 0)).max(0) / 2**_ORDER for x in (logs[middle], held_constant(term(run))))
    rounding = most_rounding(counts[-1], top)
    gap = xp.abs((terms[::2] - terms[1::2]).sum(0)) / terms.sum(0)
    has_ends = xp.maximum(logs[0], logs[-1]) < top - depth(top)
    is_resolved = hidden(counts, logs).max(0) < top - depth(top)
    return (
        has_ends
        & is_resolved
        & (fine <= coarse + rounding)
        & (gap <= epsilon(top) ** 0.5 + xp.minimum(4 * fine, rounding))
    )


@dataclass(frozen=True)
class Nodes:
    """All but `term` and `logs` is constant.

    Attributes:
        counts, weights, logs: The lattice's, with no weight in a row that takes panels.
        top, peak: About the largest log term, and a count near it.
        tilt: The slope that has been added to the log terms.
    """

    term: Term
    high: Array
    counts: Array
    weights: Array
    logs: Array
    panels: Panels
    top: Array
    peak: Array
    doubt: Array
    tilt: Array = 0.0

    @classmethod
    def of(cls, term: Term, low: Array, high: Array, every: float = SMOOTH, order: int = 0) -> Self:
        """For the whole counts from `low` to `high`, which have the shape of the rows and hold at least one. The last
        two are as in `find_window`."""
        fixed, places = held_constant(term), down_rows(np.arange(LATTICE), low)
        first, last, *_ = window = find_window(fixed, low, high, every, order)
        stride = xp.maximum(xp.ceil((last - first) / (LATTICE - 1)), 1)
        spare = xp.floor((stride * (LATTICE - 1) - (last - first)) / 2)
        counts = xp.maximum(xp.minimum(first - spare, high - stride * (LATTICE - 1)), low) + stride * places
        is_inside, counts = counts <= high, xp.minimum(counts, high)
        known = held_constant(logs := term(counts))
        is_bell = (stride > 1) & is_inside[-1] & ~window.takes_all & (window.doubt == 0)
        is_bell = is_bell & only_if(most_of(is_bell) > 0, lambda: _bell_holds(fixed, counts, known), is_bell)
        is_done = (stride == 1) | is_bell
        panels = lay_panels(fixed, window, low, high, ~is_done & (window.doubt == 0), order)
        top, peak = highest(counts, known)
        top, peak = xp.maximum(top, panels.top), xp.where(panels.top > top, panels.peak, peak)
        # Beyond 1 / eps a float skips counts, which only a wide law can bear.
        is_coarse = (epsilon(top) * last > 2) & (last - first < epsilon(top) ** 0.5 * last) & (high > low)
        is_coarse = is_coarse | (
            (every != SMOOTH) & (epsilon(top) * xp.abs(top) > _COARSEST) & (top > -np.inf) & (high > low)
        )
        doubt = xp.where(window.doubt > 0, window.doubt, xp.where(is_coarse, Doubt.NO_DIGITS.value, panels.doubt))
        doubt = xp.where((top < np.inf) | (window.doubt > 0), doubt, Doubt.UNDEFINED.value).astype(np.int32)
        is_done = is_done | (doubt != 0)  # so that its NaN reaches the slopes
        weights = xp.where(is_done & is_inside & ((high > low) | (places == 0)), stride, 0.0)
        return cls(term, high, counts, weights, logs, panels, xp.where(xp.isfinite(top), top, 0.0), peak, doubt)

    @property
    def at_peak(self) -> Array:
        """The log term of `peak`, less `top`."""
        return self.term(self.peak[None])[0] - self.top

    def tilted(self, slope: Array) -> Self:
        """With each log term raised by `slope` times its distance from the peak. It must be small: the nodes stay."""

        def term(counts: Array) -> Array:
            return self.term(counts) + slope * (counts - self.peak)

        return replace(self, term=term, logs=self.logs + slope * (self.counts - self.peak), tilt=self.tilt + slope)

    def add_up(self, features: Features = lambda *_: ()) -> list[Array]:
        """The log of the sum less `top`, and then each feature's mean. They and their slopes are NaN where in doubt."""

        def sums(counts: Array, weights: Array, logs: Array) -> list[Array]:
            is_used = (weights != 0) & (logs != -np.inf)
            logs = xp.where(is_used, logs - self.top, 0.0)
            terms = xp.where(is_used, weights * xp.exp(logs), 0.0)
            return [x.sum(0) for x in (terms, *(terms * xp.where(is_used, x, 0.0) for x in features(counts, logs)))]

        def add_panel(place: Array, totals: list[Array]) -> list[Array]:
            counts, weights = panel_nodes(
                look_up(self.panels.starts, place), look_up(self.panels.levels, place), self.high
            )
            return [a + b for a, b in zip(totals, sums(counts, weights, self.term(counts)), strict=True)]

        lattice, count = sums(self.counts, self.weights, self.logs), most_of(self.panels.count)
        total, *others = only_if(count > 0, lambda: repeat_at_most(MOST_PANELS, count, add_panel, lattice), lattice)
        is_empty, poison = total == 0, xp.where(self.doubt == 0, 1.0, np.nan).astype(total.dtype)
        total = xp.where(is_empty, 1.0, total)
        return [x * poison for x in (xp.where(is_empty, -np.inf, xp.log(total)), *(x / total for x in others))]


def with_log_peak(nodes: Any, features: Features = lambda *_: ()) -> list[Array]:
    """As `add_up`, but first comes the log of the peak's share of the sum, which keeps its digits even near 0."""
    log_total, others, *means = nodes.add_up(lambda k, logs: [(k != nodes.peak).astype(k.dtype), *features(k, logs)])
    return [xp.where(others < 0.1, xp.log1p(-xp.minimum(others, 0.5)), nodes.at_peak - log_total), *means]


def nodes_within(
    term: Term, low: Array, high: Array, every: float = SMOOTH, order: int = 0, size: int | None = None
) -> Any:
    """The nodes for any limits of the rows' shape. An empty range has a sum of 0. `size` is more than any count, if
    that is known."""
    if size is not None or is_short(low, high):
        return EveryCount.of(term, low, high, size)
    low, high = held_constant((xp.ceil(low), xp.floor(high)))
    is_bad, has_counts = ~(low > -np.inf) | xp.isnan(high), (low <= high) & (xp.abs(low) < np.inf)
    stand_in = xp.where(xp.isfinite(low), xp.minimum(low, xp.where(high >= 0, high, low)), 0.0)
    nodes = Nodes.of(term, stand_in, xp.where(has_counts, high, stand_in), every, order)
    doubt = xp.where(is_bad, Doubt.UNDEFINED.value, xp.where(has_counts, nodes.doubt, 0)).astype(np.int32)
    return replace(
        nodes, weights=xp.where(has_counts, nodes.weights, 0.0), top=xp.where(has_counts, nodes.top, 0.0), doubt=doubt
    )
