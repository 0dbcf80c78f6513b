"""What the CMP's mode form and the double Poisson share: a location mu, with log rate shape * log(mu)."""

from typing import ClassVar, Self

from jax import Array
from jax.typing import ArrayLike

from comjax.distributions.base import CountDistribution
from comjax.distributions.queries import Recipe
from comjax.series.arrays import xp
from comjax.series.dispatch import as_array, as_floats, run
from comjax.series.law import Law
from comjax.series.request import Rows
from comjax.series.terms import Terms


def mu_from_log_rate(log_rate: ArrayLike, shape: ArrayLike) -> Array:
    return xp.exp(xp.divide(*as_floats(log_rate, shape)))


def law_by_log_rate(kind: Terms, log_rate: ArrayLike, shape: ArrayLike) -> Law:
    return Law(kind, Rows(*as_floats(log_rate, shape)))


def _law_by_mu(kind: Terms, mu: ArrayLike, shape: ArrayLike) -> Law:
    return Law.from_mu(kind, *as_floats(mu, shape))


class ByMu(CountDistribution):
    pytree_data_fields = ("_log_rate",)

    mu: ArrayLike
    _kind: ClassVar[Terms]
    _shape_name: ClassVar[str]
    _log_rate: ArrayLike | None = None

    @classmethod
    def _from_log_rate(cls, log_rate: ArrayLike, shape: ArrayLike) -> Self:
        """For fits: as the shape goes to 0 at a fixed log rate, mu underflows while the law has a limit."""
        law, mu = cls.__new__(cls), run(mu_from_log_rate, as_array(log_rate), as_array(shape))
        law._set_parameters(False, mu=mu, _log_rate=log_rate, **{cls._shape_name: shape})
        return law

    def _recipe(self) -> Recipe:
        shape = getattr(self, self._shape_name)
        if self._log_rate is not None:
            return Recipe(law_by_log_rate, self._kind, self._log_rate, shape)
        return Recipe(_law_by_mu, self._kind, self.mu, shape)
