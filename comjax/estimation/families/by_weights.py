"""A family from a user's log weights, by its exact mean.

At a fixed shape such a law is an exponential family in its tilt. So a row's derivatives are moments of the count and of
the weight's slopes in the log shape, and the tilt's own follow from holding the mean where it belongs.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from comjax.distributions.general.series import SeriesDistribution, law_by_mean
from comjax.estimation.families.family import Derivatives, Family, RowLaws
from comjax.series.arrays import on_host, own_rules, xp
from comjax.series.dispatch import float_type
from comjax.series.elementary import epsilon
from comjax.series.general.functions import UserFunction, with_closure_as_parameters
from comjax.series.general.nodes import nodes_within

_LEAST_PADDED, _MOST_PADDED = 64, 4096
_PAIRS = (0, 0), (0, 1), (1, 1)


class _Solved(NamedTuple):
    """One row's law. Its log mass is `tilt` times the distance from `peak`, plus the log weight, less `log_total`.

    Attributes:
        shift, slope, curve: The means of that distance, and of the log weight's two derivatives in the log shape.
        tilts, bends: The tilt's first derivatives in the log mean and the log shape, and its second for `_PAIRS`.
        information: The covariances of the scores, for `_PAIRS`.
    """

    log_shape: Array
    peak: Array
    tilt: Array
    log_total: Array
    shift: Array
    slope: Array
    curve: Array
    tilts: Any = (0.0, 0.0)
    bends: Any = (0.0, 0.0, 0.0)
    information: Any = (0.0, 0.0, 0.0)


def _weights(function: UserFunction, log_shape: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The log weights, with two derivatives in the log shape."""

    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: function(counts, jnp.exp(x)), [x], [jnp.ones_like(x)])

    (value, slope), (_, curve) = jax.jvp(with_slope, [log_shape], [jnp.ones_like(log_shape)])
    return value, slope, curve


def _at(function: UserFunction, law: _Solved, counts: Array) -> tuple[Array, list[Array], list[Array]]:
    """The log mass, its gradient, and its Hessian for `_PAIRS`."""
    weight, slope, curve = _weights(function, law.log_shape, counts)
    distance = counts - law.peak - law.shift
    hessian = [bend * distance - spread for bend, spread in zip(law.bends, law.information, strict=True)]
    gradient = [law.tilts[0] * distance, law.tilts[1] * distance + (slope - law.slope)]
    value = law.tilt * (counts - law.peak) + weight - law.log_total
    return value, gradient, [*hessian[:2], hessian[2] + (curve - law.curve)]


def _solve(function: UserFunction, log_mean: Array, log_shape: Array) -> _Solved:
    mean, shape = jnp.exp(log_mean), jnp.exp(log_shape)
    nodes = law_by_mean(function, (mean, shape), 0.0, np.inf).nodes
    pair = jnp.stack([nodes.peak, nodes.peak + 1])
    weights = function(pair, shape)
    first = nodes.add_up(lambda counts, _: [counts - nodes.peak, *_weights(function, log_shape, counts)[1:]])
    # Weights so large that their differences are mostly rounding would give a likelihood that a search could exploit.
    has_digits = jnp.abs(weights[0]) < epsilon(mean) ** -0.7
    log_total = jnp.where(has_digits, weights[0] - nodes.term(pair)[0] + nodes.top + first[0], np.nan)
    law = _Solved(log_shape, nodes.peak, nodes.tilt, log_total, *first[1:])

    def products(counts: Array, _: Array) -> list[Array]:
        _, slope, curve = _weights(function, log_shape, counts)
        u, s = counts - law.peak - law.shift, slope - law.slope
        return [u * u, u * s, s * s, u * u * u, u * u * s, u * s * s + u * (curve - law.curve)]

    _, uu, us, ss, uuu, uus, uss = nodes.add_up(products)
    a, b = mean / uu, -us / uu
    bends = (mean - a * a * uuu) / uu, -a * (b * uuu + uus) / uu, -(b * (b * uuu + 2 * uus) + uss) / uu
    return law._replace(tilts=(a, b), bends=bends, information=(a * mean, 0 * a, ss + b * us))


def _as_derivatives(value: Array, gradient: list[Array], pairs: list[Array]) -> Derivatives:
    return Derivatives(value, jnp.array(gradient), jnp.array([pairs[:2], pairs[1:]]))


def _of_counts(function: UserFunction, law: _Solved, counts: Array) -> Derivatives:
    return _as_derivatives(*_at(function, law, counts))


