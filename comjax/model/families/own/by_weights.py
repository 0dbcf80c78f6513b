"""A family from a user's log weights, by its exact mean."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from comjax.arrays.either import xp
from comjax.arrays.elementary import epsilon
from comjax.distributions.any_law.series import SeriesDistribution, law_by_mean
from comjax.model.families.family import Derivatives, Family, RowLaws
from comjax.model.families.own.shared import OwnFamily, name_of, on_rows, read_function
from comjax.model.families.tilted import Tilted, summed_within
from comjax.sums.general.functions import UserFunction
from comjax.sums.general.windows import UNKNOWN


def _weights(function: UserFunction, log_shape: Array, counts: Array) -> tuple[Array, Array, Array]:
    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: function(counts, jnp.exp(x)), [x], [jnp.ones_like(x)])

    (value, slope), (_, curve) = jax.jvp(with_slope, [log_shape], [jnp.ones_like(log_shape)])
    return value, slope, curve


def _solve(function: UserFunction, log_mean: Array, log_shape: Array) -> Tilted:
    mean = jnp.exp(log_mean)
    nodes = law_by_mean(function, (mean, jnp.exp(log_shape)), 0.0, np.inf).nodes
    law = Tilted.of(nodes, Partial(_weights, function, log_shape), mean, mean)
    # Weights so large that their differences are mostly rounding would give a likelihood that a search could exploit.
    has_digits = jnp.abs(law.at_peak) < epsilon(mean) ** -0.7
    return law._replace(log_peak=jnp.where(has_digits, law.log_peak, np.nan))


def _of_ranges(law: Tilted, low: Array, high: Array) -> Derivatives:
    return summed_within(Partial(Tilted.log_mass, law), Partial(Tilted.at, law), low, high, UNKNOWN)


def _rows(function: UserFunction, log_mean: Any, log_shape: Any) -> RowLaws:
    law = on_rows(_solve, function, log_mean, log_shape)
    mean = xp.exp(log_mean) + xp.zeros_like(law.peak)
    at, within = (partial(on_rows, compute, law) for compute in (Tilted.at, _of_ranges))
    return RowLaws(at, mean, xp.array([mean, xp.zeros_like(mean)]), within)


@lru_cache(maxsize=64)
def _family(function: UserFunction, shape: str) -> Family:
    """The same weights give the same object, and so share their compiled programs."""
    return OwnFamily(
        name=f"series({name_of(function)})",
        title="a law from its log weights, by its exact mean",
        location="mean",
        shape=shape,
        distribution=lambda log, own: SeriesDistribution.by_mean(function, xp.exp(log), own, validate_args=False),
        rows=partial(_rows, function),
        is_by_mean=True,
        baseline_shape=np.nan,
        function=function.function,
        make=series_family,
    )


def series_family(log_weight: Callable[..., Any], shape: str = "nu") -> Family:
    """A family for `fit`, `regress`, `glm` and `GLM.sample`, whose law is `SeriesDistribution.by_mean(log_weight, mean,
    shape)`. It has log links on the mean and on the shape, which starts at 1.

    Args:
        log_weight: An elementwise JAX function of a count and one positive shape.
        shape: The name of that shape in the results.

    Examples:
        >>> import comjax
        >>> from jax.scipy.special import gammaln
        >>> own_cmp = comjax.series_family(lambda k, nu: -nu * gammaln(k + 1))
        >>> comjax.glm("y ~ x", {"y": [16, 9, 17, 12], "x": [1, 0, 2, 0]}, family=own_cmp).names
        ['Intercept', 'x', 'nu_Intercept']
    """
    return _family(read_function(log_weight, "log_weight", shape, "mean"), shape)
