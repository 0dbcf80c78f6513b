"""Where a sampler's random numbers come from: a JAX key, or NumPy's generator, with which nothing is compiled."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from comjax.arrays.dispatch import is_known
from comjax.arrays.either import Array, xp
from comjax.arrays.elementary import epsilon


def can_be_padded(key: Array) -> bool:
    """Whether a longer run of uniforms from this key starts with the shorter one."""
    is_threefry = is_known(key) and "threefry" in str(jax.random.key_impl(key))
    return is_threefry and bool(jax.config.jax_threefry_partitionable)  # type: ignore[attr-defined]


def _above_zero(uniforms: Array) -> Array:
    """One float32 in 2^23 is exactly 0, which lies below any chance, and so would draw counts that have no mass."""
    return xp.maximum(uniforms, epsilon(uniforms) / 4)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KeySource:
    """With `used`, the shape is flat and padded, and its first entries are those of a source of that length."""

    key: Array
    used: Any
    shape: tuple[int, ...] = field(metadata={"static": True})

    def split(self) -> tuple[Self, Self]:
        first, second = jax.random.split(self.key)
        return replace(self, key=first), replace(self, key=second)

    def fold(self, number: Any) -> Self:
        return replace(self, key=jax.random.fold_in(self.key, number))

    def zeros(self, dtype: Any) -> Array:
        """The key's share in these gives a loop's carry the key's varying axes in a shard_map."""
        return jnp.zeros_like(jax.random.key_data(self.key), dtype, shape=self.shape)

    def uniforms(self, count: int, dtype: Any) -> Array:
        numbers = _above_zero(jax.random.uniform(self.key, (count, *self.shape), dtype))
        if self.used is None:
            return numbers
        return jnp.stack([lax.dynamic_slice(numbers.ravel(), [i * self.used], self.shape) for i in range(count)])

    def gammas(self, size: Array) -> Array:
        return jax.random.gamma(self.key, jnp.broadcast_to(size, self.shape), dtype=size.dtype)


@dataclass(frozen=True)
class HostSource:
    generator: np.random.Generator
    shape: tuple[int, ...]

    def split(self) -> tuple[Self, Self]:
        return self, self

    def fold(self, number: Any) -> Self:
        return self

    def zeros(self, dtype: Any) -> Any:
        return np.zeros(self.shape, dtype)

    def uniforms(self, count: int, dtype: Any) -> Any:
        return _above_zero(self.generator.random((count, *self.shape), dtype))

    def gammas(self, size: Any) -> Any:
        return self.generator.standard_gamma(size, self.shape).astype(size.dtype)


Source = KeySource | HostSource
