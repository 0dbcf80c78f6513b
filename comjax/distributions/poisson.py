"""The Poisson as the CMP with nu = 1, so that the "poisson" family has every method the others have."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from comjax.distributions.com_poisson import COMPoissonBase
from comjax.series.elementary import as_floats, log_poisson_kernel
from comjax.series.law import Law
from comjax.series.terms import CMP


@jax.jit
def _log_prob(rate: Array, value: Array) -> Array:
    inside = (value >= 0) & (value % 1 == 0)
    count = lax.stop_gradient(jnp.where(inside, value, 0).astype(rate.dtype))
    log_prob = jnp.where(inside & (rate < jnp.inf), log_poisson_kernel(count, rate, 1.0), -jnp.inf)
    return jnp.where((rate >= 0) & ~jnp.isnan(value), log_prob, jnp.nan)


class Poisson(COMPoissonBase):
    """The mass, the mean and the variance are in closed form."""

    arg_constraints = {"rate": constraints.nonnegative}
    nu = 1.0

    def __init__(self, rate: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._set_parameters(validate_args, rate=rate)

    def _law(self) -> Law:
        return Law.from_mu(CMP, *as_floats(self.rate, self.nu))

    def _moments(self, order: int) -> list[Array]:
        rate = self._batched(as_floats(self.rate)[0])
        return [rate, rate, rate, rate + 3 * rate * rate][:order]

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        rate = as_floats(self.rate)[0]
        return self._batched(_log_prob(rate, self._counts(value, rate.dtype)))
