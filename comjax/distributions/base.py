"""The numpyro face of a law: shapes, dtypes and values outside the support are handled once, here."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, ExpandedDistribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample
from numpyro.util import find_stack_level, is_prng_key

from comjax.distributions.quantile import quantile
from comjax.distributions.sampling import draw
from comjax.distributions.zero_mixture import AnyLaw

_Owner = TypeVar("_Owner")


class derived(Generic[_Owner]):
    """A property that gives way to a parameter of the same name. It caches nothing, so it leaks no tracer."""

    def __init__(self, compute: Callable[[_Owner], Array]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: _Owner | None, owner: type | None = None) -> Any:
        return self if instance is None else self.compute(instance)


def as_array(value: Any) -> Any:
    """Lists and data frame columns as arrays; numbers and arrays, traced or not, as they are."""
    if isinstance(value, Array | np.ndarray | np.generic | int | float):
        return value
    return jnp.asarray(value) if isinstance(value, list | tuple) else np.asarray(value)


def _as_counts(value: Any) -> ArrayLike:
    """Counts from outside JAX become floats, because JAX would wrap a large int64 around into an int32."""
    return value if isinstance(value, Array) else np.asarray(value, np.float64)


def float_type(law: AnyLaw) -> np.dtype:
    return jax.tree.leaves(law)[0].dtype


def inexact_counts(value: Any, dtype: np.dtype) -> str | None:
    """A message if a known count is too large for `dtype` to tell from its neighbours."""
    if dtype != np.float32 or isinstance(value, jax.core.Tracer):
        return None
    known = np.asarray(value)
    large = known[np.isfinite(known) & (known > 2**24)]
    if large.size == 0:
        return None
    return (
        f"The count {large[0]:.0f} is above 2**24, beyond which float32 cannot hold every integer. "
        'Use float64 parameters, with jax.config.update("jax_enable_x64", True).'
    )


@jax.jit
def _log_prob(law: AnyLaw, value: Array) -> Array:
    whole = True if jnp.issubdtype(value.dtype, jnp.integer) else value == jnp.floor(value)
    count = jnp.where(whole, value.astype(float_type(law)), -1.0)
    return jnp.where(jnp.isnan(value), jnp.nan, law.log_prob(count))


@jax.jit
def _log_tails(law: AnyLaw, value: Array) -> tuple[Array, Array]:
    count = lax.stop_gradient(jnp.floor(value).astype(float_type(law)))
    lower, upper = law.tails()(jnp.where(count >= 0, count, -1.0))
    return jnp.where(jnp.isnan(count), jnp.nan, lower), jnp.where(jnp.isnan(count), jnp.nan, upper)


@jax.jit
def _icdf(law: AnyLaw, q: Array, low: ArrayLike, high: ArrayLike) -> Array:
    law, q = lax.stop_gradient((law, q.astype(float_type(law))))
    inner = (q > 0) & (q < 1)
    count = quantile(law, jnp.where(inner, q, 0.5))
    ends = jnp.where(q == 0, low, jnp.where(q == 1, high, jnp.nan)).astype(count.dtype)
    return jnp.where(inner | jnp.isnan(count), count, ends)


@partial(jax.jit, static_argnums=1, static_argnames="arguments")
def call(law: AnyLaw, method: str, *, arguments: tuple[int, ...] = ()) -> Any:
    """A method of the law as one compiled program, rather than one for each operation."""
    return getattr(law, method)(*arguments)


_draw = jax.jit(draw, static_argnums=2)


class CountDistribution(Distribution):
    """A numpyro distribution on the counts, with exact tails, quantiles and moments."""

    support: Any = constraints.nonnegative_integer

    @property
    def has_rsample(self) -> bool:
        return False

    def _law(self) -> AnyLaw:
        raise NotImplementedError

    def _limits(self) -> tuple[Any, Any]:
        """The lowest and the highest count of the support."""
        return 0, np.inf

    def _set_parameters(self, validate_args: bool | None, batch_shape: tuple[int, ...] = (), **parameters: Any) -> None:
        """Store the parameters with their own sizes: a scalar stays one number, and costs one sum."""
        values = [as_array(value) for value in parameters.values()]
        # Giving a Python float a shape would make it a float64, so it takes the other parameters' precision first.
        others = jax.tree.leaves([values, self.__dict__.get("base_dist")])
        if dtypes := [x.dtype for x in others if hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.floating)]:
            dtype = np.float64 if any(dtype == np.float64 for dtype in dtypes) else np.float32
            with np.errstate(over="ignore"):
                values = [np.asarray(x, dtype) if type(x) is float else x for x in values]
        batch_shape = lax.broadcast_shapes(batch_shape, *map(jnp.shape, values))
        for name, value in zip(parameters, promote_shapes(*values, shape=batch_shape), strict=True):
            setattr(self, name, value)
        Distribution.__init__(self, batch_shape=batch_shape, validate_args=validate_args)

    def _batched(self, result: ArrayLike) -> Array:
        return jnp.broadcast_to(result, lax.broadcast_shapes(jnp.shape(result), self.batch_shape))

    def _counts(self, value: ArrayLike, dtype: np.dtype) -> ArrayLike:
        if message := inexact_counts(value := _as_counts(value), dtype):
            warnings.warn(message, stacklevel=find_stack_level())
        return value

    def _at(self, function: Callable[[AnyLaw, ArrayLike], Any], value: ArrayLike) -> Any:
        law = self._law()
        return jax.tree.map(self._batched, function(law, self._counts(value, float_type(law))))

    def _validate_sample(self, value: ArrayLike) -> ArrayLike:
        return super()._validate_sample(_as_counts(value))

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact integer draws. Invalid parameters give -1, and counts too large for the dtype its maximum."""
        if not is_prng_key(key):
            raise TypeError("sample needs a JAX random key; inside a model, use numpyro.handlers.seed.")
        law = self._law()
        batch_shape = lax.broadcast_shapes(self.batch_shape, *map(jnp.shape, jax.tree.leaves(law)))
        return _draw(lax.stop_gradient(law), key, (*sample_shape, *batch_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        """log P(X = value); -inf outside the support."""
        return self._at(_log_prob, value)

    def log_cdf(self, value: ArrayLike) -> Array:
        """log P(X <= value), accurate in both tails and differentiable in the parameters."""
        return self._at(_log_tails, value)[0]

    def log_sf(self, value: ArrayLike) -> Array:
        """log P(X > value), accurate in both tails and differentiable in the parameters."""
        return self._at(_log_tails, value)[1]

    def cdf(self, value: ArrayLike) -> Array:
        """P(X <= value)."""
        return jnp.exp(self.log_cdf(value))

    def sf(self, value: ArrayLike) -> Array:
        """P(X > value)."""
        return jnp.exp(self.log_sf(value))

    def icdf(self, q: ArrayLike) -> Array:
        """The smallest count whose cdf is at least q, as a float. 0 and 1 give the ends of the support."""
        return self._batched(_icdf(self._law(), jnp.asarray(as_array(q)), *self._limits()))

    def entropy(self) -> Array:
        """The entropy in nats."""
        return self._batched(call(self._law(), "entropy"))

    def _moments(self, order: int) -> list[Array]:
        return [self._batched(moment) for moment in call(self._law(), "moments", arguments=(order,))]

    @derived
    def mean(self) -> Array:  # type: ignore[override]
        """E[X]."""
        return self._moments(1)[0]

    @property
    def variance(self) -> Array:
        """Var[X]."""
        return self._moments(2)[1]

    @property
    def skewness(self) -> Array:
        """The third central moment over the cube of the standard deviation."""
        _, variance, third = self._moments(3)
        return third / variance / jnp.sqrt(variance)

    @property
    def kurtosis(self) -> Array:
        """The excess kurtosis, which is 0 for a normal law."""
        _, variance, _, fourth = self._moments(4)
        return fourth / variance / variance - 3

    @property
    def mean_log_factorial(self) -> Array:
        """E[log X!]."""
        return self._batched(call(self._law(), "mean_log_factorial"))

    @property
    def mode(self) -> Array:
        """The most probable count, as a float."""
        return self._batched(call(lax.stop_gradient(self._law()), "mode"))

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        """The same law with a larger batch shape. It keeps every method, and repeats no sum."""
        return self if tuple(batch_shape) == self.batch_shape else ExpandedCounts(self, tuple(batch_shape))


class ExpandedCounts(CountDistribution, ExpandedDistribution):
    """What `expand`, and so a plate, makes of a `CountDistribution`."""

    base_dist: CountDistribution
    _FORWARDED = ("log_normalizer", "log_rate", "rate", "mu", "nu", "phi", "gate", "gate_logits")

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return self.base_dist.support

    def _law(self) -> AnyLaw:
        return self.base_dist._law()

    def _limits(self) -> tuple[Any, Any]:
        return self.base_dist._limits()

    def __getattr__(self, name: str) -> Array:
        if name not in self._FORWARDED:
            raise AttributeError(
                f"An expanded {type(self.__dict__.get('base_dist')).__name__} has no attribute {name!r}."
            )
        return self._batched(getattr(self.base_dist, name))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        return self._batched(self.base_dist.log_prob(value))

    def sample_with_intermediates(
        self, key: Array | None, sample_shape: tuple[int, ...] = ()
    ) -> tuple[Array, list[Any]]:
        return self.sample(key, sample_shape), []
