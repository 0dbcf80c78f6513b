"""Draws from a JAX key."""

import math
from typing import Any

import jax
import numpy as np

from comjax.arrays.dispatch import beside, fits_on_host, is_known, sharded_like_inputs, to_jax
from comjax.arrays.either import Array, held_constant, own_rules
from comjax.distributions.queries import Recipe
from comjax.laws.randomness import KeySource, can_be_padded

_PADDED_SIZES = (2**11, 2**14, 2**16)


@jax.jit
def _draw_compiled(recipe: Recipe, source: KeySource) -> Array:
    return sharded_like_inputs(lambda recipe: recipe().draw(source), recipe, shape=source.shape)


def draw_with_key(recipe: Recipe, key: Array, shape: tuple[int, ...]) -> Array:
    """Small known inputs are padded to one of a few lengths, so that a new shape seldom compiles anew."""
    size, recipe = math.prod(shape), held_constant(recipe)
    is_compiled = not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    is_small = fits_on_host(recipe, shape=shape) and 0 < size <= _PADDED_SIZES[-1]
    with own_rules():
        if not (is_compiled and is_small and can_be_padded(key)):
            return _draw_compiled(recipe, KeySource(key, None, shape))
        length = next(length for length in _PADDED_SIZES if length >= size)

        def padded(x: Any) -> Any:
            if np.ndim(x) == 0:
                return x
            flat = np.broadcast_to(np.asarray(x), shape).ravel()
            return flat[0] if np.size(x) == 1 else np.resize(flat, length)

        counts = _draw_compiled(jax.tree.map(padded, recipe), KeySource(key, size, (length,)))
    if not is_known(counts):
        return counts[:size].reshape(shape)
    return beside(key, to_jax(np.asarray(counts)[:size].reshape(shape)))
