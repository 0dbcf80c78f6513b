"""The tilt at which the terms exp(k * tilt + log weight) have a given mean."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.tree_util import Partial

from comjax.arrays.either import Array, held_constant, on_host, own_rules, while_loop, xp
from comjax.arrays.elementary import epsilon
from comjax.sums.general.nodes import Nodes
from comjax.sums.general.short import EveryCount, is_short
from comjax.sums.general.windows import SMOOTH, Doubt, Term

_MOST_STEPS = 100
_LAST_STEPS = 3  # each doubles the number of exact derivatives, so that these give the value and six more
_SHARP = 3.0  # a curvature of the log weights beyond which three counts hold nearly all the mass


class _Bracket(NamedTuple):
    steps: Any
    tilt: Array
    below: Array
    above: Array
    is_open: Array


def _tilted(weight: Term, tilt: Array, centre: Array, counts: Array) -> Array:
    return (counts - centre) * tilt + weight(counts)


def _newton(nodes: Any, mean: Array, rest: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The step in the tilt, and its size: by itself, and as a move of the mean against the standard deviation and
    against each end. It is taken in the log odds of the mean within its range, which is nearly linear in the tilt.
    """
    _, shift, square = nodes.add_up(lambda counts, _: [gaps := counts - nodes.peak, gaps * gaps])
    variance, is_bounded = square - shift * shift, high < np.inf
    room = xp.where(is_bounded, high - nodes.peak, 0.0)
    up, down = (nodes.peak - low) + shift, xp.where(is_bounded, room - shift, 1.0)
    miss = xp.where(rest < mean - low, room - rest, mean - nodes.peak) - shift

    def log_quotient(wanted: Array, found: Array, excess: Array) -> Array:
        is_close = xp.abs(excess) < found / 2
        return xp.where(is_close, xp.log1p(xp.where(is_close, excess / found, 0.0)), xp.log(wanted / found))

    gap = log_quotient(mean - low, up, miss) - log_quotient(xp.where(is_bounded, rest, 1.0), down, -miss * is_bounded)
    # A law that is all but certain of a whole mean has it at any tilt nearby.
    step = gap / xp.where((gap == 0) & (variance <= 0), 1.0, variance / up + is_bounded * variance / down)
    return step, xp.abs(gap) + xp.abs(step) * xp.sqrt(xp.maximum(variance, 1))


def _first_guess(weight: Term, mean: Array, rest: Array, low: Array, high: Array, lean: Any) -> Array:
    """The tilt that gives the two counts around the mean the log ratio `lean`, which by default is a geometric law's.
    A sharp law takes the tilt that three counts alone would need."""
    count, near = xp.minimum(xp.floor(mean), high - 1), xp.round(mean)
    around = [count, count + 1, near - 1, near, near + 1]
    here, there, before, middle, after = weight(xp.stack([xp.clip(x, low, high) for x in around]))
    lean = xp.log1p(1 / rest) - xp.log1p(1 / (mean - low)) if lean is None else lean
    guess = xp.where(xp.isfinite(here - there), here - there, 0.0) + lean
    curvature, away = 2 * middle - before - after, xp.abs(mean - near)
    pull = xp.log(away / (1 - away)) + curvature / 2  # the log of 2 sinh(t), where t is the tilt from level neighbours
    sharp = (before - after) / 2 + xp.sign(mean - near) * xp.where(pull > 20, pull, xp.arcsinh(xp.exp(pull) / 2))
    guess = xp.where((curvature > _SHARP) & (near > low) & (near < high) & xp.isfinite(sharp), sharp, guess)
    return xp.where(xp.isfinite(guess), guess, 0.0)


def _solve(
    step_at: Callable[[Array], Any], guess: Array, mean: Array, is_open: Array, is_final: bool
) -> tuple[Array, Array]:
    """By Newton's method within a bracket. A tilt at which the sum fails counts as too high. The last step squares
    the error, and unless it `is_final` more steps follow."""
    tolerance = epsilon(mean) ** (0.5 if is_final else 0.25)

    def improve(state: _Bracket) -> _Bracket:
        step, size, doubt = step_at(state.tilt)
        below, above = xp.where(step > 0, state.tilt, state.below), xp.where(step > 0, state.above, state.tilt)
        has_arrived = size < tolerance + 8 * epsilon(mean) * xp.abs(state.tilt) * xp.sqrt(1 + mean)
        reach = (1 + xp.abs(state.tilt)) * 4.0 ** (state.steps - 8).clip(-8, 2).astype(mean.dtype)
        tilt = state.tilt + xp.clip(step, -4 - xp.abs(state.tilt), 4 + xp.abs(state.tilt))
        other = xp.where(below == -np.inf, above - reach, xp.where(above == np.inf, below + reach, (below + above) / 2))
        tilt = xp.where(has_arrived | ((tilt > below) & (tilt < above)), tilt, other)
        is_open = state.is_open & ~has_arrived & (doubt != Doubt.UNDEFINED.value)
        return _Bracket(state.steps + 1, xp.where(state.is_open, tilt, state.tilt), below, above, is_open)

    start = _Bracket(np.int32(0), guess, guess - np.inf, guess + np.inf, is_open & (guess == guess))
    end = while_loop(lambda state: (state.steps < _MOST_STEPS) & state.is_open.any(), improve, start)
    return end.tilt, end.is_open


