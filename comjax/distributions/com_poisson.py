"""The Conway-Maxwell-Poisson law, P(X = k) = rate^k / (k!)^nu / Z, in its three forms."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from comjax.arrays.dispatch import as_floats, run
from comjax.arrays.either import xp
from comjax.distributions import queries
from comjax.distributions.base import ByMean, CountDistribution, derived
from comjax.distributions.by_mu import ByMu, law_by_log_rate, mu_from_log_rate
from comjax.distributions.queries import Recipe
from comjax.laws.series import Law
from comjax.sums.request import Rows
from comjax.sums.terms import CMP


def _law_by_rate(rate: ArrayLike, nu: ArrayLike) -> Law:
    return Law.from_rate(CMP, *as_floats(rate, nu))


def _law_by_mean(mean: ArrayLike, nu: ArrayLike) -> Law:
    return Law(CMP, Rows(*as_floats(mean, nu)), by_mean=True)


def _rate(recipe: Recipe) -> Array:
    return xp.exp(recipe().log_rate())


class COMPoissonBase(CountDistribution):
    """Every form gives `log_rate`, `rate`, `mu` and `mean`, so converting is reading an attribute."""

    nu: ArrayLike

    def _recipe(self) -> Recipe:
        return Recipe(law_by_log_rate, CMP, self.log_rate, self.nu)

    @derived
    def log_rate(self) -> Array:
        """The log of the rate."""
        return self._ask(queries.method("log_rate"))

    @derived
    def rate(self) -> Array:
        """The rate, lambda in the literature. It is E[X^nu], not the mean."""
        return self._ask(_rate)

    @derived
    def mu(self) -> Array:
        """rate^(1 / nu), whose floor is the mode."""
        return run(mu_from_log_rate, self.log_rate, self.nu)

    @property
    def log_normalizer(self) -> Array:
        """log Z."""
        return self._ask(queries.method("log_normalizer"))


class COMPoisson(COMPoissonBase):
    """The CMP by its rate. nu > 1 is narrower than a Poisson, nu < 1 wider, and nu = 0 geometric if rate < 1.

    Args:
        rate: 0 or more. The mass of k is proportional to rate^k / (k!)^nu.
        nu: The dispersion, 0 or more. It broadcasts with the first parameter to the batch shape.
        validate_args: As in numpyro.

    Examples:
        >>> import comjax
        >>> print(f"{comjax.COMPoisson(10.0, 1.2).mean:.4f}")
        6.7274
    """

    arg_constraints = {"rate": constraints.nonnegative, "nu": constraints.nonnegative}

    def __init__(self, rate: ArrayLike, nu: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._set_parameters(validate_args, rate=rate, nu=nu)

    def _recipe(self) -> Recipe:
        return Recipe(_law_by_rate, self.rate, self.nu)


class COMPoissonLogRate(COMPoissonBase):
    """The CMP by the log of its rate, which stays finite where a large nu makes the rate overflow.

    Args:
        log_rate: Any real number.
        nu: The dispersion, 0 or more. It broadcasts with the first parameter to the batch shape.
        validate_args: As in numpyro.

    Examples:
        >>> import comjax
        >>> print(f"{comjax.COMPoissonLogRate(500.0, 100.0).mean:.1f}")
        147.9
    """

    arg_constraints = {"log_rate": constraints.real, "nu": constraints.nonnegative}
    _accepted = {"log_rate": constraints.less_than(np.inf)}

    def __init__(self, log_rate: ArrayLike, nu: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._set_parameters(validate_args, log_rate=log_rate, nu=nu)


class COMPoissonMode(ByMu, COMPoissonBase):
    """The CMP by mu = rate^(1 / nu). The mode is floor(mu), and the variance is about mu / nu.

    Args:
        mu: The location, 0 or more.
        nu: The dispersion, above 0. It broadcasts with the first parameter to the batch shape.
        validate_args: As in numpyro.

    Examples:
        >>> import comjax
        >>> print(comjax.COMPoissonMode(7.5, 2.0).mode)
        7.0
    """

    arg_constraints = {"mu": constraints.positive, "nu": constraints.positive}
    _accepted = {"mu": constraints.nonnegative}
    _kind, _shape_name = CMP, "nu"

    def __init__(self, mu: ArrayLike, nu: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._set_parameters(validate_args, mu=mu, nu=nu)


class COMPoissonMean(ByMean, COMPoissonBase):
    """The CMP by its exact mean. The rate comes from a root solve, with implicit derivatives.

    Args:
        mean: 0 or more.
        nu: The dispersion, 0 or more. It broadcasts with the first parameter to the batch shape.
        validate_args: As in numpyro.

    Examples:
        >>> import comjax
        >>> print(f"{comjax.COMPoissonMean(3.0, 0.0).rate:.4f}")  # geometric: rate = mean / (1 + mean)
        0.7500
    """

    arg_constraints = {"mean": constraints.nonnegative, "nu": constraints.nonnegative}
    _shape_name = "nu"

    def __init__(self, mean: ArrayLike, nu: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._set_mean(validate_args, mean, nu)

    def _recipe(self) -> Recipe:
        return Recipe(_law_by_mean, self.__dict__["mean"], self.nu)
