"""The CMP's normalising constant."""

from jax import Array
from jax.typing import ArrayLike

from comjax.arrays.dispatch import as_array, as_floats, run
from comjax.laws.series import Law
from comjax.sums.request import Rows
from comjax.sums.terms import CMP


def _log_normalizer(log_rate: ArrayLike, nu: ArrayLike) -> Array:
    return Law(CMP, Rows(*as_floats(log_rate, nu))).log_normalizer()


def log_normalizer(log_rate: ArrayLike, nu: ArrayLike) -> Array:
    """log Z, where Z is the sum over k >= 0 of rate^k / (k!)^nu.

    The arguments broadcast. The derivatives, to any order, are the cumulants of X and -log X!. A series that
    diverges (nu = 0 with rate >= 1) or overflows gives +inf, and NaN or a negative nu gives NaN.

    Examples:
        >>> import jax, comjax
        >>> print(f"{comjax.log_normalizer(1.0, 1.0):.5f}")  # a Poisson's log Z is its rate
        2.71828
        >>> print(f"{jax.grad(comjax.log_normalizer)(0.0, 2.0):.5f}")  # the mean
        0.69777
    """
    return run(_log_normalizer, as_array(log_rate), as_array(nu))
