"""Marks on arrays, loops and products, which keep XLA from cutting them into more kernels or threads."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir

from comjax.series.arrays import is_fixed, on_host, product, while_loop
from comjax.series.fusion.pairs import Pairs

_Tree = TypeVar("_Tree")
_once_p = Primitive("comjax_computed_once")
_once_p.multiple_results = True


def computed_once(tree: _Tree) -> _Tree:
    """The arrays of the tree, those of each shape computed by one kernel. Known arrays pass by."""
    traced = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)]
    if not traced:
        return tree
    results = iter(_once_p.bind(*traced))
    return jax.tree.map(lambda x: next(results) if isinstance(x, jax.core.Tracer) else x, tree)


def short_loop(goes_on: Callable[[_Tree], Any], step: Callable[[_Tree], _Tree], state: _Tree) -> _Tree:
    """`while_loop` for a step or a few, of whose state the last array changes and is used.

    XLA would move out of it all that follows from the constant arrays, as a kernel apiece. It would also carry each
    constant through the loops around this one, and go over the whole program many times to take them out again.
    """
    leaves, layout = jax.tree.flatten(while_loop(goes_on, step, state))
    if not on_host(leaves):
        leaves[-1] = set_xla_metadata(leaves[-1], _xla_disable_loop_instr_hoisting=True)
    return jax.tree.unflatten(layout, leaves)


def product_of_short(a: Any, b: Any) -> Any:
    """a @ b for a known a, where b takes less time to compute than XLA needs to wake a second thread for it.

    It keeps a kernel on one thread if that fills in a part of a larger array.
    """
    room, start = lax.optimization_barrier((jnp.zeros_like(b, shape=(len(b) + 1, b.shape[1])), np.int32(0)))
    b = lax.dynamic_update_slice_in_dim(room, b, start, 0, allow_negative_indices=False)
    return product(np.pad(a, ((0, 0), (0, 1))), b)


def _by_shape(context: Any, *arrays: ir.Value) -> list[ir.Value]:
    """An optimisation barrier would give each array its own kernel, or be removed."""
    results, avals = list(arrays), context.avals_in
    has_double = any(x.dtype == np.float64 for x in avals)
    kinds = [(x.shape, has_double and x.dtype == np.float32) for x in avals]
    for shape, is_apart in dict.fromkeys(kind for kind in kinds if is_fixed(kind[0])):
        pairs, places = Pairs(shape), [i for i, kind in enumerate(kinds) if kind == (shape, is_apart)]
        for i, x in zip(places, pairs.joined([pairs.twice(arrays[i], avals[i]) for i in places]), strict=True):
            results[i] = x
    return results


_once_p.def_impl(lambda *arrays: list(arrays))
_once_p.def_abstract_eval(lambda *avals: list(avals))
ad.primitive_jvps[_once_p] = lambda arrays, tangents: (_once_p.bind(*arrays), list(tangents))
batching.primitive_batchers[_once_p] = lambda arrays, axes: (_once_p.bind(*arrays), axes)
mlir.register_lowering(_once_p, lambda _, *operands: operands)
mlir.register_lowering(_once_p, _by_shape, platform="cpu")
