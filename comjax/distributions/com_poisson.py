"""The Conway-Maxwell-Poisson law, P(X = k) = rate^k / (k!)^nu / Z, in its three forms."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints, kl_divergence

from comjax.distributions.base import CountDistribution, as_array, call, derived
from comjax.distributions.by_mu import ByMu, mu_from_log_rate
from comjax.series.elementary import as_floats
from comjax.series.law import Law
from comjax.series.request import Rows
from comjax.series.terms import CMP


class COMPoissonBase(CountDistribution):
    """Every form gives `log_rate`, `rate`, `mu` and `mean`, so converting is reading an attribute."""

    nu: ArrayLike

    def _law(self) -> Law:
        return Law(CMP, Rows(*as_floats(self.log_rate, self.nu)))

    @derived
    def log_rate(self) -> Array:
        """The log of the rate."""
        return self._batched(call(self._law(), "log_rate"))

    @derived
    def rate(self) -> Array:
        """The rate, lambda in the literature. It is E[X^nu], not the mean."""
        return jnp.exp(self.log_rate)

    @derived
    def mu(self) -> Array:
        """rate^(1 / nu), whose floor is the mode."""
        return mu_from_log_rate(*as_floats(self.log_rate, self.nu))

    @property
    def log_normalizer(self) -> Array:
        """log Z."""
        return self._batched(call(self._law(), "log_normalizer"))


class COMPoisson(COMPoissonBase):
    """The CMP by its rate. nu > 1 is narrower than a Poisson, nu < 1 wider, and nu = 0 geometric if rate < 1.

    >>> import comjax
    >>> print(f"{comjax.COMPoisson(10.0, 1.2).mean:.4f}")
    6.7274
    """

    arg_constraints = {"rate": constraints.nonnegative, "nu": constraints.nonnegative}

    def __init__(self, rate: ArrayLike, nu: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._set_parameters(validate_args, rate=rate, nu=nu)

    def _law(self) -> Law:
        rate, nu = as_floats(self.rate, self.nu)
        return Law(CMP, Rows(jnp.log(rate), nu))


class COMPoissonLogRate(COMPoissonBase):
    """The CMP by the log of its rate, which stays finite where a large nu makes the rate overflow.

    >>> import comjax
    >>> print(f"{comjax.COMPoissonLogRate(500.0, 100.0).mean:.1f}")
    147.9
    """

    arg_constraints = {"log_rate": constraints.real, "nu": constraints.nonnegative}

    def __init__(self, log_rate: ArrayLike, nu: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._set_parameters(validate_args, log_rate=log_rate, nu=nu)


class COMPoissonMode(ByMu, COMPoissonBase):
    """The CMP by mu = rate^(1 / nu). The mode is floor(mu), and the variance is about mu / nu.

    >>> import comjax
    >>> print(comjax.COMPoissonMode(7.5, 2.0).mode)
    7.0
    """

    arg_constraints = {"mu": constraints.positive, "nu": constraints.positive}
    _kind, _shape_name = CMP, "nu"

    def __init__(self, mu: ArrayLike, nu: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._set_parameters(validate_args, mu=mu, nu=nu)


class COMPoissonMean(COMPoissonBase):
    """The CMP by its exact mean. The rate comes from a root solve, with implicit derivatives.

    >>> import comjax
    >>> print(f"{comjax.COMPoissonMean(3.0, 0.0).rate:.4f}")  # geometric: rate = mean / (1 + mean)
    0.7500
    """

    arg_constraints = {"mean": constraints.nonnegative, "nu": constraints.nonnegative}

    def __init__(self, mean: ArrayLike, nu: ArrayLike, *, validate_args: bool | None = None) -> None:
        mean = as_floats(as_array(mean), as_array(nu))[0]
        full = jnp.broadcast_to(mean, lax.broadcast_shapes(mean.shape, jnp.shape(as_array(nu))))
        self._set_parameters(validate_args, mean=full, nu=nu)

    def _law(self) -> Law:
        return Law(CMP, Rows(*as_floats(self.mean, self.nu)), by_mean=True)


_divergence = jax.jit(Law.divergence_from)


@kl_divergence.register(COMPoissonBase, COMPoissonBase)  # type: ignore[attr-defined]
def _kl_divergence(p: COMPoissonBase, q: COMPoissonBase) -> Array:
    dtype = jnp.result_type(p._law().rows.shape, q._law().rows.shape)
    return q._batched(p._batched(_divergence(*jax.tree.map(lambda x: x.astype(dtype), (p._law(), q._law())))))
