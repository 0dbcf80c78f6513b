"""Efron's double Poisson law, with its exact constant."""

from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from comjax.arrays.dispatch import as_floats
from comjax.arrays.either import held_constant, xp
from comjax.distributions.by_mu import ByMu
from comjax.distributions.queries import Recipe
from comjax.sums.stirling import log_poisson_kernel
from comjax.sums.terms import DOUBLE_POISSON


def _log_constant(recipe: Recipe, *parameters: ArrayLike) -> Array:
    mu, phi = as_floats(*parameters)
    count = held_constant(xp.round(mu))  # any count gives the same result; this one avoids cancellation
    return 0.5 * xp.log(phi) + log_poisson_kernel(count, mu, phi) - recipe().log_prob(count)


class DoublePoisson(ByMu):
    """P(X = k) = phi^(1/2) exp(-phi (k log(k / mu) - k + mu)) k^k e^-k / k! / c(mu, phi).

    The mean is close to mu and the variance to mu / phi; `mean` and `variance` are the exact ones.

    Args:
        mu: The location, 0 or more.
        phi: The dispersion, above 0. It broadcasts with `mu` to the batch shape.
        validate_args: As in numpyro.

    Examples:
        >>> import comjax
        >>> law = comjax.DoublePoisson(2.0, 0.5)
        >>> print(f"{law.mean:.3f} {law.variance:.3f}")
        2.052 3.728
    """

    arg_constraints = {"mu": constraints.positive, "phi": constraints.positive}
    _accepted = {"mu": constraints.nonnegative}
    _kind, _shape_name = DOUBLE_POISSON, "phi"
    phi: ArrayLike

    def __init__(self, mu: ArrayLike, phi: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._set_parameters(validate_args, mu=mu, phi=phi)

    @property
    def log_normalizer(self) -> Array:
        """log c(mu, phi)."""
        return self._ask(_log_constant, self.mu, self.phi)
