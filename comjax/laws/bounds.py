"""Proved bounds on the CMP's log Z, by the ratio test of Minka et al. and of Silva and Carvalho."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from comjax.arrays.dispatch import as_jax_floats
from comjax.arrays.either import own_rules
from comjax.arrays.elementary import epsilon, largest, log_one_plus, log_ratio_and_deviance
from comjax.laws.series import Law
from comjax.sums.frame import Frame, log_term, statistics
from comjax.sums.request import Rows
from comjax.sums.terms import CMP

_BLOCK = 16


class Bounds(NamedTuple):
    """`lower` <= log Z <= `upper` from `terms` terms. `converged` says that the tolerance was met."""

    lower: Array
    upper: Array
    terms: Array
    converged: Array


class _Partial(NamedTuple):
    """The terms from `below` under the anchor to `above` over it, less its own 1, add up to rest - lost."""

    below: Array
    above: Array
    rest: Array
    lost: Array
    left_tail: Array
    right_tail: Array


def _term(frame: Frame, u: Array) -> Array:
    count = frame.anchor + u
    log = log_term(CMP, frame, statistics(CMP, frame.anchor, count, u))
    return jnp.where(count < 0, 0.0, jnp.exp(jnp.where(log < 0, log, 0.0)))  # above 0 only if the peak overflows


def _tail(frame: Frame, u: Array, direction: int) -> Array:
    """Bound the terms from u outward. Their ratios fall, so a geometric series with the first ratio lies above."""
    larger = u + max(direction, 0)
    count = frame.anchor + larger
    log = log_ratio_and_deviance(jnp.maximum(count, 1), frame.pivot, larger - (frame.anchor == 0))[0]
    log_ratio = jnp.where(count <= 0, -np.inf, direction * (frame.tilt - frame.shape * log))
    return jnp.where(log_ratio < 0, _term(frame, u) / -jnp.expm1(log_ratio), np.inf)


@partial(jax.jit, static_argnames="max_terms")
def _bounds(log_rate: Array, nu: Array, rtol: Array, max_terms: int) -> Bounds:
    log_rate, nu = lax.stop_gradient(jnp.broadcast_arrays(log_rate, nu))
    zero = jnp.zeros_like(nu)
    # An anchor held below overflow still gives a lower bound; the upper one is then infinite.
    frame = Law(CMP, Rows(log_rate, nu, None, zero, zero + largest(nu) / 4096)).peak_frame()
    valid = (nu >= 0) & ~jnp.isnan(log_rate)
    diverges = valid & ((log_rate == np.inf) | ((nu == 0) & (log_rate >= 0)))
    limit = min(max_terms, 1 / epsilon(nu), 2**31 - 256)  # counts of terms stay exact
    steps = np.arange(1, _BLOCK + 1, dtype=nu.dtype).reshape(-1, *[1] * nu.ndim)

    def with_tails(below: Array, above: Array, rest: Array, lost: Array) -> _Partial:
        return _Partial(below, above, rest, lost, _tail(frame, -below - 1, -1), _tail(frame, above + 1, 1))

    def met(sums: _Partial) -> Array:
        return valid & ~diverges & (sums.left_tail + sums.right_tail <= rtol * (1 + sums.rest))

    def room(sums: _Partial) -> Array:
        return jnp.where(met(sums) | diverges | ~valid, 0.0, jnp.minimum(limit - 1 - sums.below - sums.above, _BLOCK))

    def extend(sums: _Partial) -> _Partial:
        down = sums.left_tail > sums.right_tail
        taken = jnp.where(down, jnp.minimum(room(sums), frame.anchor - sums.below), room(sums))
        terms = _term(frame, jnp.where(down, -sums.below - steps, sums.above + steps))
        part = jnp.where(steps <= taken, terms, 0.0).sum(0) - sums.lost  # Kahan: rounding stays flat in the length
        rest = sums.rest + part
        return with_tails(sums.below + down * taken, sums.above + ~down * taken, rest, (rest - sums.rest) - part)

    sums = lax.while_loop(lambda sums: jnp.any(room(sums) > 0), extend, with_tails(zero, zero, zero, zero))
    at_anchor = -log_term(CMP, frame, statistics(CMP, frame.anchor, zero, -frame.anchor))
    tail = sums.left_tail + sums.right_tail
    lower = jnp.where(diverges, np.inf, at_anchor + log_one_plus(sums.rest))
    upper = jnp.where(diverges | ~(tail < np.inf), np.inf, lower + jnp.log1p(tail / (1 + sums.rest)))
    terms = jnp.where(valid & ~diverges, 1 + sums.below + sums.above, 0).astype(np.int32)
    return Bounds(jnp.where(valid, lower, np.nan), jnp.where(valid, upper, np.nan), terms, met(sums))


def log_normalizer_bounds(
    log_rate: ArrayLike, nu: ArrayLike, *, rtol: float | None = None, max_terms: int = 1_000_000
) -> Bounds:
    """Enclose the CMP's log Z by summing every term outward from the mode, with no stride or quadrature.

    The sum stops once the bound on both tails is at most `rtol` times the sum, so that upper - lower <= rtol,
    or after `max_terms` terms. The bounds hold in either case, up to the rounding of their own arithmetic:
    8 eps (log Z + E[X] (|log_rate| + nu log(E[X] + 2))). `rtol` defaults to eps. A divergent series gives
    +inf and invalid parameters NaN, both with `converged` false. Not differentiable.

    Examples:
        >>> import comjax
        >>> bounds = comjax.log_normalizer_bounds(1.0, 1.0, rtol=1e-5)
        >>> print(f"{bounds.lower:.4f} {bounds.upper:.4f} {bounds.converged}")
        2.7183 2.7183 True
    """
    if not max_terms >= 1 or max_terms % 1 != 0:
        raise ValueError(f"max_terms must be a whole number, 1 or more; got {max_terms}.")
    if rtol is not None and not isinstance(rtol, jax.core.Tracer) and not np.all(np.asarray(rtol) >= 0):
        raise ValueError(f"rtol must be 0 or more; got {rtol}.")
    log_rate, nu = as_jax_floats(log_rate, nu)
    with own_rules():
        return _bounds(log_rate, nu, jnp.asarray(epsilon(nu) if rtol is None else rtol, nu.dtype), int(max_terms))
