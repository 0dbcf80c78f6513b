"""Per-row quantities of a fitted model, computed in float64 and returned as NumPy arrays."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from comjax.arrays.dispatch import MOST_ON_HOST
from comjax.arrays.either import own_rules
from comjax.checks import suggestion
from comjax.design.blocks import Design, Predictors
from comjax.laws.randomness import HostSource
from comjax.model.row_derivatives import row_derivatives, row_means
from comjax.model.scaling import linear_predictor, part_slices
from comjax.model.structure import Structure, log_chance, log_mass

_NUDGE = 1e-5  # of a predictor, for slopes that only a standard error needs


def linear_predictors(predictors: Predictors, coefficients: np.ndarray) -> list[np.ndarray]:
    """One array for each part, and then any constants, with the rows on the first axis."""
    places = part_slices(predictors).items()
    constants = [x.reshape(-1, *[1] * (coefficients.ndim - 1)) for x in predictors.constants]
    return [linear_predictor(predictors.blocks[part], coefficients[place]) for part, place in places] + constants


@contextmanager
def in_float64() -> Iterator[None]:
    """Regression computes in float64. Overflow at a trial point or a shape of 0 is no news, so NumPy keeps quiet."""
    with jax.enable_x64(True), own_rules():
        yield


@in_float64()
def ask(structure: Structure, name: str, linear: list[np.ndarray], *arguments: Any) -> np.ndarray:
    """An attribute of each row's distribution, or the result of one of its methods.

    The names may also be "zero", for the chance of a 0, "count", for the mean of the part that the gate lets through,
    "share", for the mean over the trials, and "log_mass" or "log_chance", for the log probability of a range from its
    two ends. A row with no trials has the share of a single one.

    A second axis, of draws or of counts, is taken a few columns at a time, so that it never causes a compilation.
    """
    shape = np.broadcast_shapes(*map(np.shape, (*linear, *arguments)))
    if len(shape) == 2 and shape[0] <= MOST_ON_HOST < shape[0] * shape[1]:
        step, inputs = MOST_ON_HOST // shape[0], [np.atleast_2d(x) for x in (*linear, *arguments)]
        parts = ([x[:, i : i + step] if x.shape[1] > 1 else x for x in inputs] for i in range(0, shape[1], step))
        return np.hstack([ask(structure, name, part[: len(linear)], *part[len(linear) :]) for part in parts])
    if name == "share":
        place, (trials,) = len(structure.parts), structure.trials(linear)
        return ask(structure, "mean", [*linear[:place], own := np.maximum(trials, 1), *linear[place + 1 :]]) / own
    if name == "count" and structure.gate is not None:
        others = [x for i, x in enumerate(linear) if i != len(structure.parts) - 1]
        count_part = replace(structure, gate=None, truncated=structure.excludes_zero)
        mean = ask(count_part, "mean", others) + np.zeros(shape)
        return np.where(structure.ends(linear[len(structure.parts) :])[1] == 0, 0.0, mean)
    law = structure.distribution(linear)
    questions = {"zero": lambda: np.exp(law.log_prob(0)), "count": lambda: law.mean}
    questions |= {"log_chance": partial(log_chance, law), "log_mass": partial(log_mass, law)}
    answer = questions[name] if name in questions else getattr(law, name)
    return np.array(answer(*arguments) if callable(answer) else answer)


def expected_counts(structure: Structure, linear: list[np.ndarray], design: Design) -> np.ndarray:
    """A censored count stands at its mean within its range."""
    if design.upper is None:
        return design.y
    ends = [design.y, np.minimum(design.upper, design.limits[1]) if design.limits else design.upper]
    within = ask(replace(structure, has_limits=True), "mean", [*linear[: len(structure.parts)], *design.trials, *ends])
    return np.where(design.upper > design.y, within, design.y)


def check_question(structure: Structure, name: str, choices: Sequence[str], what: str = "which") -> None:
    """Of a user's name for something to `ask`."""
    if name not in choices:
        raise ValueError(f"Unknown {what} {name!r}; choose from {list(choices)}.{suggestion(name, choices)}")
    if name == "share" and not structure.family.has_trials:
        raise ValueError(
            f"which='share' is the mean over the trials, and the family {structure.family.name!r} has none."
        )


def with_slopes(structure: Structure, name: str, linear: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """What `ask` gives for each row, and its gradient with the predictors on the first axis."""
    if name == "mean" and not structure.has_limits:
        return row_means(structure, linear)
    return with_differences(partial(ask, structure, name), linear, len(structure.parts))


def with_differences(function: Callable[[list[Any]], Any], arguments: list[Any], count: int) -> tuple[Any, Any]:
    """A function of each row's arguments, and its slopes in the first `count` of them by central differences."""

    def moved(place: int, step: float) -> Any:
        return function([x + step if i == place else x for i, x in enumerate(arguments)])

    return function(arguments), np.array([(moved(i, _NUDGE) - moved(i, -_NUDGE)) / (2 * _NUDGE) for i in range(count)])


def to_coefficients(predictors: Predictors, slopes: np.ndarray) -> np.ndarray:
    """Each row's gradient in the coefficients, from that in its predictors."""
    return np.hstack(
        [slope[:, None] * block.matrix for slope, block in zip(slopes, predictors.blocks.values(), strict=True)]
    )


@in_float64()
def scores(structure: Structure, design: Design, coefficients: np.ndarray) -> np.ndarray:
    return to_coefficients(
        design, row_derivatives(structure, linear_predictors(design, coefficients), design.y, design.upper).gradient
    )


@in_float64()
def means_and_gradients(
    structure: Structure, predictors: Predictors, coefficients: np.ndarray, name: str = "mean"
) -> tuple[np.ndarray, np.ndarray]:
    means, slopes = with_slopes(structure, name, linear_predictors(predictors, coefficients))
    return means, to_coefficients(predictors, slopes)


def generator(seed: Any) -> np.random.Generator:
    """NumPy's generator from an integer, from a JAX key, or for None from the system's entropy."""
    if isinstance(seed, Array):
        seed = np.asarray(jax.random.key_data(seed) if jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key) else seed)
    return np.random.default_rng(seed.tolist() if isinstance(seed, np.ndarray) else seed)


def random_key(seed: Any) -> Array:
    """A JAX key from the same."""
    if isinstance(seed, Array) and (seed.ndim > 0 or not jnp.issubdtype(seed.dtype, jnp.integer)):
        return seed
    return jax.random.key(int(generator(seed).integers(2**31)))


@in_float64()
def draw(
    structure: Structure, linear: list[np.ndarray], random: np.random.Generator, shape: tuple[int, ...] = ()
) -> np.ndarray:
    """Counts from each row's law, by the distributions' own sampler on NumPy's uniforms, broadcast to `shape`."""
    shape = np.broadcast_shapes(shape, *map(np.shape, linear))
    if math.prod(shape) == 0:
        return np.zeros(shape, np.int64)
    return structure.distribution(linear)._recipe()().draw(HostSource(random, shape))
