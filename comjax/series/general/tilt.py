"""The tilt at which the terms exp(k * tilt + log weight) have a given mean."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from comjax.series.arrays import held_constant
from comjax.series.elementary import epsilon
from comjax.series.general.nodes import Nodes
from comjax.series.general.windows import Doubt, Term

_MOST_STEPS = 100
_LAST_STEPS = 3  # each doubles the number of exact derivatives, so that these give the value and six more


class _Bracket(NamedTuple):
    steps: Any
    tilt: Array
    below: Array
    above: Array
    is_open: Array


def _tilted(weight: Term, tilt: Array, centre: Array, counts: Array) -> Array:
    return (counts - centre) * tilt + weight(counts)


def _newton(nodes: Nodes, mean: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The step in the tilt, and its size as a move of the mean against the standard deviation and against each end.

    The step is taken in the log odds of the mean within its range, which is nearly linear in the tilt.
    """
    _, shift, square = nodes.add_up(lambda counts, _: [counts - nodes.peak, (counts - nodes.peak) ** 2])
    variance, is_bounded = square - shift * shift, high < np.inf
    room = jnp.where(is_bounded, high, nodes.peak + mean) - nodes.peak
    up, down = (nodes.peak - low) + shift, jnp.where(is_bounded, room - shift, 1.0)
    gap = jnp.log((mean - low) / up) - jnp.log(jnp.where(is_bounded, room - (mean - nodes.peak), 1.0) / down)
    step = gap / (variance / up + is_bounded * variance / down)
    # A law that is all but certain of a whole mean has it at any tilt nearby.
    step = jnp.where(gap == 0, jnp.where(variance > 0, step, 0.0), step)
    return step, jnp.abs(gap) + jnp.abs(step) * jnp.sqrt(jnp.maximum(variance, 0))


def _first_guess(weight: Term, mean: Array, low: Array, high: Array) -> Array:
    """It levels the terms at the mean, and is exact for a geometric law."""
    count = jnp.minimum(jnp.floor(mean), high - 1)
    here, there = weight(jnp.stack([count, count + 1]))
    ends = jnp.log1p(1 / (high - mean)) - jnp.log1p(1 / (mean - low))
    return jnp.where(jnp.isfinite(here - there), here - there, 0.0) + ends


def _solve(weight: Term, mean: Array, low: Array, high: Array, is_open: Array) -> tuple[Array, Array]:
    """By Newton's method within a bracket. A tilt at which the sum fails counts as too high."""

    def improve(state: _Bracket) -> _Bracket:
        nodes = Nodes.of(Partial(_tilted, weight, state.tilt, jnp.floor(mean)), low, high)
        step, size = _newton(nodes, mean, low, high)
        below, above = jnp.where(step > 0, state.tilt, state.below), jnp.where(step > 0, state.above, state.tilt)
        has_arrived = size < epsilon(mean) ** 0.25 + 8 * epsilon(mean) * jnp.abs(state.tilt) * jnp.sqrt(mean)
        reach = (1 + jnp.abs(state.tilt)) * 4.0 ** (state.steps - 8).clip(-8, 2).astype(mean.dtype)
        tilt = state.tilt + jnp.clip(step, -4 - jnp.abs(state.tilt), 4 + jnp.abs(state.tilt))
        other = jnp.where(
            below == -np.inf, above - reach, jnp.where(above == np.inf, below + reach, (below + above) / 2)
        )
        tilt = jnp.where(has_arrived | ((tilt > below) & (tilt < above)), tilt, other)
        is_open = state.is_open & ~has_arrived & (nodes.doubt != Doubt.UNDEFINED.value)
        return _Bracket(state.steps + 1, jnp.where(state.is_open, tilt, state.tilt), below, above, is_open)

    guess = _first_guess(weight, mean, low, high)
    guess = jnp.where(jnp.isfinite(guess), guess, 0.0)
    start = _Bracket(np.int32(0), guess, guess - np.inf, guess + np.inf, is_open & (guess == guess))
    end = lax.while_loop(lambda state: (state.steps < _MOST_STEPS) & state.is_open.any(), improve, start)
    return end.tilt, end.is_open


def nodes_by_mean(weight: Term, mean: Array, low: Array, high: Array) -> tuple[Nodes, Array, Array]:
    """The nodes of the tilted series, and its limits. All arrays have the rows' shape.

    A mean on a limit leaves only that count. The tilt is then infinite, and the slopes in the mean are NaN.
    """
    fixed = held_constant(mean)
    is_valid = (fixed >= low) & (fixed <= high) & (fixed < np.inf)
    is_inner = is_valid & (fixed > low) & (fixed < high)
    low = jnp.where(is_valid & ~is_inner, fixed, low)
    high = jnp.where(is_inner, high, low)
    tilt, has_failed = held_constant(_solve(held_constant(weight), fixed, low, high, is_inner))
    nodes = Nodes.of(Partial(_tilted, weight, tilt, jnp.where(is_inner, jnp.floor(fixed), low)), low, high)
    # Rows without a solve get a stand-in, on which the steps are finite.
    ends = jnp.where(is_inner, low, low - 1), jnp.where(is_inner, high, np.inf)

    def polish(slope: Array, _: None) -> tuple[Array, None]:
        step = _newton(nodes.tilted(slope), jnp.where(is_inner, mean, low), *ends)[0]
        return jnp.where(is_inner, slope + step, 0.0), None

    slope = lax.scan(polish, jnp.zeros_like(tilt), None, _LAST_STEPS)[0]
    slope = slope + 0 * jnp.sqrt(jnp.where(is_inner | ~is_valid, 1.0, mean - fixed))
    doubt = jnp.where(is_valid & ~has_failed, nodes.doubt, Doubt.NO_TILT.value).astype(np.int32)
    return replace(nodes, doubt=doubt, tilt=tilt).tilted(slope), low, high
