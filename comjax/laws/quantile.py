"""Quantiles, by a search on the tails."""

from typing import Any, NamedTuple

import numpy as np

from comjax.arrays.either import Array, special, while_loop, xp
from comjax.arrays.elementary import epsilon
from comjax.laws.base import CountLaw

_GROWTH = 4.0
_MOST_STEPS = 1200  # enough to stride out to the largest float and to bisect back; 2 to 4 are usual


class _Search(NamedTuple):
    """The answer is above `below` and at most `above`."""

    steps: Any
    below: Array
    above: Array
    probe: Array
    stride: Array


def quantile(law: CountLaw, q: Array) -> Array:
    """The smallest count whose cdf is at least q, for q strictly between 0 and 1."""
    (mean, variance), (low, high), eps = law.moments(2), law.limits(), epsilon(q)
    log_tails = law.tails(2)
    # A few roundings of slack let a cdf, once computed, find its own count again.
    log_q = xp.log(q)
    least_lower = log_q - 8 * eps * (1 - log_q)
    most_upper = xp.log((1 - q) * (1 + 16 * eps) + eps / 2)
    guess = xp.clip(xp.round(mean + xp.sqrt(variance) * special.ndtri(q)), low, high)
    guess = xp.where(xp.isfinite(guess), guess, xp.where(xp.isfinite(mean), xp.round(mean), low))

    def is_open(search: _Search) -> Array:
        return (search.below < search.probe) & (search.probe < search.above)

    def narrow(search: _Search) -> _Search:
        lower, upper = log_tails(xp.where(is_open(search), search.probe, low))
        reached = xp.where(q < 0.5, lower >= least_lower, upper <= most_upper)
        below = xp.where(is_open(search) & ~reached, search.probe, search.below)
        above = xp.where(is_open(search) & reached, search.probe, search.above)
        # Stride away from the guess until the answer is passed, and from then on bisect.
        middle = xp.floor(below / 2 + above / 2)
        down, up = xp.maximum(above - search.stride, middle), xp.minimum(below + search.stride, middle)
        probe = xp.where(reached, down, up)
        probe = xp.where(above == np.inf, below + search.stride, probe)
        probe = xp.where(is_open(search), probe, search.probe)
        above = xp.where(is_open(search) & xp.isnan(xp.where(q < 0.5, lower, upper)), np.nan, above)
        return _Search(search.steps + 1, below, above, probe, search.stride * _GROWTH)

    zero = xp.zeros_like(guess)
    # A tail may be too heavy for a mean, and still have its quantiles. Invalid parameters have NaN tails too.
    probe = xp.where(xp.isinf(mean), np.nan, xp.minimum(guess, high - 1))
    start = _Search(np.int32(0), zero + (low - 1), zero + high, probe, 1 + xp.floor(4 * eps * guess))
    end = while_loop(lambda search: (search.steps < _MOST_STEPS) & xp.any(is_open(search)), narrow, start)
    return xp.where((xp.isnan(mean) & ~is_open(start)) | is_open(end), np.nan, end.above)
