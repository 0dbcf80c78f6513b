"""A family from a user's log masses, which add up to 1 already. Its likelihood takes no sum."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from comjax.arrays.either import xp
from comjax.arrays.elementary import epsilon
from comjax.distributions.any_law.series import SeriesDistribution
from comjax.laws.any_terms import adds_up_to_one
from comjax.model.families.family import Derivatives, Family, RowLaws
from comjax.model.families.own.shared import OwnFamily, name_of, on_rows, read_function
from comjax.model.families.tilted import summed_within
from comjax.sums.general.functions import UserFunction
from comjax.sums.general.nodes import nodes_within
from comjax.sums.general.windows import UNKNOWN


def _log_mass(function: UserFunction, log_location: Array, log_shape: Array, counts: Array) -> Array:
    return function(counts, jnp.exp(log_location), jnp.exp(log_shape))


def _slopes(function: UserFunction, predictors: Array, counts: Array) -> Array:
    def along(direction: Array) -> Array:
        def log_mass(step: Array) -> Array:
            return _log_mass(function, *(x + step * y for x, y in zip(predictors, direction, strict=True)), counts)  # type: ignore[call-arg]

        return jax.jvp(log_mass, [zero := jnp.zeros((), counts.dtype)], [zero + 1])[1]

    return jax.vmap(along)(jnp.eye(2, dtype=counts.dtype))


def _at(function: UserFunction, log_location: Array, log_shape: Array, counts: Array) -> Derivatives:
    """The Hessian is by differences of the gradient, since JAX has no second derivative of some special functions."""
    predictors, step = jnp.stack(jnp.broadcast_arrays(log_location, log_shape)), epsilon(counts) ** (1 / 3)
    moves = step * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]], counts.dtype).reshape(
        5, 2, *[1] * predictors[0].ndim
    )
    slopes = jax.vmap(lambda move: _slopes(function, predictors + move, counts))(moves)
    hessian = (slopes[1:3] - slopes[3:]) / (2 * step)
    value = _log_mass(function, log_location, log_shape, counts)
    return Derivatives(value, slopes[0], (hessian + hessian.swapaxes(0, 1)) / 2)


def _within(function: UserFunction, log_location: Array, log_shape: Array, low: Array, high: Array) -> Derivatives:
    law = function, log_location, log_shape
    return summed_within(Partial(_log_mass, *law), Partial(_at, *law), low, high, UNKNOWN)


def _mean(function: UserFunction, log_location: Array, log_shape: Array) -> tuple[Array, Array]:
    """With its gradient, which is the covariance of the count and the score."""
    zero, predictors = jnp.zeros_like(log_location), jnp.stack([log_location, log_shape])
    nodes = nodes_within(Partial(_log_mass, function, log_location, log_shape), zero, zero + np.inf, UNKNOWN, 1)
    log, shift, *slopes = nodes.add_up(
        lambda k, _: [k - nodes.peak, *((k - nodes.peak) * _slopes(function, predictors, k))]
    )
    return jnp.where(adds_up_to_one(nodes.top + log), nodes.peak + shift, np.nan), jnp.stack(slopes)


class _Rows:
    """As `RowLaws`, with the mean summed only if it is asked for."""

    def __init__(self, function: UserFunction, log_location: Any, log_shape: Any) -> None:
        self._law = function, log_location + xp.zeros_like(log_shape), log_shape
        self.at, self.within = (partial(on_rows, compute, *self._law) for compute in (_at, _within))

    @cached_property
    def _moments(self) -> tuple[Any, Any]:
        return on_rows(_mean, *self._law)

    @property
    def mean(self) -> Any:
        return self._moments[0]

    @property
    def mean_gradient(self) -> Any:
        return self._moments[1]


@lru_cache(maxsize=64)
def _family(function: UserFunction, shape: str) -> Family:
    """The same masses give the same object, and so share their compiled programs."""
    SeriesDistribution.from_log_pmf(function, 1.0, 1.0, validate_args=True).mode  # noqa: B018 - it checks their total
    return OwnFamily(
        name=f"pmf({name_of(function)})",
        title="a law from its log masses",
        location="location",
        shape=shape,
        distribution=lambda log, own: SeriesDistribution.from_log_pmf(function, xp.exp(log), own, validate_args=False),
        rows=cast(Callable[..., RowLaws], partial(_Rows, function)),
        baseline_shape=np.nan,
        function=function.function,
        make=pmf_family,
    )


def pmf_family(log_pmf: Callable[..., Any], shape: str = "alpha") -> Family:
    """A family for `fit`, `regress`, `glm` and `GLM.sample`, whose law is `SeriesDistribution.from_log_pmf(log_pmf,
    location, shape)`. It has log links on both. The location need not be the mean, but the search starts as if it were,
    and from a shape of 1.

    Args:
        log_pmf: An elementwise JAX function of a count, a positive location and one positive shape. Its masses must add
            up to 1 from the count 0 on.
        shape: The name of that shape in the results.

    Examples:
        >>> import comjax
        >>> import jax.numpy as jnp
        >>> def weibull(k, scale, power):
        ...     return jnp.log(jnp.exp(-((k / scale) ** power)) - jnp.exp(-(((k + 1) / scale) ** power)))
        >>> comjax.glm("y ~ 1", {"y": [16, 9, 17, 12]}, family=comjax.pmf_family(weibull, "power")).names
        ['Intercept', 'power_Intercept']
    """
    return _family(read_function(log_pmf, "log_pmf", shape, "location"), shape)
