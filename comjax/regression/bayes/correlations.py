"""The default laws of a correlation and of an autocorrelation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import biject_to, constraints, transforms


class SymmetricBeta(dist.Distribution):
    """On -1 to 1. Under an LKJ law the partial correlations are independent, and each has such a law."""

    arg_constraints = {"concentration": constraints.positive}
    support = constraints.interval(-1.0, 1.0)

    def __init__(self, concentration: float) -> None:
        self.concentration = concentration
        super().__init__()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return 2 * jax.random.beta(key, self.concentration, self.concentration, sample_shape) - 1

    def log_prob(self, value: Array) -> Array:
        scale = gammaln(self.concentration + 0.5) - gammaln(self.concentration) - np.log(np.pi) / 2
        return scale + (self.concentration - 1) * jnp.log1p(-value * value)


class _SignedRoot(transforms.PowerTransform):
    def __call__(self, x: Array) -> Array:
        return jnp.sign(x) * jnp.abs(x) ** self.exponent

    def _inverse(self, y: Array) -> Array:
        return jnp.sign(y) * jnp.abs(y) ** (1 / self.exponent)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.log(self.exponent * y / x)


class _ByPower(constraints.interval):
    """An interval in which a sampler moves the power, and not the value, so that it can cross 0."""

    def __init__(self, low: Any, power: Any) -> None:
        super().__init__(low, 1.0)
        self.power = power


@biject_to.register(_ByPower)
def _to_power(support: _ByPower) -> Any:
    plain = biject_to(constraints.interval(support.lower_bound, 1.0))
    return transforms.ComposeTransform([plain, _SignedRoot(1 / support.power)])


class UniformPower(dist.Distribution):
    """The law of a rho whose signed power, which is the correlation over the typical gap, is uniform from `low` to 1.
    So the prior says the same whatever the unit of time."""

    arg_constraints = {"low": constraints.real, "power": constraints.positive}

    def __init__(self, low: float, power: float) -> None:
        self.low, self.power = low, power
        super().__init__()

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return _ByPower(self.low, self.power)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return _SignedRoot(1 / self.power)(jax.random.uniform(key, sample_shape, minval=self.low))

    def log_prob(self, value: Array) -> Array:
        return jnp.log(self.power / (1 - self.low)) + (self.power - 1) * jnp.log(jnp.abs(value))
