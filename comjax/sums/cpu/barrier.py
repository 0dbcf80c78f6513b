"""A mark outside the sums, which changes no value: these arrays are computed once, by one kernel."""

from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from comjax.sums import cpu
from comjax.sums.cpu.kernels import together
from comjax.sums.schedule.lowering import lower_plainly

_Tree = TypeVar("_Tree")
_once_p = Primitive("comjax_computed_once")
_once_p.multiple_results = True


def computed_once(tree: _Tree) -> _Tree:
    """Known arrays pass by."""
    traced = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)]
    if not traced:
        return tree
    results = iter(_once_p.bind(*traced))
    return jax.tree.map(lambda x: next(results) if isinstance(x, jax.core.Tracer) else x, tree)


def _lower_for_cpu(context: Any, *operands: Any) -> Any:
    return cpu.tuned_or(lambda: operands, lambda: lower_plainly(together, context, *operands))


_once_p.def_impl(lambda *arrays: list(arrays))
_once_p.def_abstract_eval(lambda *avals: list(avals))
ad.primitive_jvps[_once_p] = lambda arrays, tangents: (_once_p.bind(*arrays), list(tangents))
batching.fancy_primitive_batchers[_once_p] = lambda _, arrays, axes: (_once_p.bind(*arrays), axes)
mlir.register_lowering(_once_p, lambda _, *operands: operands)
mlir.register_lowering(_once_p, _lower_for_cpu, platform="cpu")
