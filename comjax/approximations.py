"""Closed forms from the literature. Nothing else in comjax uses them; they are here to compare with.

Each takes arrays that broadcast, and says where it is good. Throughout, mu = rate^(1 / nu).
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from comjax.arrays.dispatch import as_jax_floats
from comjax.arrays.either import own_rules
from comjax.laws.series import Law
from comjax.sums.request import Rows
from comjax.sums.terms import CMP

__all__ = [
    "efron_log_constant",
    "gaunt_log_normalizer",
    "geometric_log_normalizer",
    "leading_log_normalizer",
    "minka_mean",
    "minka_mean_log_factorial",
    "normal_log_normalizer",
]

_LOG_2PI = math.log(2 * math.pi)


def _check_order(order: int, highest: int) -> None:
    if order not in range(highest + 1):
        raise ValueError(f"order must be a whole number from 0 to {highest}; got {order!r}.")


@own_rules()
def leading_log_normalizer(log_rate: ArrayLike, nu: ArrayLike) -> Array:
    """The leading term of the CMP's log Z for large mu (Minka et al., equation 13).

    Z is off by about (nu^2 - 1) / (24 nu mu), so it needs both nu mu and mu / nu well above 1.

    Examples:
        >>> from comjax import approximations
        >>> print(f"{approximations.leading_log_normalizer(0.405465, 1.2):.4f}")  # the exact value is 1.3896
        1.3736
    """
    log_rate, nu = as_jax_floats(log_rate, nu)
    return nu * jnp.exp(log_rate / nu) - (nu - 1) / 2 * (log_rate / nu + _LOG_2PI) - jnp.log(nu) / 2


@own_rules()
def gaunt_log_normalizer(log_rate: ArrayLike, nu: ArrayLike, order: int = 3) -> Array:
    """The leading term with up to three corrections in 1 / (nu mu), from Gaunt et al. (2019).

    At order 3, Z is within 1e-5 where nu mu >= 20 and mu >= 10 nu. Below nu mu = 1 the corrections do harm.

    Examples:
        >>> from comjax import approximations
        >>> print(f"{approximations.gaunt_log_normalizer(6.0, 2.0):.4f}")
        37.4087
    """
    _check_order(order, 3)
    log_rate, nu = as_jax_floats(log_rate, nu)
    x, square = nu * jnp.exp(log_rate / nu), nu * nu
    factors = (1 / 24, (square + 23) / 1152, (5 * square * square - 298 * square + 11237) / 414720)
    correction = sum((factor / x**n for n, factor in enumerate(factors[:order], 1)), jnp.zeros_like(x))
    return leading_log_normalizer(log_rate, nu) + jnp.log1p((square - 1) * correction)


@own_rules()
def normal_log_normalizer(log_rate: ArrayLike, nu: ArrayLike, order: int = 1, *, halved: bool = True) -> Array:
    """The leading term with the corrections of "Approximating the Conway-Maxwell-Poisson normalizing constant".

    They come from a normal approximation, and help for nu from 1.1 to 2.5 with rates from 0.5 to 2.5, where
    order 1 is within 4%. They are not the asymptotic series, so for large mu use `gaunt_log_normalizer`.
    The paper's Table 3 uses half the first correction that its equation 11 prints; `halved=False` is the print.

    Examples:
        >>> from comjax import approximations
        >>> print(f"{approximations.normal_log_normalizer(0.0, 2.0):.3f}")  # the exact value is 0.824
        0.809
    """
    _check_order(order, 2)
    log_rate, nu = as_jax_floats(log_rate, nu)
    mu = jnp.exp(log_rate / nu)
    first = (8 * nu * nu + 12 * nu + 3) / (96 * mu * nu * nu) / (2 if halved else 1)
    second = (1 + 6 * nu) / (144 * mu * mu * nu**3)
    return leading_log_normalizer(log_rate, nu) + jnp.log1p((nu - 1) * sum((first, second)[:order]))


@own_rules()
def geometric_log_normalizer(log_rate: ArrayLike, nu: ArrayLike, order: int = 1) -> Array:
    """The CMP's log Z from Z's expansion about nu = 0, which is 1 / (1 - rate) less nu * sum(rate^k log k!).

    For rate < 1 and small nu: order 1 is within 1% for nu <= 0.1 and rate <= 0.5. Otherwise it may be NaN.

    Examples:
        >>> from comjax import approximations
        >>> print(f"{approximations.geometric_log_normalizer(-1.0, 0.05):.3f}")
        0.449
    """
    _check_order(order, 1)
    log_rate, nu = as_jax_floats(log_rate, nu)
    slope = Law(CMP, Rows(log_rate, jnp.zeros_like(log_rate))).mean_log_factorial() if order else 0.0
    return jnp.log1p(-nu * slope) - jnp.log(-jnp.expm1(log_rate))


@own_rules()
def minka_mean(log_rate: ArrayLike, nu: ArrayLike) -> Array:
    """E[X], as mu - (nu - 1) / (2 nu) (Minka et al., equation 22). Good where the leading term is.

    Examples:
        >>> from comjax import approximations
        >>> print(f"{approximations.minka_mean(2.302585, 1.2):.3f}")  # the exact value is 6.727
        6.730
    """
    log_rate, nu = as_jax_floats(log_rate, nu)
    return jnp.exp(log_rate / nu) - (nu - 1) / (2 * nu)


@own_rules()
def minka_mean_log_factorial(log_rate: ArrayLike, nu: ArrayLike) -> Array:
    """E[log X!], as minus the leading term's derivative in nu. Good where the leading term is.

    This is equation 23 of Minka et al. with the log(2 pi) / 2 + 1 / (2 nu) that the print leaves out.

    Examples:
        >>> from comjax import approximations
        >>> print(f"{approximations.minka_mean_log_factorial(3.0, 1.0):.2f}")
        43.09
    """
    log_rate, nu = as_jax_floats(log_rate, nu)
    log_mu = log_rate / nu
    return jnp.exp(log_mu) * (log_mu - 1) + (log_mu + 1) / (2 * nu) + _LOG_2PI / 2


@own_rules()
def efron_log_constant(mu: ArrayLike, phi: ArrayLike) -> Array:
    """The double Poisson's log c(mu, phi), from Efron (1986): c = 1 + (1 - phi) / (12 mu phi) (1 + 1 / (mu phi)).

    Within 0.1% where mu phi >= 10 and mu >= 2 phi. Below mu phi = 1 it is far off, and can be NaN.

    Examples:
        >>> from comjax import approximations
        >>> print(f"{approximations.efron_log_constant(10.0, 2.0):.5f}")
        -0.00438
    """
    mu, phi = as_jax_floats(mu, phi)
    return jnp.log1p((1 - phi) / (12 * mu * phi) * (1 + 1 / (mu * phi)))
