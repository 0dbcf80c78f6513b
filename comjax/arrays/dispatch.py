"""The door of the engine: the precision of a call, and whether NumPy computes it or JAX compiles it."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import auto_axes

from comjax.arrays.either import held_constant, is_fixed, own_rules, xp

MOST_ON_HOST = 2**18  # numbers in one result; around here compiling a long sum starts to repay itself
# True while a program is lowered that Python will call itself, as under a bare `jax.grad`. A part of a larger program
# is lowered later.
is_eager = ContextVar("is_eager", default=False)


class Compiled:
    """A node of a pytree that only JAX can run, such as a user's function. NumPy takes no call that holds one."""


def is_compiled(*trees: Any) -> bool:
    return any(isinstance(x, Compiled) for x in jax.tree.leaves(trees, lambda x: isinstance(x, Compiled)))


def as_array(value: Any) -> Any:
    """Lists and data frame columns as arrays; numbers and arrays, traced or not, as they are."""
    if isinstance(value, Array | np.ndarray | np.generic | int | float):
        return value
    return np.asarray(value) if is_known(*jax.tree.leaves(value)) else jnp.asarray(value)


def float_type(*values: Any) -> np.dtype:
    """The floating type of the values together, float32 at the narrowest. Integers and Python numbers adapt."""
    types = [x.dtype if hasattr(x, "dtype") else np.asarray(x).dtype for x in values]
    if any(dtype.kind == "c" for dtype in types):
        raise TypeError("comjax takes real numbers, but got a complex array.")
    floats = (x for x, dtype in zip(values, types, strict=True) if jnp.issubdtype(dtype, jnp.floating))
    strong = [x.dtype for x in floats if hasattr(x, "dtype") and not getattr(x, "weak_type", False)]
    is_double = not strong or any(dtype == np.float64 for dtype in strong)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32))


def as_jax_floats(*values: Any) -> list[Array]:
    values = tuple(map(as_array, values))
    return [jnp.asarray(x, float_type(*values)) for x in values]


def is_known(*values: Any) -> bool:
    return not any(isinstance(x, jax.core.Tracer) for x in values)


def _flushed(value: Any) -> Any:
    """With 0 for a subnormal number, as XLA has it on a CPU. A GPU would keep it, and its inverse would overflow in
    a slope."""
    return value - held_constant(xp.where(xp.abs(value) < np.finfo(value.dtype).tiny, value, 0.0))


def cast(value: Any, dtype: Any) -> Any:
    """A traced value in this type, or a known one as a NumPy array of it."""
    if not is_known(value):
        return value.astype(dtype)
    with np.errstate(over="ignore"):
        return np.asarray(_flushed(np.asarray(value, dtype)))


def as_floats(*values: Any) -> list[Any]:
    """The values in their `float_type`: all NumPy's if they are known, and otherwise all JAX's."""
    dtype = float_type(*values)
    return [cast(x, dtype) if is_known(*values) else _flushed(jnp.asarray(x, dtype)) for x in values]


def _is_at_hand(value: Any) -> bool:
    """Whether the value is known, and was not put on a device on purpose, unless on the CPU where results go anyway.

    An array that merely lies on JAX's default device counts as at hand even if that is a GPU. Such are the arrays that
    we make ourselves, and copying a small one takes far less time than compiling for it.
    """
    if not isinstance(value, Array):
        return not isinstance(value, Compiled)
    if not is_known(value) or not value.committed:
        return is_known(value)
    first = jax.local_devices()[0]
    return value.devices() == {first} and first.platform == "cpu" and jax.config.jax_default_device in (None, first)  # type: ignore[attr-defined]


def beside(given: Any, tree: Any) -> Any:
    """The tree, on the device that the user has put the `given` arrays on, if there is a single one."""
    placed = [x for x in jax.tree.leaves(given) if isinstance(x, Array) and is_known(x) and x.committed]
    devices = set().union(*(x.devices() for x in placed))
    return jax.device_put(tree, *devices) if len(devices) == 1 else tree


def fits_on_host(*trees: Any, shape: tuple[int, ...] = ()) -> bool:
    """Whether NumPy should compute on these arrays, for a result that is then broadcast to `shape`."""
    leaves = jax.tree.leaves(trees, lambda x: isinstance(x, Compiled))
    if not (all(map(_is_at_hand, leaves)) and is_fixed(shape)):
        return False
    return max(math.prod(shape), math.prod(np.broadcast_shapes(*map(np.shape, leaves)))) <= MOST_ON_HOST


def to_jax(tree: Any) -> Any:
    """NumPy's arrays as JAX's, with nothing to compile. They stay known inside a trace."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(jax.tree.map(np.array, tree))


def _broadcast(library: Any, result: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: library.broadcast_to(x, jnp.broadcast_shapes(np.shape(x), shape)), result)


def sharded_like_inputs(function: Callable[..., Any], *trees: Any, shape: tuple[int, ...] = ()) -> Any:
    """`function(*trees)`, for one that works row by row. On a mesh with explicit axes, its results are sharded as its
    inputs are, and the steps between are left to the compiler. `shape` is the results', if it has more axes."""
    leaves = [x for x in jax.tree.leaves(trees) if isinstance(x, Array)]
    sharded = [x for x in leaves if any(jax.typeof(x).sharding.spec)]
    if not sharded:
        return function(*trees)
    rows = jnp.zeros(jnp.broadcast_shapes(shape, *map(np.shape, jax.tree.leaves(trees))), np.int8)
    like = jax.typeof(sum((jnp.zeros_like(x, np.int8) for x in sharded), rows))
    with jax.sharding.use_abstract_mesh(like.sharding.mesh):
        return auto_axes(lambda *x: _broadcast(jnp, function(*x), like.shape), out_sharding=like.sharding.spec)(*trees)


_compiled = jax.jit(sharded_like_inputs, static_argnums=0)


def run(function: Callable[..., Any], *trees: Any, shape: tuple[int, ...] = ()) -> Any:
    """`function(*trees)` as JAX arrays, broadcast to `shape`. The function casts its arguments, and is static."""
    with own_rules():
        if fits_on_host(*trees, shape=shape):
            return to_jax(_broadcast(np, function(*trees), shape))
        token = is_eager.set(True)
        try:
            return _broadcast(jnp, _compiled(function, *trees), shape)
        finally:
            is_eager.reset(token)
