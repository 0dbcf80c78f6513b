"""What the CMP's mode form and the double Poisson share: a location mu, with log rate shape * log(mu)."""

from typing import Any, ClassVar, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from comjax.arrays.dispatch import as_array, as_floats, is_known, run
from comjax.arrays.either import held_constant, xp
from comjax.arrays.elementary import near_zero
from comjax.distributions.base import CountDistribution
from comjax.distributions.queries import Recipe
from comjax.laws.series import Law
from comjax.sums.request import Rows
from comjax.sums.terms import Terms


def mu_from_log_rate(log_rate: ArrayLike, shape: ArrayLike) -> Array:
    return xp.exp(xp.divide(*as_floats(log_rate, shape)))


def law_by_log_rate(kind: Terms, log_rate: ArrayLike, shape: ArrayLike) -> Law:
    return Law(kind, Rows(*as_floats(log_rate, shape)))


def _law_by_mu(kind: Terms, mu: ArrayLike, shape: ArrayLike) -> Law:
    return Law.from_mu(kind, *as_floats(mu, shape))


def _holds_law(mu: Any) -> Array:
    """Whether mu is far enough from underflow and overflow to stand for the law, its derivatives included."""
    return (mu > near_zero(mu)) & (mu < 1 / near_zero(mu))


def _fitted_mu(log_rate: ArrayLike, shape: ArrayLike) -> Array:
    """It has a slope only where it holds the law."""
    log_rate, shape = as_floats(log_rate, shape)
    holds = _holds_law(mu := mu_from_log_rate(*held_constant((log_rate, shape))))
    return xp.where(holds, mu_from_log_rate(xp.where(holds, log_rate, 0.0), xp.where(holds, shape, 1.0)), mu)


def _law_by_either(kind: Terms, *parameters: ArrayLike) -> Law:
    mu, shape, log_rate = as_floats(*parameters)
    rows = Law.from_mu(kind, xp.where(holds := _holds_law(mu), mu, 1.0), shape).rows
    return Law(kind, rows._replace(location=xp.where(holds, rows.location, log_rate)))


class ByMu(CountDistribution):
    pytree_data_fields = ("_log_rate",)

    mu: ArrayLike
    _kind: ClassVar[Terms]
    _shape_name: ClassVar[str]
    _log_rate: ArrayLike | None = None

    @classmethod
    def _from_log_rate(cls, log_rate: ArrayLike, shape: ArrayLike) -> Self:
        """For fits: as the shape goes to 0 at a fixed log rate, mu underflows while the law has a limit.

        The log rate is kept for those rows alone, and everywhere else the law follows mu.
        """
        law, mu = cls.__new__(cls), run(_fitted_mu, as_array(log_rate), as_array(shape))
        spare = {} if is_known(mu) and _holds_law(np.asarray(mu)).all() else {"_log_rate": log_rate}
        law._set_parameters(False, mu=mu, **spare, **{cls._shape_name: shape})
        return law

    def _recipe(self) -> Recipe:
        shape = getattr(self, self._shape_name)
        if self._log_rate is not None:
            return Recipe(_law_by_either, self._kind, self.mu, shape, self._log_rate)
        return Recipe(_law_by_mu, self._kind, self.mu, shape)
