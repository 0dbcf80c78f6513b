"""All the results of a formula from one kernel, its quotients and roots included."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh

from comjax.series.arrays import is_fixed, on_host, own_rules
from comjax.series.fusion.lowering import in_one_kernel
from comjax.series.fusion.rules import batch_in_front, lower_plainly, zeros_over

_Function = TypeVar("_Function", bound=Callable[..., Any])

_in_formula = ContextVar("in_formula", default=False)
_formula_p = Primitive("comjax_formula")
_formula_p.multiple_results = True


@lru_cache(maxsize=1024)
def _trace(function: Callable[..., Any], layout: Any, leaves: tuple[Any, ...]) -> tuple[ClosedJaxpr, Any]:
    """The function on scalars, and the tree of its results. Among the leaves, a dtype stands for an array."""

    def of_arrays(*arrays: Array) -> Any:
        rest = iter(arrays)
        return function(*layout.unflatten([next(rest) if isinstance(x, np.dtype) else x for x in leaves]))

    scalars, token = [jax.ShapeDtypeStruct((), x) for x in leaves if isinstance(x, np.dtype)], _in_formula.set(True)
    is_wide = any(x.dtype.itemsize == 8 for x in scalars)
    try:  # the trace is kept, so none of the caller's settings may enter it
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())), jax.enable_x64(is_wide), own_rules():
            formula, results = jax.make_jaxpr(of_arrays, return_shape=True)(*scalars)
    finally:
        _in_formula.reset(token)
    return formula, jax.tree.structure(results)


def one_kernel(function: _Function) -> _Function:
    """For a formula that works number by number, on floats of one width. It is traced once for all shapes.

    Each of its results takes the shape of all its arrays together. In a loop, the last of its largest arrays must be
    one that changes, or XLA moves a part of the formula out of the loop.
    """

    @wraps(function)
    def call(*trees: Any) -> Any:
        if on_host(trees) or _in_formula.get():
            return function(*trees)
        leaves, layout = jax.tree.flatten(trees)
        arrays = {i: x for i, x in enumerate(leaves) if isinstance(x, Array | np.ndarray | np.generic)}
        static = tuple(jax.typeof(x).dtype if i in arrays else x for i, x in enumerate(leaves))
        formula, results = _trace(function, layout, static)
        return results.unflatten(_bind(formula, list(arrays.values())))

    return cast(_Function, call)


def _bind(formula: ClosedJaxpr, arrays: Sequence[Any]) -> list[Array]:
    """The first operand only has the shape, the sharding and the varying axes of the results."""
    return _formula_p.bind(zeros_over(arrays, bool), *arrays, formula=formula)


def _plainly(like: Array, *arrays: Array, formula: ClosedJaxpr) -> list[Array]:
    return list(jnp.vectorize(lambda *x: tuple(jaxpr_as_fun(formula)(*x)))(*arrays))


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], *, formula: ClosedJaxpr) -> tuple[list[Array], list[Any]]:
    moving = [i for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)]
    if not moving:
        results = _formula_p.bind(*operands, formula=formula)
        return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]

    def of_moving(moved: dict[int, Array]) -> list[Array]:
        return _plainly(*(moved.get(i, x) for i, x in enumerate(operands)), formula=formula)

    return jax.jvp(of_moving, [{i: operands[i] for i in moving}], [{i: tangents[i] for i in moving}])


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, formula: ClosedJaxpr
) -> tuple[list[Array], list[int]]:
    results = _bind(formula, batch_in_front(operands, axes)[1:])
    return results, [0] * len(results)


def _lower_for_cpu(context: Any, *operands: Any, formula: ClosedJaxpr) -> Any:
    lower = in_one_kernel if is_fixed(context.avals_in[0].shape) else partial(lower_plainly, _plainly)
    return lower(context, *operands, formula=formula)


_formula_p.def_impl(_plainly)
_formula_p.def_abstract_eval(lambda like, *_, formula: [like.update(dtype=x.dtype) for x in formula.out_avals])
ad.primitive_jvps[_formula_p] = _jvp
batching.primitive_batchers[_formula_p] = _batch
mlir.register_lowering(_formula_p, partial(lower_plainly, _plainly))
mlir.register_lowering(_formula_p, _lower_for_cpu, platform="cpu")
