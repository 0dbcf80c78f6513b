"""What the CMP's mode form and the double Poisson share: a location mu, with log rate shape * log(mu)."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from comjax.distributions.base import CountDistribution, as_array
from comjax.series.elementary import as_floats
from comjax.series.law import Law
from comjax.series.request import Rows
from comjax.series.terms import Terms


def mu_from_log_rate(log_rate: Array, shape: Array) -> Array:
    return jnp.exp(log_rate / shape)


class ByMu(CountDistribution):
    pytree_data_fields = ("_log_rate",)

    mu: ArrayLike
    _kind: ClassVar[Terms]
    _shape_name: ClassVar[str]
    _log_rate: ArrayLike | None = None

    @classmethod
    def _from_log_rate(cls, log_rate: ArrayLike, shape: ArrayLike) -> Self:
        """For fits: as the shape goes to 0 at a fixed log rate, mu underflows while the law has a limit."""
        log_rate, shape = as_floats(as_array(log_rate), as_array(shape))
        law = cls.__new__(cls)
        mu = mu_from_log_rate(log_rate, shape)
        law._set_parameters(False, (), mu=mu, _log_rate=log_rate, **{cls._shape_name: shape})
        return law

    def _law(self) -> Law:
        shape = getattr(self, self._shape_name)
        if self._log_rate is not None:
            return Law(self._kind, Rows(*as_floats(self._log_rate, shape)))
        return _from_mu(self._kind, *as_floats(self.mu, shape))


_from_mu = jax.jit(Law.from_mu, static_argnums=0)
