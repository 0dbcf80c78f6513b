"""What lets one formula run on JAX's arrays and on NumPy's.

Everyday inputs take far longer to compile than to compute, so they run the same code in NumPy. `xp` stands for both
libraries: each call goes to JAX if one of its arguments is JAX's, and otherwise to NumPy.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial, reduce, wraps
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import lax
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim

Array: TypeAlias = Any  # of either library
Product: TypeAlias = Callable[[Array, Array], Array]
_Tree = TypeVar("_Tree")
_PLAIN = frozenset({np.ndarray, np.float64, np.float32, np.bool_, float, int, bool, type(None)})


def on_host(*values: Any) -> bool:
    """Whether none of the values is a JAX array or a symbolic size, or a list, a tuple or a dict that holds one."""
    for x in values:
        if type(x) in _PLAIN:
            continue
        if isinstance(x, dict):
            x = tuple(x.values())
        if not on_host(*x) if isinstance(x, list | tuple) else isinstance(x, jax.Array) or is_symbolic_dim(x):
            return False
    return True


def once_if_shared(values: np.ndarray) -> np.ndarray:
    """Known values that are all the same as one, which broadcasts, so that what depends on it is computed once."""
    first = values[(slice(1),) * values.ndim]
    return first if (values == first).all() else values


def is_fixed(shape: Sequence[Any]) -> bool:
    """Whether no size is symbolic, as `jax.export` can leave one."""
    return not any(map(is_symbolic_dim, shape))


class _Either:
    def __init__(self, host: ModuleType, compiled: ModuleType) -> None:
        self._modules = host, compiled

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        host, compiled = (getattr(module, name) for module in self._modules)

        def either(*arguments: Any, **options: Any) -> Any:
            return (host if on_host(*arguments) else compiled)(*arguments, **options)

        self.__dict__[name] = _Either(host, compiled) if isinstance(host, ModuleType) else either
        return self.__dict__[name]


@partial(jax.jit, inline=True)
def _select(condition: Any, a: Any, b: Any) -> Any:
    """`jnp.where`, which would leave a function in the program for each of its signatures."""
    dtype, choices = jnp.result_type(a, b), map(jnp.asarray, (a, b))  # under `disable_jit` numbers arrive as they are
    return lax.select(*jnp.broadcast_arrays(condition, *(x if x.dtype == dtype else x.astype(dtype) for x in choices)))


def _where(condition: Any, a: Any, b: Any) -> Any:
    if not on_host(condition, a, b):
        return _select(condition, a, b)
    # Two Python floats, such as 0 and inf, must not turn float32 arrays into float64.
    return np.where(condition, np.float32(a) if type(a) is type(b) is float else a, b)


xp: Any = _Either(np, jnp)
xp.where = _where
special: Any = _Either(scipy.special, jax.scipy.special)


@contextmanager
def own_rules(*arrays: Any) -> Iterator[None]:
    """The settings that the formulas are written for, whatever the caller's: JAX's default promotions, products
    at full precision, and float64 where the arrays have it. JAX traces derivatives and lowers programs after a
    caller's own context has ended."""
    is_double = any(getattr(x, "dtype", None) == np.float64 for x in arrays)
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),  # a GPU's default keeps three digits of a float32
        jax.enable_x64(True) if is_double else nullcontext(),
        np.errstate(all="ignore"),
        # Step by step, JAX would take the NaN of a branch that is not chosen for a fault.
        jax.debug_nans(False) if jax.config.jax_disable_jit else nullcontext(),  # type: ignore[attr-defined]
    ):
        yield


