"""From linear predictors to the distribution of each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from comjax.design.blocks import DISPERSION, LOCATION, ZERO
from comjax.distributions.base import CountDistribution
from comjax.distributions.wrappers import Hurdle, Truncated, ZeroInflated
from comjax.estimation.families.family import Family
from comjax.series.arrays import Array, xp


@dataclass(frozen=True)
class Structure:
    """The static part of a model."""

    family: Family
    gate: Literal["zero_inflation", "hurdle"] | None
    truncated: bool

    @property
    def parts(self) -> tuple[str, ...]:
        return (LOCATION, *[DISPERSION] * (self.family.shape is not None), *[ZERO] * (self.gate is not None))

    @property
    def excludes_zero(self) -> bool:
        """Whether the family's law is conditioned on being positive."""
        return self.truncated or self.gate == "hurdle"

    def prefix(self, part: str) -> str:
        return {LOCATION: "", DISPERSION: f"{self.family.shape}_", ZERO: "zero_"}[part]

    def distribution(self, predictors: Sequence[ArrayLike]) -> CountDistribution:
        """The law of each row, from the linear predictors in the order of `parts`."""
        linked = dict(zip(self.parts, predictors, strict=True))
        law = self.family.distribution(linked[LOCATION], xp.exp(linked.get(DISPERSION, 0.0)))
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
