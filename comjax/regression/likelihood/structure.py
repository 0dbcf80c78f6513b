"""From linear predictors to the distribution of each row, and to the log-likelihood with its derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from comjax.design.blocks import DISPERSION, LOCATION, ZERO
from comjax.distributions.base import CountDistribution
from comjax.distributions.wrappers import Hurdle, Truncated, ZeroInflated
from comjax.estimation.families import Family
from comjax.estimation.newton import Point
from comjax.series.arrays import namespace
from comjax.series.elementary import epsilon


@dataclass(frozen=True)
class Structure:
    """The static part of a model."""

    family: Family
    gate: Literal["zero_inflation", "hurdle"] | None
    truncated: bool

    @property
    def parts(self) -> tuple[str, ...]:
        return (LOCATION, *[DISPERSION] * (self.family.shape is not None), *[ZERO] * (self.gate is not None))

    def prefix(self, part: str) -> str:
        return {LOCATION: "", DISPERSION: f"{self.family.shape}_", ZERO: "zero_"}[part]

    def distribution(self, predictors: Sequence[ArrayLike]) -> CountDistribution:
        """The law of each row, from the linear predictors in the order of `parts`."""
        linked = dict(zip(self.parts, map(jnp.asarray, predictors), strict=True))
        law = self.family.distribution(linked[LOCATION], jnp.exp(linked.get(DISPERSION, 0.0)))
        if self.truncated:
            return Truncated(law, low=1, validate_args=False)
        if self.gate is None:
            return law
        return (Hurdle if self.gate == "hurdle" else ZeroInflated)(law, gate_logits=linked[ZERO], validate_args=False)


class Data(NamedTuple):
    """A design as arrays, with a matrix and an offset for each part."""

    y: Array
    weights: Array
    matrices: tuple[Array, ...]
    offsets: tuple[Array, ...]

    def split(self, coefficients: Array) -> list[Array]:
        sizes = [matrix.shape[1] for matrix in self.matrices]
        return [coefficients[sum(sizes[:i]) : sum(sizes[: i + 1])] for i in range(len(sizes))]

    def predictors(self, coefficients: Array) -> list[Array]:
        return [
            m @ c + offset for m, c, offset in zip(self.matrices, self.split(coefficients), self.offsets, strict=True)
        ]


def log_likelihood(structure: Structure, data: Data, coefficients: Array) -> Array:
    return jnp.sum(data.weights * structure.distribution(data.predictors(coefficients)).log_prob(data.y))


def row_derivatives(structure: Structure, predictors: Sequence[Array], y: Array) -> tuple[Array, Array, Array]:
    """Each row's log mass, and its gradient and Hessian in the row's own predictors, on the leading axes.

    Rows are independent, so shifting all of one predictor at once gives every row's derivative, in one pass.
    """

    def values(shift: Array) -> tuple[Array, Array]:
        log_prob = structure.distribution([x + shift[i] for i, x in enumerate(predictors)]).log_prob(y)
        return log_prob, log_prob

    def forward(function: Callable[[Array], Any], shift: Array) -> tuple[Array, Any]:
        along = partial(jax.jvp, function, (shift,), has_aux=True)
        return jax.vmap(lambda tangent: along((tangent,))[1:], out_axes=(0, None))(basis)

    def slopes(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = forward(values, shift)
        return gradient, (value, gradient)

    basis = jnp.eye(len(predictors), dtype=y.dtype)
    hessian, (value, gradient) = forward(slopes, jnp.zeros(len(predictors), y.dtype))
    return value, gradient, hessian


def _cross(left: Array, weights: Array, right: Array) -> Array:
    """left' diag(weights) right, where a matrix of one row stands for all rows."""
    if len(left) == 1:
        return left.T * (weights.sum() * right if len(right) == 1 else weights @ right)
    return _cross(right, weights, left).T if len(right) == 1 else (left * weights[:, None]).T @ right


def loss_at(derivatives: Callable[..., Any], structure: Structure, data: Data, coefficients: Array) -> Point:
    """Minus the log-likelihood, with its gradient and Hessian, from the `derivatives` of each row."""
    xp = namespace(coefficients)
    predictors = data.predictors(coefficients)
    value, slope, curve = (-data.weights * x for x in derivatives(structure, predictors, data.y))
    one, parts = xp.ones((1, 1), data.y.dtype), range(len(data.matrices))
    gradient = xp.concatenate([_cross(one, slope[i], data.matrices[i])[0] for i in parts])
    upper = {(i, j): _cross(data.matrices[i], curve[i, j], data.matrices[j]) for i in parts for j in parts[i:]}
    hessian = xp.block([[upper[i, j] if i <= j else upper[j, i].T for j in parts] for i in parts])
    size = xp.sum(xp.abs(value) + xp.abs(slope[0]) * (1 + xp.abs(predictors[0])))
    return Point(coefficients, value.sum(), gradient, hessian, 16 * epsilon(size) * size)
