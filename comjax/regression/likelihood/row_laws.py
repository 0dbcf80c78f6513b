"""Per-row quantities of a fitted model, computed in float64 and returned as NumPy arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from comjax.design.blocks import Predictors
from comjax.regression.likelihood.scaling import linear_predictor, part_slices
from comjax.regression.likelihood.structure import Structure


def linear_predictors(predictors: Predictors, coefficients: np.ndarray) -> list[np.ndarray]:
    """One array for each part, with the rows on the first axis."""
    return [
        linear_predictor(predictors.blocks[part], coefficients[place])
        for part, place in part_slices(predictors).items()
    ]


def in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.enable_x64(True):
        return jax.device_get(function(*arguments))


@partial(jax.jit, static_argnums=(0, 1))
def _ask(structure: Structure, name: str, linear: list[Array], *arguments: Array) -> Array:
    answer = getattr(structure.distribution(linear), name)
    return answer(*arguments) if callable(answer) else answer


def ask(structure: Structure, name: str, linear: list[np.ndarray], *arguments: Any) -> np.ndarray:
    """An attribute of each row's distribution, or the result of one of its methods."""
    return in_float64(_ask, structure, name, linear, *arguments)


@partial(jax.jit, static_argnums=(0, 1))
def _slopes(structure: Structure, name: str, linear: list[Array], *arguments: Array) -> Array:
    def shifted(shift: Array) -> Array:
        return _ask(structure, name, [x + shift[i] for i, x in enumerate(linear)], *arguments)

    return jax.jacfwd(shifted)(jnp.zeros(len(linear)))


def gradients(
    structure: Structure, name: str, predictors: Predictors, coefficients: np.ndarray, *arguments: Any
) -> np.ndarray:
    """The gradient in the coefficients of what `ask` would give, with one row an observation."""
    slopes = in_float64(_slopes, structure, name, linear_predictors(predictors, coefficients), *arguments)
    return np.hstack([slopes[:, [i]] * block.matrix for i, block in enumerate(predictors.blocks.values())])


def random_key(seed: Any) -> Array:
    """A JAX key from an integer, from a key, or for None from the system's entropy."""
    if isinstance(seed, Array) and (seed.ndim > 0 or not jnp.issubdtype(seed.dtype, jnp.integer)):
        return seed
    return jax.random.key(int(np.random.default_rng(None if seed is None else int(seed)).integers(2**31)))


@partial(jax.jit, static_argnums=(0, 3))
def _draw(structure: Structure, linear: list[Array], key: Array, sample_shape: tuple[int, ...]) -> Array:
    return structure.distribution(linear).sample(key, sample_shape)


def draw(structure: Structure, linear: list[np.ndarray], key: Array, sample_shape: tuple[int, ...] = ()) -> np.ndarray:
    return in_float64(_draw, structure, linear, key, sample_shape)
