"""Adaptive summation, for windows that are long and cut short, lopsided or in several parts.

A panel is 32 * 2^level consecutive counts. Its sum is that of the polynomial through 32 of them, which are the
Gauss-Lobatto nodes of the panel rounded to whole counts; at level 0 they are all of them. That polynomial's last
coefficients estimate the error. The terms' formula, or its slope, is often singular just outside the range, so no
panel is longer than twice its distance from either end. A panel that holds nothing is passed over, so peaks may lie far
apart.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from comjax.arrays.either import Array, held_constant, look_up, while_loop, xp
from comjax.arrays.elementary import epsilon
from comjax.sums.general.windows import Doubt, Term, Window, depth, down_rows, hidden, highest, most_rounding

NODES, MOST_PANELS = 32, 160
_LEVELS, _MOST_TRIES, _CHECKED = 62, 2048, 4


def _rule(length: float) -> np.ndarray:
    """The nodes, the weights of a mean, and those of the last coefficients in the panel's orthonormal polynomials."""
    degrees, edge = np.arange(1.0, NODES), 1 - 1 / length
    links = np.sqrt(degrees**2 * (1 - (degrees / length) ** 2) / (4 * degrees**2 - 1))

    def polynomials(x: np.ndarray) -> np.ndarray:
        values = [np.zeros_like(x), np.ones_like(x)]
        for last, link in zip([0, *links], links, strict=False):
            values.append((x * values[-1] - last * values[-2]) / link)
        return np.array(values[1:])

    at_edge = polynomials(np.array(edge))
    lobatto = [*links[:-1], np.sqrt(edge * links[-1] * at_edge[-1] / at_edge[-2])]
    half, places = np.linalg.eigvalsh(np.diag(lobatto, -1))[: NODES // 2], np.arange(NODES // 2)
    half = np.round((half + 1) * length / 2 - 0.5) * (places > 0)
    half = np.maximum.accumulate(half - places) + places
    nodes = np.concatenate([half, length - 1 - half[::-1]])
    coefficients = np.linalg.inv(polynomials((2 * nodes + 1) / length - 1).T)
    return np.array([nodes, coefficients[0], *coefficients[-_CHECKED:]])


@cache
def _rules() -> np.ndarray:
    """The parts of `_rule`, by nodes, by levels. The weights are those of a sum."""
    whole = np.array([np.arange(NODES), np.ones(NODES), *np.zeros((_CHECKED, NODES))])
    rules = np.stack([whole, *(_rule(NODES * 2.0**level) for level in range(1, _LEVELS))], -1)
    rules[1, :, 1:] *= NODES * np.exp2(np.arange(1, _LEVELS))
    return rules


def _part(index: int, level: Array, like: Array) -> Array:
    return xp.moveaxis(look_up(_rules()[index].T.astype(like.dtype), level.astype(np.int32)), -1, 0)


def panel_nodes(start: Array, level: Array, high: Array) -> tuple[Array, Array]:
    """Counts and weights. Only a panel of level 0 can pass `high`, and one of level -1 is not used."""
    counts, weights = start + _part(0, xp.maximum(level, 0), start), _part(1, xp.maximum(level, 0), start)
    is_used = (counts <= high) & (level >= 0)
    return xp.where(is_used, counts, start), xp.where(is_used, weights, 0.0)


class Panels(NamedTuple):
    """Each row's panels, on the first axis, with their number, the largest log term in them and its count."""

    starts: Array
    levels: Array
    count: Array
    top: Array
    peak: Array
    doubt: Array


class _March(NamedTuple):
    """`totals` has the logs of the sum so far, and of the same with each term times the power of its count."""

    tries: Any
    position: Array
    level: Array
    has_failed: Array
    totals: tuple[Array, Array]
    panels: Panels


def _error(logs: Array, terms: Array, level: Array, counts: Array) -> Array:
    """For one count, less what rounding explains. The logs are far smoother than the terms, so that their own last
    coefficients measure the rounding."""
    checks, centred = [_part(2 + i, level, logs) for i in range(_CHECKED)], logs - logs.max(0)
    measured = 8 * sum(xp.abs((x * centred).sum(0)) for x in checks)
    rounding = xp.minimum(xp.where(measured < np.inf, measured, 0.0), most_rounding(counts[-1], logs.max(0)))
    return sum(xp.abs((x * terms).sum(0)) for x in checks[-2:]) - rounding * terms.max(0)


def lay_panels(term: Term, window: Window, low: Array, high: Array, is_wanted: Array, order: int) -> Panels:
    """From left to right. A panel that fails is halved, and after two that pass the next is twice as long."""
    slots, longest = (
        down_rows(np.arange(MOST_PANELS), high),
        xp.where(window.takes_all, 0, (window.last - window.first) / 3),
    )

    def is_open(march: _March) -> Array:
        return (march.position <= window.last) & (march.panels.count < MOST_PANELS) & (march.panels.top < np.inf)

    def power(counts: Array) -> Array:
        return order * xp.log1p(counts - low)

    def try_one(march: _March) -> _March:
        goes_on, panels = is_open(march), march.panels
        start = xp.where(goes_on, march.position, window.peak)
        room = xp.minimum(longest, 2 * xp.minimum(start - low, (high + 1 - start) / 3))
        level = xp.clip(xp.minimum(march.level, xp.floor(xp.log2(xp.maximum(room / NODES, 1)))), 0, _LEVELS - 1)
        (counts, weights), length = panel_nodes(start, level, high), NODES * xp.round(xp.exp2(level))
        own, peak = highest(counts, logs := held_constant(term(counts)))
        is_higher = goes_on & ~(own <= panels.top)
        panels = panels._replace(top=xp.where(is_higher, own, panels.top), peak=xp.where(is_higher, peak, panels.peak))
        top = xp.maximum(panels.top, window.top)
        terms, end = xp.exp(logs - top), start + length
        part = top + xp.log(xp.maximum((weights * terms).sum(0), 0))
        totals = xp.logaddexp(march.totals[0], part), xp.logaddexp(march.totals[1], part + power(start))
        unit = xp.minimum(xp.maximum(totals[0], top), xp.maximum(totals[1], top + power(window.peak)) - power(end))
        least = unit - depth(top) - xp.log(length) - xp.log1p(end - low)
        is_resolved = ~(hidden(counts, logs).max(0) > least)
        is_void = is_resolved & ((own <= least) | (own == -np.inf))
        is_exact = length * _error(logs, terms, level, counts) <= 32 * epsilon(top) * xp.exp(unit - top)
        passes = goes_on & (is_void | (is_exact & is_resolved) | (level == 0))
        here = (is_kept := passes & ~is_void) & (slots == panels.count)
        starts, levels = xp.where(here, start, panels.starts), xp.where(here, level, panels.levels)
        return _March(
            march.tries + 1,
            xp.where(passes, end, march.position),
            xp.where(passes, level + ~march.has_failed, level - 1),
            ~passes,
            (xp.where(passes, totals[0], march.totals[0]), xp.where(passes, totals[1], march.totals[1])),
            panels._replace(starts=starts, levels=levels, count=panels.count + is_kept),
        )

    zero = xp.zeros_like(window.top)
    none = Panels(window.peak + 0 * slots, zero + (0 * slots - 1), zero, zero - np.inf, window.peak, None)
    position = xp.where(is_wanted, window.first, np.inf)
    first = _March(np.int32(0), position, zero + _LEVELS, zero > 0, (zero - np.inf, zero - np.inf), none)
    end = while_loop(lambda march: (march.tries < _MOST_TRIES) & is_open(march).any(), try_one, first)
    doubt = xp.where(end.panels.top < np.inf, end.position <= window.last, Doubt.UNDEFINED.value)
    return end.panels._replace(doubt=doubt.astype(np.int32))