@jax.custom_jvp
def _following(distances: Array, tilt: Array, logs: Array, mean: Array, is_solved: Array) -> Array:
    """The tilt that has been found, as a function of every count's log weight and of the mean."""
    return tilt


@_following.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (distances, _, logs, _, is_solved), tilt = primals, _following(*primals)
    with own_rules(tilt):
        masses = jax.nn.softmax(logs + tilt * distances, 0)
        gaps = distances - (masses * distances).sum(0)
        variance = (masses * gaps * gaps).sum(0)
        pace = xp.where(is_solved & (variance > 0), 1 / xp.where(variance > 0, variance, 1.0), 0.0)
        return tilt, (tangents[3] - (masses * gaps * tangents[2]).sum(0)) * pace


def nodes_by_mean(
    weight: Term,
    mean: Array,
    low: Array,
    high: Array,
    rest: Any = None,
    lean: Any = None,
    every: float = SMOOTH,
    size: int | None = None,
) -> tuple[Any, Array, Array]:
    """The nodes of the tilted series, and its limits. All arrays have the rows' shape.

    `rest` is `high` less the mean, if that is known more exactly than a subtraction gives it. `lean` is a guess at the
    log ratio of the masses just above and just below the mean. The last two are as in `nodes_within`.

    A mean on a limit leaves only that count. The tilt is then infinite, and the slopes in the mean are NaN.
    """
    rest = high - mean if rest is None else rest
    fixed, fixed_rest, fixed_weight, lean = held_constant((mean, rest, weight, lean))
    is_valid = (fixed >= low) & (fixed_rest >= 0) & (fixed < np.inf)
    is_inner = is_valid & (fixed > low) & (fixed_rest > 0)
    low = xp.where(is_valid & ~is_inner, fixed, low)
    high = xp.where(is_inner, high, low)
    centre, level = xp.where(is_inner, xp.round(fixed), low), None
    if size is not None or is_short(low, high):  # the weights are then taken once
        level = replace(EveryCount.of(weight, low, high, size), centre=centre)

    def nodes_at(weight: Term, level: Any, tilt: Array) -> Any:
        return (
            Nodes.of(Partial(_tilted, weight, tilt, centre), low, high, every) if level is None else level.tilted(tilt)
        )

    fixed_level = level and replace(level, logs=held_constant(level.logs))

    def step_at(tilt: Array) -> tuple[Array, ...]:
        return *_newton(nodes := nodes_at(fixed_weight, fixed_level, tilt), fixed, fixed_rest, low, high), nodes.doubt

    guess = _first_guess(fixed_weight, fixed, fixed_rest, low, high, lean)
    tilt, has_failed = held_constant(_solve(step_at, guess, fixed, is_inner, level is not None or on_host(mean)))
    if level is not None and not on_host(mean):
        moved = xp.where(fixed_rest < fixed - low, -rest, mean)
        tilt = _following(level.counts - centre, tilt, level.logs, moved, is_inner)
        tilt = tilt + 0 * xp.sqrt(xp.where(is_inner | ~is_valid, 1.0, mean - fixed))
    nodes = nodes_at(weight, level, tilt)
    doubt = xp.where(is_valid & ~has_failed, nodes.doubt, Doubt.NO_TILT.value).astype(np.int32)
    nodes = replace(nodes, doubt=doubt, tilt=tilt)
    if on_host(mean) or level is not None:
        return nodes if level is None else replace(nodes, centre=None), low, high
    # Rows without a solve get a stand-in, on which the steps are finite.
    aim = [xp.where(is_inner, *x) for x in ((mean, low), (rest, np.inf), (low, low - 1), (high, np.inf))]

    def polish(slope: Array, _: None) -> tuple[Array, None]:
        # The test is always true, but ties the panels to the loop's state. Without it JAX computes the terms of all
        # panels before the loop and stores them for the derivative, which takes sixty times the memory.
        count = xp.where(slope == slope, nodes.panels.count, 0)
        tilted = replace(nodes, panels=nodes.panels._replace(count=count)).tilted(slope)
        return xp.where(is_inner, slope + _newton(tilted, *aim)[0], 0.0), None

    slope = lax.scan(polish, xp.zeros_like(tilt), None, _LAST_STEPS)[0]
    return nodes.tilted(slope + 0 * xp.sqrt(xp.where(is_inner | ~is_valid, 1.0, mean - fixed))), low, high
