"""A law mixed with a point mass at 0. It has the methods of `Law`, so wrappers nest in any order."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from comjax.series.elementary import largest, log_one_minus_exp
from comjax.series.law import Law, Tails, shifted_moments


def _p_log_p(log_p: Array) -> Array:
    return jnp.exp(log_p) * jnp.where(log_p == -jnp.inf, 0.0, log_p)


def _log_add(a: Array, b: Array) -> Array:
    """logaddexp whose gradient is 0, not NaN, where both are -inf."""
    nothing = (a == -jnp.inf) & (b == -jnp.inf)
    return jnp.where(nothing, -jnp.inf, jnp.logaddexp(jnp.where(nothing, 0.0, a), b))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ZeroMixture:
    """0 with probability exp(log_zero), and otherwise, with probability exp(log_rest), a draw from `base`."""

    log_zero: Array
    log_rest: Array
    base: "Law | ZeroMixture"

    def _mix(self, has_zero: Array | bool, log_base: Array) -> Array:
        """The log probability of an event, from whether it holds 0 and its log probability under the base."""
        log = _log_add(jnp.where(has_zero, self.log_zero, -jnp.inf), self.log_rest + log_base)
        # At a gate of exactly 0 its log has no slope to pass on. This term is 0 and supplies the slope.
        gate = jnp.where(has_zero & (self.log_zero == -jnp.inf), -jnp.expm1(self.log_rest), 0.0)
        return log + gate * jax.lax.stop_gradient(jnp.minimum(jnp.exp(-log), largest(log)))

    def limits(self) -> tuple[Array, Array]:
        low, high = self.base.limits()
        return jnp.where(self.log_zero == -jnp.inf, low, 0.0), jnp.where(self.log_rest == -jnp.inf, 0.0, high)

    def log_prob(self, count: Array) -> Array:
        return self._mix(count == 0, self.base.log_prob(count))

    def log_mass(self, low: Array, high: Array) -> Array:
        return self._mix((low <= 0) & (high >= 0), self.base.log_mass(low, high))

    def tails(self, order: int = 1) -> Tails:
        base_tails = self.base.tails(order)

        def log_tails(count: Array) -> tuple[Array, Array]:
            lower, upper = base_tails(count)
            lower, upper = self._mix(count >= 0, lower), self._mix(count < 0, upper)
            small = lower < upper  # the log of the larger tail is near 0, and exact only as the rest of the smaller
            rest = log_one_minus_exp(jnp.where(small, lower, upper))
            return jnp.where(small, lower, rest), jnp.where(small, rest, upper)

        return log_tails

    def restrict(self, low: Array, high: Array) -> "ZeroMixture":
        log_base = self.base.log_mass(low, high)
        log_zero, log_rest = jnp.where((low <= 0) & (high >= 0), self.log_zero, -jnp.inf), self.log_rest + log_base
        total = _log_add(log_zero, log_rest)
        unused = log_base == -jnp.inf  # its weight is 0, but it must not be NaN
        base = self.base.restrict(jnp.where(unused, 0.0, low), jnp.where(unused, jnp.inf, high))
        return ZeroMixture(log_zero - total, log_rest - total, base)

    def moments(self, order: int) -> list[Array]:
        zero, rest = -jnp.expm1(self.log_rest), jnp.exp(self.log_rest)
        mean, *central = self.base.moments(order)
        about_mixed = shifted_moments([jnp.zeros_like(mean), *central], zero * mean)
        mixed = [zero * (-rest * mean) ** n + rest * about_mixed[n - 1] for n in range(2, order + 1)]
        return [rest * mean, *(jnp.where(mean == jnp.inf, jnp.inf, moment) for moment in mixed)]

    def mean_log_factorial(self) -> Array:
        return jnp.exp(self.log_rest) * self.base.mean_log_factorial()

    def entropy(self) -> Array:
        base_zero = self.base.log_prob(jnp.zeros_like(self.log_zero))
        positive = jnp.exp(self.log_rest) * (self.base.entropy() + _p_log_p(base_zero))
        return positive + _p_log_p(self.log_rest) * jnp.expm1(base_zero) - _p_log_p(self._mix(True, base_zero))

    def mode(self) -> Array:
        mode = self.base.mode()
        lead = self.log_prob(mode) - self.log_prob(jnp.zeros_like(mode))
        return jnp.where(lead <= 0, 0.0, jnp.where(jnp.isnan(self.log_rest), jnp.nan, mode))


AnyLaw = Law | ZeroMixture
