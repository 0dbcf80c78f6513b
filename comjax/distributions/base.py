"""The numpyro face of a law: shapes, dtypes and values outside the support are handled once, here."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, ClassVar, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, ExpandedDistribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape, vmap_over
from numpyro.util import is_prng_key

from comjax.arrays.dispatch import as_array, cast, fits_on_host, float_type, is_known, run, to_jax
from comjax.arrays.either import own_rules
from comjax.distributions import queries
from comjax.distributions.draws import draw_with_key
from comjax.distributions.queries import Recipe
from comjax.notices import warn_caller

_Owner = TypeVar("_Owner")
_OUT_OF_SUPPORT = "Out-of-support values provided to log prob method. The value argument should be within the support."


class derived(Generic[_Owner]):
    """A property that gives way to a parameter of the same name. It caches nothing, so it leaks no tracer."""

    def __init__(self, compute: Callable[[_Owner], Array]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: _Owner | None, owner: type | None = None) -> Any:
        return self if instance is None else self.compute(instance)


def as_counts(value: Any) -> Any:
    """Counts from outside JAX become floats, because JAX would wrap a large int64 around into an int32."""
    value = as_array(value)
    return value if isinstance(value, Array) else np.asarray(value, np.float64)


def at_hand(value: Any) -> Any:
    """A small known array as NumPy's, on which a check compiles nothing."""
    return np.asarray(value) if fits_on_host(value) else value


def full_floats(mean: Any, other: Any) -> Array:
    """A mean that is a parameter, as the floats of the whole batch that `mean` has to be."""
    mean, other = as_array(mean), as_array(other)
    dtype, shape = float_type(mean, other), jnp.broadcast_shapes(np.shape(mean), np.shape(other))
    if fits_on_host(mean, shape=shape):
        return to_jax(np.broadcast_to(cast(mean, dtype), shape))
    return jnp.broadcast_to(jnp.asarray(mean).astype(dtype), shape)


def _with_rank(value: Any, rank: int) -> Any:
    """The value with leading axes of length 1. A Python number takes JAX's default type, as it would anywhere."""
    if np.ndim(value) >= rank:
        return value
    shape = (1,) * (rank - np.ndim(value)) + np.shape(value)
    if isinstance(value, Array):
        return (
            to_jax(np.reshape(at_hand(value), shape))
            if fits_on_host(value) and not value.weak_type
            else value.reshape(shape)
        )
    return np.reshape(value, shape)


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


def _is_enumeration(count: Any, high: Any) -> bool:
    size = np.size(count)
    return bool(size > 1 and size == np.max(high) + 1 and np.array_equal(np.ravel(count), np.arange(size)))


