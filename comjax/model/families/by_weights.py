"""A family from a user's log weights, by its exact mean."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from comjax.arrays.dispatch import float_type
from comjax.arrays.either import on_host, own_rules, xp
from comjax.arrays.elementary import epsilon
from comjax.distributions.any_law.series import SeriesDistribution, law_by_mean
from comjax.model.families.family import Derivatives, Family, RowLaws
from comjax.model.families.tilted import Tilted, summed_within
from comjax.sums.general.functions import UserFunction, with_closure_as_parameters

_LEAST_PADDED, _MOST_PADDED = 64, 4096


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
    return summed_within(Partial(Tilted.log_mass, law), Partial(Tilted.at, law), low, high)


@partial(jax.jit, static_argnums=0)
def _compiled(compute: Callable[..., Any], *rows: Any) -> Any:
    return compute(*rows)


def _on_rows(compute: Callable[..., Any], *rows: Any) -> Any:
    """NumPy's rows are padded to one of a few lengths, so that a search compiles little, and come back as NumPy's."""
    leaves, layout = jax.tree.flatten(rows)
    with own_rules(*leaves):
        shape, dtype = jnp.broadcast_shapes(*map(np.shape, leaves)), leaves[0].dtype
        if not on_host(leaves):
            rows = jax.tree.unflatten(layout, [jnp.broadcast_to(jnp.asarray(x, dtype), shape) for x in leaves])
            return _compiled(compute, *rows)
        size, length = int(np.prod(shape)), _LEAST_PADDED
        while length < min(size, _MOST_PADDED):
            length *= 4
        padded = [
            np.resize(np.broadcast_to(x, shape).astype(dtype), (max(-(-size // length), 1), length)) for x in leaves
        ]
        # A search in NumPy may be asked for from inside a trace, as by `fit` of known counts under `jit`.
        with jax.core.eval_context():
            parts = [_compiled(compute, *jax.tree.unflatten(layout, part)) for part in zip(*padded, strict=True)]
    return jax.tree.map(lambda *x: np.concatenate(x, -1)[..., :size].reshape((*x[0].shape[:-1], *shape)), *parts)


def _rows(function: UserFunction, log_mean: Any, log_shape: Any) -> RowLaws:
    law = _on_rows(_solve, function, log_mean, log_shape)
    mean = xp.exp(log_mean) + xp.zeros_like(law.peak)
    at, within = (partial(_on_rows, compute, law) for compute in (Tilted.at, _of_ranges))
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
        baseline_shape=np.nan,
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
