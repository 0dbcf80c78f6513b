"""Adaptive summation, for windows that are long and cut short, lopsided or in several parts.

A panel is 32 * 2^level consecutive counts. Its sum is that of the polynomial through 32 of them, which are the
Gauss-Lobatto nodes of the panel rounded to whole counts; at level 0 they are all of them. That polynomial's last
coefficients estimate the error. The terms' formula, or its slope, is often singular just outside the range, so no
panel is longer than twice its distance from either end.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from comjax.arrays.either import Array, held_constant, look_up, only_if, while_loop, xp
from comjax.arrays.elementary import epsilon
from comjax.sums.general.windows import Doubt, Term, Windows, down_rows, most_rounding

NODES, MOST_PANELS = 32, 128
_LEVELS, _MOST_TRIES, _CHECKED = 62, 400, 4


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
    """Each row's panels, on the first axis, with their number and the largest log term in them."""

    starts: Array
    levels: Array
    count: Array
    top: Array
    doubt: Array


class _March(NamedTuple):
    tries: Any
    position: Array
    level: Array
    has_failed: Array
    total: Array
    panels: Panels


def _error(logs: Array, terms: Array, level: Array, counts: Array) -> Array:
    """For one count, less what rounding explains. The logs are far smoother than the terms, so that their own last
    coefficients measure the rounding."""
    checks, centred = [_part(2 + i, level, logs) for i in range(_CHECKED)], logs - logs.max(0)
    measured = 8 * sum(xp.abs((x * centred).sum(0)) for x in checks)
    rounding = xp.minimum(xp.where(measured < np.inf, measured, 0.0), most_rounding(counts[-1], logs.max(0)))
    return sum(xp.abs((x * terms).sum(0)) for x in checks[-2:]) - rounding * terms.max(0)


def lay_panels(term: Term, windows: Windows, low: Array, high: Array, is_wanted: Array) -> Panels:
    """From left to right. A panel that fails is halved, and after two that pass the next is twice as long."""
    firsts, lasts, slots = windows.firsts, windows.lasts, down_rows(np.arange(MOST_PANELS), high)

    has_several = (firsts < np.inf).sum(0) > 1

    def within_windows(position: Array) -> Array:
        return xp.maximum(position, xp.where(lasts >= position, firsts, np.inf).min(0))

    def is_open(march: _March) -> Array:
        return (march.position < np.inf) & (march.panels.count < MOST_PANELS)

    def try_one(march: _March) -> _March:
        goes_on, panels = is_open(march), march.panels
        start = xp.where(goes_on, march.position, windows.peak)
        span = xp.where((firsts <= start) & (lasts >= start), lasts - firsts, 0.0).max(0)
        room = xp.minimum(xp.where(firsts > start, firsts, np.inf).min(0) - start, span / 3)
        room = xp.minimum(room, 2 * xp.minimum(start - low, (high + 1 - start) / 3))
        level = xp.clip(xp.minimum(march.level, xp.floor(xp.log2(xp.maximum(room / NODES, 1)))), 0, _LEVELS - 1)
        (counts, weights), length = panel_nodes(start, level, high), NODES * xp.round(xp.exp2(level))
        # A panel of level 0 needs no test. It is looked at only where it may hold a peak that was not closed in on.
        needs_look = (goes_on & ((level > 0) | has_several)).any()
        logs = only_if(needs_look, lambda: held_constant(term(counts)), xp.full_like(counts, -np.inf))
        top = xp.where(goes_on, xp.maximum(panels.top, logs.max(0)), panels.top)
        terms, before = xp.exp(logs - top), march.total * xp.exp(panels.top - top)
        total = before + (weights * terms).sum(0)
        is_exact = length * _error(logs, terms, level, counts) <= 32 * epsilon(top) * xp.maximum(total, 1)
        passes = goes_on & (is_exact | (level == 0))
        here = passes & (slots == panels.count)
        position = xp.where(passes, within_windows(start + length), march.position)
        level_next = xp.where(position > start + length, _LEVELS, level + ~march.has_failed)
        starts, levels = xp.where(here, start, panels.starts), xp.where(here, level, panels.levels)
        return _March(
            march.tries + 1,
            xp.where(top < np.inf, position, np.inf),
            xp.where(passes, level_next, level - 1),
            ~passes,
            xp.where(passes, total, before),
            Panels(starts, levels, panels.count + passes, top, None),
        )

    zero = xp.zeros_like(windows.top)
    none = Panels(windows.peak + 0 * slots, zero + (0 * slots - 1), zero, windows.top, None)
    first = _March(np.int32(0), xp.where(is_wanted, firsts.min(0), np.inf), zero + _LEVELS, zero > 0, zero, none)
    end = while_loop(lambda march: (march.tries < _MOST_TRIES) & is_open(march).any(), try_one, first)
    doubt = xp.where(end.panels.top < np.inf, end.position < np.inf, Doubt.UNDEFINED.value)
    return end.panels._replace(doubt=doubt.astype(np.int32))