def held_constant(tree: _Tree) -> _Tree:
    """`lax.stop_gradient`, which known values pass by."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree)


def while_loop(goes_on: Callable[[_Tree], Any], step: Callable[[_Tree], _Tree], state: _Tree) -> _Tree:
    """`lax.while_loop`, or Python's own if the state is NumPy's."""
    if not on_host(state):
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def repeat(count: Any, step: Callable[[Any, _Tree], _Tree], state: _Tree) -> _Tree:
    """`lax.fori_loop` from 0 to a known count, or Python's loop if the state is NumPy's."""
    if not on_host(state):
        return lax.fori_loop(0, count, step, state)
    for i in np.arange(count, dtype=np.int32):
        state = step(i, state)
    return state


def repeat_at_most(most: int, count: Any, step: Callable[[Any, _Tree], _Tree], state: _Tree) -> _Tree:
    """`repeat` in a form that can be differentiated in reverse. Each step is then computed again, and not stored."""
    if on_host(count, state):
        return repeat(np.minimum(count, most), step, state)

    def perhaps(state: _Tree, i: Array) -> tuple[_Tree, None]:
        return lax.cond(i < count, step, lambda _, state: state, i, state), None

    return lax.scan(jax.checkpoint(perhaps, prevent_cse=False), state, np.arange(most, dtype=np.int32))[0]


def only_if(needed: Any, compute: Callable[[], _Tree], otherwise: _Tree) -> _Tree:
    if on_host(needed):
        return compute() if needed else otherwise
    return lax.cond(needed, compute, lambda: otherwise)


@custom_vmap
def _largest_of_all(counts: Array) -> Array:
    return counts.max(initial=0)


@_largest_of_all.def_vmap
def _over_members(_: int, __: Sequence[bool], counts: Array) -> tuple[Array, bool]:
    """One number for all members of a `vmap`, so that a branch on it stays a branch."""
    return _largest_of_all(counts), False


def most_of(counts: Array) -> Array:
    """The largest of some counts or flags, to branch on."""
    counts = counts.astype(np.int32)
    return counts.max(initial=0) if on_host(counts) else _largest_of_all(counts)


def switch(index: Any, branches: Sequence[Callable[[], _Tree]]) -> _Tree:
    return branches[index]() if on_host(index) else lax.switch(index, branches)


def look_up(table: Any, index: Any) -> Any:
    """table[index], for indices that are known to lie in the table."""
    if on_host(table, index):
        return table[index]
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def same_bits(x: Any, dtype: Any) -> Any:
    return x.view(dtype) if on_host(x) else lax.bitcast_convert_type(x, dtype)


def product(a: Any, b: Any) -> Any:
    """a @ b, at full precision on accelerators too."""
    return a @ b if on_host(a, b) else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def total(values: Any) -> Any:
    """The sum over the last axis. NumPy's own sum takes several times as long where that axis is short."""
    return values @ np.ones(values.shape[-1], values.dtype) if on_host(values) and values.ndim > 1 else values.sum(-1)


def column_sums(matrices: Sequence[Any]) -> list[Any]:
    """The sum of each over its first axis, in one pass."""
    if on_host(matrices):
        return [x.sum(0) for x in matrices]
    zeros = [np.zeros((), x.dtype) for x in matrices]
    return list(lax.reduce(list(matrices), zeros, lambda a, b: list(map(lax.add, a, b)), [0]))


def combinations(weights: Any, vectors: Sequence[Any]) -> list[Any]:
    """w @ vectors for each block w of the columns of weights."""
    size = len(vectors)
    if on_host(weights, vectors):
        return list(weights.reshape(len(weights), -1, size).swapaxes(0, 1) @ np.array(vectors))
    shape = len(weights), len(vectors[0])
    columns = [lax.broadcast_in_dim(x, shape, [0]) for x in jnp.unstack(weights, axis=1)]
    vectors = [lax.broadcast_in_dim(x, shape, [1]) for x in vectors]
    return [reduce(lax.add, map(lax.mul, columns[i : i + size], vectors)) for i in range(0, len(columns), size)]


def with_slopes(*rules: Callable[..., Array]) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """`jax.custom_jvp` with one rule for each argument, which NumPy's arrays pass by."""

    def decorate(function: Callable[..., Array]) -> Callable[..., Array]:
        def ruled(rule: Callable[..., Array]) -> Callable[..., Array]:
            return lambda *arrays: own_rules(*arrays)(rule)(*arrays)

        differentiable = jax.custom_jvp(ruled(function))
        differentiable.defjvps(*map(ruled, rules))
        return wraps(function)(lambda *arrays: (function if on_host(*arrays) else differentiable)(*arrays))

    return decorate


def traced_once(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a long formula with many calls: JAX then traces and differentiates it once for each shape."""
    jitted = jax.jit(function)
    return wraps(function)(lambda *arrays: (function if on_host(*arrays) else jitted)(*arrays))