def _log_mass(function: UserFunction, law: _Solved, counts: Array) -> Array:
    return law.tilt * (counts - law.peak) + function(counts, jnp.exp(law.log_shape)) - law.log_total


def _of_ranges(function: UserFunction, law: _Solved, low: Array, high: Array) -> Derivatives:
    """The means of a count's derivatives over the range, and in the Hessian the covariance of its score."""

    def features(counts: Array, _: Array) -> list[Array]:
        _, gradient, hessian = _at(function, law, counts)
        return [*gradient, *(x + gradient[i] * gradient[j] for x, (i, j) in zip(hessian, _PAIRS, strict=True))]

    nodes = nodes_within(Partial(_log_mass, function, law), low, high)
    log_total, *means = nodes.add_up(features)
    pairs = [x - means[i] * means[j] for x, (i, j) in zip(means[2:], _PAIRS, strict=True)]
    return _as_derivatives(nodes.top + log_total, means[:2], pairs)


@partial(jax.jit, static_argnums=0)
def _compiled(compute: Callable[..., Any], function: UserFunction, *rows: Any) -> Any:
    return compute(function, *rows)


def _on_rows(compute: Callable[..., Any], function: UserFunction, *rows: Any) -> Any:
    """NumPy's rows are padded to one of a few lengths, so that a search compiles little, and come back as NumPy's."""
    leaves, layout = jax.tree.flatten(rows)
    with own_rules(*leaves):
        shape, dtype = jnp.broadcast_shapes(*map(np.shape, leaves)), leaves[0].dtype
        if not on_host(leaves):
            rows = jax.tree.unflatten(layout, [jnp.broadcast_to(jnp.asarray(x, dtype), shape) for x in leaves])
            return _compiled(compute, function, *rows)
        size, length = int(np.prod(shape)), _LEAST_PADDED
        while length < min(size, _MOST_PADDED):
            length *= 4
        padded = [
            np.resize(np.broadcast_to(x, shape).astype(dtype), (max(-(-size // length), 1), length)) for x in leaves
        ]
        # A search in NumPy may be asked for from inside a trace, as by `fit` of known counts under `jit`.
        with jax.core.eval_context():
            parts = [
                _compiled(compute, function, *jax.tree.unflatten(layout, part)) for part in zip(*padded, strict=True)
            ]
    return jax.tree.map(lambda *x: np.concatenate(x, -1)[..., :size].reshape((*x[0].shape[:-1], *shape)), *parts)


def _rows(function: UserFunction, log_mean: Any, log_shape: Any) -> RowLaws:
    law = _on_rows(_solve, function, log_mean, log_shape)
    mean = xp.exp(log_mean) + xp.zeros_like(law.peak)
    at, within = (partial(_on_rows, compute, function, law) for compute in (_of_counts, _of_ranges))
    return RowLaws(at, mean, xp.array([mean, xp.zeros_like(mean)]), within)


@dataclass(frozen=True, eq=False)
class _OwnFamily(Family):
    log_weight: Any = None

    @property
    def stored(self) -> Family:
        return self

    def __deepcopy__(self, _: Any) -> Family:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            pickle.dumps(self.log_weight)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise pickle.PicklingError(
                f"A model of the family {self.name!r} can be stored only if its log_weight can be imported. Define it "
                "with def at the top level of a module."
            ) from error
        return series_family, (self.log_weight, self.shape)


@lru_cache(maxsize=64)
def _family(function: UserFunction, shape: str) -> Family:
    """The same weights give the same object, and so share their compiled programs."""
    name = getattr(function.function, "__name__", "weights").strip("<>_")
    return _OwnFamily(
        name=f"series({name})",
        title="a law from its log weights, by its exact mean",
        location="mean",
        shape=shape,
        distribution=lambda log, own: SeriesDistribution.by_mean(function, xp.exp(log), own, validate_args=False),
        rows=partial(_rows, function),
        is_by_mean=True,
        poisson_shape=np.nan,
        log_weight=function.function,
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
    if not (isinstance(shape, str) and shape.isidentifier()) or shape in ("mean", "zero", "gate"):
        raise ValueError(f"shape must be a name for the second parameter, such as 'nu'; got {shape!r}.")
    function, traced = with_closure_as_parameters(log_weight, "log_weight", float_type(0.0), 1)
    if traced:
        raise TypeError("log_weight closes over a traced value, but a family must be the same in every call.")
    return _family(function, shape)
