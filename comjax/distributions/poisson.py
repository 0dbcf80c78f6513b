"""The Poisson as the CMP with nu = 1, so that the "poisson" family has every method the others have."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from comjax.arrays.dispatch import as_floats
from comjax.arrays.either import held_constant, xp
from comjax.arrays.elementary import logarithm, near_zero
from comjax.distributions.com_poisson import COMPoissonBase
from comjax.distributions.queries import Recipe
from comjax.laws.base import Delegate
from comjax.laws.series import Law
from comjax.sums.stirling import log_poisson_kernel
from comjax.sums.terms import CMP


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PoissonLaw(Delegate):
    """The mass and the moments are in closed form, and the rest is the CMP's."""

    rate: Array

    @property
    def inner(self) -> Law:
        return Law.from_mu(CMP, self.rate, np.ones((), self.rate.dtype))

    @property
    def dtype(self) -> np.dtype:
        return self.rate.dtype

    def log_prob(self, count: Array) -> Array:
        inside = (count >= 0) & (count < np.inf) & (self.rate < np.inf)
        log_prob = log_poisson_kernel(held_constant(xp.where(inside, count, 0.0)), self.rate, 1.0)
        return xp.where(self.rate >= 0, xp.where(inside, log_prob, -np.inf), np.nan)

    def log_prob_if_positive(self, count: Array) -> Array:
        log_rest = logarithm(-xp.expm1(-xp.where(self.rate == 0, 1.0, self.rate)))
        log_prob = self.log_prob(xp.where(count == 0, -1.0, count)) - log_rest
        return xp.where((self.rate >= 0) & (self.rate < near_zero(self.rate)) & (count == 1), -self.rate / 2, log_prob)

    def moments(self, order: int) -> list[Array]:
        rate = xp.where(self.rate >= 0, self.rate, np.nan)
        return [rate, rate, rate, rate + 3 * rate * rate][:order]


def _law(rate: ArrayLike) -> PoissonLaw:
    return PoissonLaw(*as_floats(rate))


class Poisson(COMPoissonBase):
    arg_constraints = {"rate": constraints.nonnegative}
    nu = 1.0

    def __init__(self, rate: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._set_parameters(validate_args, rate=rate)

    def _recipe(self) -> Recipe:
        return Recipe(_law, self.rate)
