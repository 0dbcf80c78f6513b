"""The CMP's normalising constant as users write it by hand, which the benchmarks time beside comjax."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

CUT = 100


def textbook_row(log_rate: Array, nu: Array) -> tuple[Array, Array, Array]:
    """log Z and its gradient, by one term a step until the terms fall below rounding."""

    def add(state: Any) -> Any:
        k, top, sums, _ = state
        log_factorial = lax.lgamma(k + 1)
        term = k * log_rate - nu * log_factorial
        new = jnp.maximum(top, term)
        old, weight = jnp.exp(top - new), jnp.exp(term - new)
        return k + 1, new, tuple(s * old + weight * v for s, v in zip(sums, (1, k, log_factorial), strict=True)), term

    depth = 2 - float(np.log(jnp.finfo(log_rate.dtype).eps))
    _, top, (z, x, log_x), _ = lax.while_loop(lambda s: s[3] > s[1] - depth, add, (1.0, 0.0, (1.0, 0.0, 0.0), 0.0))
    return top + jnp.log(z), x / z, log_x / z


def textbook_loop(log_rate: Array, nu: Array) -> Array:
    """log Z of each row, with the loop's own moments for its slopes."""
    held = lax.stop_gradient((log_rate, nu))
    log_z, mean, mean_log_factorial = jax.vmap(textbook_row)(*held)
    return log_z + mean * (log_rate - held[0]) - mean_log_factorial * (nu - held[1])


def fixed_cut(log_rate: Array, nu: Array) -> Array:
    """log Z of each row from its first terms alone, which is wrong for a law that reaches further."""
    k = jnp.arange(float(CUT))
    return logsumexp(log_rate[:, None] * k - nu[:, None] * gammaln(k + 1), 1)
