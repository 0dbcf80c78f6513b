"""From linear predictors to the distribution of each row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from comjax.arrays.dispatch import cast, run
from comjax.arrays.either import Array, xp
from comjax.design.parts import DISPERSION, LOCATION, ZERO
from comjax.distributions.base import CountDistribution, at_hand
from comjax.distributions.binomial import COMBinomial
from comjax.distributions.queries import Recipe
from comjax.distributions.wrappers import Hurdle, Truncated, ZeroInflated
from comjax.model.families.family import Family


@dataclass(frozen=True)
class Structure:
    """The static part of a model.

    Wherever a list of linear predictors is passed, the rows' constants follow them: any trials, and then any limits.

    Attributes:
        truncated: Whether zeros, and nothing else, could not be observed. That has closed forms.
        has_limits: Whether the rows are truncated in any other way, to a lowest and a highest count.
        size: More than any of the trials, so that a CMP-binomial adds up every count. A sampler traces its trials.
    """

    family: Family
    gate: Literal["zero_inflation", "hurdle"] | None
    truncated: bool
    has_limits: bool = False
    size: int | None = None

    @property
    def parts(self) -> tuple[str, ...]:
        return (LOCATION, *[DISPERSION] * (self.family.shape is not None), *[ZERO] * (self.gate is not None))

    @property
    def excludes_zero(self) -> bool:
        """Whether the family's law is conditioned on being positive."""
        return self.truncated or self.gate == "hurdle"

    def trials(self, predictors: Sequence[Array]) -> Sequence[Array]:
        """The trials among the constants that follow the predictors, if the family has them."""
        return predictors[len(self.parts) :][: self.family.has_trials]

    def ends(self, constants: Sequence[Array], of_count_part: bool = False) -> tuple[Array, Array]:
        """The lowest and the highest count of each row, or of the part that the gate lets through."""
        low, high = constants[-2:] if self.has_limits else (0.0, jnp.inf)
        high = xp.minimum(high, constants[0]) if self.family.has_trials else high
        return xp.minimum(xp.maximum(low, float(self.excludes_zero if of_count_part else self.truncated)), high), high

    def prefix(self, part: str) -> str:
        return {LOCATION: "", DISPERSION: f"{self.family.shape}_", ZERO: "zero_"}[part]

    def distribution(self, predictors: Sequence[ArrayLike]) -> CountDistribution:
        """The law of each row, from the linear predictors in the order of `parts`."""
        linked = dict(zip(self.parts, predictors, strict=False))
        if (trials := self.trials(predictors)) and self.gate == "hurdle":  # with no trials, no count can clear it
            linked[ZERO], trials = xp.where(trials[0] == 0, jnp.inf, linked[ZERO]), [xp.maximum(trials[0], 1)]
        law = self.family.distribution(linked[LOCATION], xp.exp(linked.get(DISPERSION, 0.0)), *trials)
        if isinstance(law, COMBinomial):
            law._size = self.size
        if self.truncated:
            law = Truncated(law, low=1, validate_args=False)
        if self.gate is not None:
            law = (Hurdle if self.gate == "hurdle" else ZeroInflated)(
                law, gate_logits=linked[ZERO], validate_args=False
            )
        return Truncated(law, low=predictors[-2], high=predictors[-1], validate_args=False) if self.has_limits else law


class Data(NamedTuple):
    """A design as arrays, with a matrix and an offset for each part.

    In a batch, `y` has the outcomes on a first axis. The weights and the offsets may have it too.

    Attributes:
        upper: If some counts are censored, the most that each may be. `y` is then the least.
        limits: For a structure that has them, the lowest and the highest count that each row could have shown.
        trials: For a family that has them, one array.
        rate_offset: For a family by mu, an offset of the log rate. `predictors` leaves it out.
        information: For a fit by the adjusted likelihood, the rows' `Information`.
    """

    y: Array
    weights: Array
    matrices: tuple[Array, ...]
    offsets: tuple[Array, ...]
    upper: Array | None = None
    limits: tuple[Array, ...] = ()
    rate_offset: Array | None = None
    trials: tuple[Array, ...] = ()
    information: Any = None

    @property
    def constants(self) -> tuple[Array, ...]:
        return *self.trials, *self.limits

    def split(self, coefficients: Array) -> list[Array]:
        sizes = [matrix.shape[1] for matrix in self.matrices]
        return [coefficients[..., sum(sizes[:i]) : sum(sizes[: i + 1])] for i in range(len(sizes))]

    def moves(self, step: Array) -> list[Array]:
        """What these coefficients add to each predictor."""
        return [own @ matrix.T for matrix, own in zip(self.matrices, self.split(step), strict=True)]

    def predictors(self, coefficients: Array) -> list[Array]:
        linear = (x + offset for x, offset in zip(self.moves(coefficients), self.offsets, strict=True))
        return [*linear, *self.constants]

    def of_members(self, function: Callable[[Array], Array]) -> "Data":
        """With the function applied to the arrays that have the axis of a batch."""
        own = jax.tree.map(lambda x: function(x) if x.ndim == 2 else x, self._replace(matrices=()))
        return own._replace(matrices=self.matrices)

    def take(self, members: Array) -> "Data":
        return self.of_members(lambda x: x[members])


def log_chance(law: CountDistribution, y: Array, upper: Array | None) -> Array:
    """Of each row's count, or of its range."""
    if upper is None:
        return law.log_prob(y)
    return xp.where(upper > y, *map(at_hand, (log_mass(law, y, upper), law.log_prob(y))))


def log_mass(law: CountDistribution, low: Array, high: Array) -> Array:
    return run(_log_mass, law._recipe(), low, high)


def _log_mass(recipe: Recipe, low: Array, high: Array) -> Array:
    law = recipe()
    return law.log_mass(cast(low, law.dtype), cast(high, law.dtype))
