"""Quantiles, by a search on the tails."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from comjax.distributions.zero_mixture import AnyLaw
from comjax.series.elementary import epsilon

_GROWTH = 4.0
_MOST_STEPS = 1200  # enough to stride out to the largest float and to bisect back; 2 to 4 are usual


class _Search(NamedTuple):
    """The answer is above `below` and at most `above`."""

    steps: Array
    below: Array
    above: Array
    probe: Array
    stride: Array


def quantile(law: AnyLaw, q: Array) -> Array:
    """The smallest count whose cdf is at least q, for q strictly between 0 and 1."""
    (mean, variance), (low, high), eps = law.moments(2), law.limits(), epsilon(q)
    log_tails = law.tails(2)
    # A few roundings of slack let a cdf, once computed, find its own count again.
    log_q = jnp.log(q)
    least_lower = log_q - 8 * eps * (1 - log_q)
    most_upper = jnp.log((1 - q) * (1 + 16 * eps) + eps / 2)
    guess = jnp.clip(jnp.round(mean + jnp.sqrt(variance) * ndtri(q)), low, high)
    guess = jnp.where(jnp.isfinite(guess), guess, jnp.where(jnp.isfinite(mean), jnp.round(mean), low))

    def is_open(search: _Search) -> Array:
        return (search.below < search.probe) & (search.probe < search.above)

    def narrow(search: _Search) -> _Search:
        lower, upper = log_tails(jnp.where(is_open(search), search.probe, low))
        reached = jnp.where(q < 0.5, lower >= least_lower, upper <= most_upper)
        below = jnp.where(is_open(search) & ~reached, search.probe, search.below)
        above = jnp.where(is_open(search) & reached, search.probe, search.above)
        # Stride away from the guess until the answer is passed, and from then on bisect.
        middle = jnp.floor(below / 2 + above / 2)
        down, up = jnp.maximum(above - search.stride, middle), jnp.minimum(below + search.stride, middle)
        probe = jnp.where(reached, down, up)
        probe = jnp.where(above == jnp.inf, below + search.stride, probe)
        probe = jnp.where(is_open(search), probe, search.probe)
        return _Search(search.steps + 1, below, above, probe, search.stride * _GROWTH)

    zero = jnp.zeros_like(guess)
    start = _Search(
        jnp.zeros((), np.int32),
        zero + (low - 1),
        zero + high,
        jnp.where(jnp.isfinite(mean), jnp.minimum(guess, high - 1), jnp.nan),
        1 + jnp.floor(4 * eps * guess),
    )
    end = lax.while_loop(lambda search: (search.steps < _MOST_STEPS) & jnp.any(is_open(search)), narrow, start)
    return jnp.where(jnp.isnan(mean) | is_open(end), jnp.nan, end.above)