class CountDistribution(Distribution):
    """A numpyro distribution on the counts, with exact tails, quantiles and moments.

    As a pytree, all its leaves have the rank of its batch shape, those of a base included, and the batch shape is
    read from them. So it stays right when `scan` or `vmap` puts an axis in front of each leaf.
    """

    support: Any = constraints.nonnegative_integer
    _accepted: ClassVar[dict[str, constraints.Constraint]] = {}  # where more is valid than `arg_constraints` can say
    _aligned_base: tuple[Any, Any] = (None, None)

    @property
    def has_rsample(self) -> bool:
        return False

    def _recipe(self) -> Recipe:
        raise NotImplementedError

    def _limits(self) -> tuple[Any, Any]:
        """The lowest and the highest count of the support."""
        return 0, np.inf

    def _float_type(self) -> np.dtype:
        return float_type(*jax.tree.leaves(self))

    def _set_parameters(self, validate_args: bool | None, **parameters: Any) -> None:
        """Store the parameters with their own sizes: a scalar stays one number, and costs one sum."""
        values, base = [as_array(value) for value in parameters.values()], self.__dict__.get("base_dist")
        # Giving a Python float a shape would make it a float64, so it takes the other parameters' precision first.
        others = jax.tree.leaves([values, base])
        if dtypes := [x.dtype for x in others if hasattr(x, "dtype") and jax.dtypes.issubdtype(x.dtype, np.floating)]:
            dtype = np.float64 if any(dtype == np.float64 for dtype in dtypes) else np.float32
            with np.errstate(over="ignore"):
                values = [np.asarray(x, dtype) if type(x) is float else x for x in values]
        batch_shape = jnp.broadcast_shapes(getattr(base, "batch_shape", ()), *map(np.shape, values))
        for name, value in zip(parameters, values, strict=True):
            setattr(self, name, _with_rank(value, len(batch_shape)))
        Distribution.__init__(self, batch_shape=batch_shape, validate_args=validate_args)
        self._align_base()

    def _align_base(self) -> None:
        """Prepare the base with this rank for `tree_flatten`. The attribute stays what the user gave."""
        if (base := self.__dict__.get("base_dist")) is not None and len(base.batch_shape) < len(self.batch_shape):
            self._aligned_base = base, base._with_rank(len(self.batch_shape))

    def _with_rank(self, rank: int) -> "CountDistribution":
        """The same law with leading axes of length 1."""

        def is_inner(x: Any) -> bool:
            return x is not self and isinstance(x, CountDistribution)

        return jax.tree.map(
            lambda x: x._with_rank(rank) if is_inner(x) else _with_rank(x, rank), self, is_leaf=is_inner
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_aligned_base" not in state and all(
            hasattr(x, "dtype") or type(x) in (int, float) for x in jax.tree.leaves(self)
        ):
            self._align_base()

    @classmethod
    @cache
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_data_fields()))

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        (fields, static), (base, aligned) = super().tree_flatten(), self._aligned_base
        return tuple(aligned if field is base else field for field in fields), static

    @property
    def batch_shape(self) -> tuple[int, ...]:
        fields = [self.__dict__.get(name) for name in self.gather_pytree_data_fields()]
        shapes = (x.batch_shape if isinstance(x, Distribution) else getattr(x, "shape", ()) for x in fields)
        return jnp.broadcast_shapes(self._expansion, *shapes)

    @property
    def _expansion(self) -> tuple[int, ...]:
        return ()

    def validate_args(self, strict: bool = True) -> None:
        for name, value in self.get_args().items():
            if not is_known(value):
                if strict:
                    raise RuntimeError("Cannot validate arguments inside jitted code.")
                continue
            with jax.ensure_compile_time_eval(), own_rules():
                if not np.all((self.arg_constraints | self._accepted)[name](at_hand(value))):
                    raise ValueError(f"{type(self).__name__} distribution got invalid {name} parameter.")

    def _ask(self, question: Callable[..., Any], *arguments: Any) -> Any:
        return run(question, self._recipe(), *arguments, shape=self.batch_shape)

    def _at(self, question: Callable[..., Any], value: ArrayLike) -> Any:
        if message := inexact_counts(value := as_counts(value), self._float_type()):
            warn_caller(message)
        return self._ask(question, value)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact integer draws. Invalid parameters give -1, and counts too large for the dtype its maximum."""
        if not is_prng_key(key):
            raise TypeError("sample needs a JAX random key; inside a model, use numpyro.handlers.seed.")
        return draw_with_key(self._recipe(), key, (*sample_shape, *self.batch_shape))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        """log P(X = value); -inf outside the support."""
        if not self._validate_args:
            return self._at(queries.log_prob, value)
        if is_known(value := as_counts(value), *(limits := self._limits())):
            with jax.ensure_compile_time_eval(), own_rules():
                count, low, high = map(at_hand, (value, *limits))
                is_inside = np.all((count >= low) & (count <= high) & (count % 1 == 0))
                if not (is_inside or _is_enumeration(count, high)):
                    warn_caller(_OUT_OF_SUPPORT)
        return self._at(queries.validated_log_prob, value)

    def log_cdf(self, value: ArrayLike) -> Array:
        """log P(X <= value), accurate in both tails and differentiable in the parameters."""
        return self._at(queries.log_tails, value)[0]

    def log_sf(self, value: ArrayLike) -> Array:
        """log P(X > value), accurate in both tails and differentiable in the parameters."""
        return self._at(queries.log_tails, value)[1]

    def cdf(self, value: ArrayLike) -> Array:
        """P(X <= value)."""
        return self._at(queries.tails, value)[0]

    def sf(self, value: ArrayLike) -> Array:
        """P(X > value)."""
        return self._at(queries.tails, value)[1]

    def icdf(self, q: ArrayLike) -> Array:
        """The smallest count whose cdf is at least q, as a float. 0 and 1 give the ends of the support."""
        return self._ask(queries.icdf, as_array(q), *map(as_counts, self._limits()))

    def entropy(self) -> Array:
        """The entropy in nats."""
        return self._ask(queries.method("entropy"))

    @derived
    def mean(self) -> Array:
        """E[X]."""
        return self._ask(queries.method("moments", 1))[0]

    @property
    def variance(self) -> Array:
        """Var[X]."""
        return self._ask(queries.method("moments", 2))[1]

    @property
    def skewness(self) -> Array:
        """The third central moment over the cube of the standard deviation."""
        return self._ask(queries.skewness)

    @property
    def kurtosis(self) -> Array:
        """The excess kurtosis, which is 0 for a normal law."""
        return self._ask(queries.kurtosis)

    @property
    def mean_log_factorial(self) -> Array:
        """E[log X!]."""
        return self._ask(queries.method("mean_log_factorial"))

    @property
    def mode(self) -> Array:
        """The most probable count, as a float."""
        return self._ask(queries.mode)

    @property
    def has_enumerate_support(self) -> bool:
        limits = self._limits()
        return is_known(*limits) and bool(np.isfinite(np.asarray(limits[1])).all())

    def enumerate_support(self, expand: bool = True) -> Array:
        """Every count from 0 to the highest limit in the batch, along a new first axis.

        It starts at 0 whatever the lower limit, because numpyro reads only its length. Those counts have no mass.
        """
        if not self.has_enumerate_support:
            raise NotImplementedError("Only a law with a known, finite upper limit can be enumerated; use Truncated.")
        counts = np.arange(int(np.max(np.asarray(self._limits()[1]))) + 1).reshape(-1, *[1] * len(self.batch_shape))
        return to_jax(np.broadcast_to(counts, (len(counts), *self.batch_shape)) if expand else counts)

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        """The same law with a larger batch shape. It keeps every method, and repeats no sum."""
        return self if tuple(batch_shape) == self.batch_shape else ExpandedCounts(self, tuple(batch_shape))

    def _axes(self, **axes: Any) -> dict[str, Any]:
        """The arguments of `vmap_over` by the names of the fields."""
        return axes


class ByMean(CountDistribution):
    """A law whose mean is a parameter. As a moment it is NaN if a parameter is invalid, and as a leaf it is left alone,
    since a pytree that JAX has rebuilt may hold gradients or axes."""

    _shape_name: ClassVar[str]
    _is_constructed = False

    def _set_mean(self, validate_args: bool | None, mean: ArrayLike, shape: ArrayLike) -> None:
        self._set_parameters(validate_args, mean=full_floats(mean, shape), **{self._shape_name: shape})
        self._is_constructed = True

    @property  # type: ignore[override]
    def mean(self) -> Array:
        """E[X]."""
        mean, shape = self.__dict__["mean"], getattr(self, self._shape_name, None)
        if not self._is_constructed:
            return mean
        with own_rules():
            shape = cast(np.asarray(shape), mean.dtype) if fits_on_host(shape) else shape
            is_valid = (at_hand(mean) >= 0) & self.arg_constraints[self._shape_name](shape)
            if not fits_on_host(mean, shape):
                return mean + jnp.where(is_valid, 0, np.nan).astype(mean.dtype)
            return mean if np.all(is_valid) else to_jax(np.where(is_valid, np.asarray(mean), np.nan))

    @mean.setter
    def mean(self, mean: Array) -> None:
        self.__dict__["mean"] = mean


class Derived(CountDistribution):
    """A law that is made from `base_dist`."""

    pytree_data_fields: tuple[str, ...] = ("base_dist",)
    base_dist: CountDistribution

    def _limits(self) -> tuple[Any, Any]:
        return self.base_dist._limits()

    def _float_type(self) -> np.dtype:
        return self.base_dist._float_type()


class ExpandedCounts(Derived, ExpandedDistribution):
    """What `expand`, and so a plate, makes of a `CountDistribution`."""

    _FORWARDED = ("log_normalizer", "log_rate", "rate", "mu", "nu", "phi", "theta")
    _FORWARDED += ("gate", "gate_logits", "low", "high", "total_count", "probs", "logits")  # type: ignore[assignment]

    def __init__(self, base_dist: CountDistribution, batch_shape: tuple[int, ...] = ()) -> None:
        ExpandedDistribution.__init__(self, base_dist, batch_shape)
        self._align_base()

    @property
    def _expansion(self) -> Any:
        return self._batch_shape

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return self.base_dist.support

    @CountDistribution.has_enumerate_support.setter  # type: ignore[attr-defined]
    def has_enumerate_support(self, _: bool) -> None:
        """numpyro stores a copy, which would be stale where the limits are traced."""

    def _recipe(self) -> Recipe:
        return self.base_dist._recipe()

    def __getattr__(self, name: str) -> Array | None:
        if name not in self._FORWARDED:
            raise AttributeError(
                f"An expanded {type(self.__dict__.get('base_dist')).__name__} has no attribute {name!r}."
            )
        value = getattr(self.base_dist, name)
        return None if value is None else run(queries.unchanged, value, shape=self.batch_shape)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        return run(queries.unchanged, self.base_dist.log_prob(value), shape=self.batch_shape)

    def sample_with_intermediates(
        self, key: Array | None, sample_shape: tuple[int, ...] = ()
    ) -> tuple[Array, list[Any]]:
        return self.sample(key, sample_shape), []


@promote_batch_shape.register(CountDistribution)
def _promote_batch_shape(distribution: CountDistribution) -> CountDistribution:
    return distribution


@vmap_over.register(CountDistribution)
def _vmap_over(distribution: CountDistribution, **axes: Any) -> CountDistribution:
    names, by_field = distribution.gather_pytree_data_fields(), distribution._axes(**axes)
    if unknown := [name for name, axis in by_field.items() if name not in names and axis is not None]:
        raise ValueError(f"{type(distribution).__name__} has no parameter {unknown[0]!r} to map over.")
    return distribution.tree_unflatten(distribution.tree_flatten()[1], tuple(map(by_field.get, names)))
