"""All the results of a formula from one kernel, its quotients and roots included.

Keep the formula out of the reduction's own step: XLA sets up a buffer for each operation there, on every call.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh

from comjax.series.arrays import on_host, own_rules
from comjax.series.fusion.pairs import Pairs
from comjax.series.fusion.rules import batch_in_front, lower_plainly, zeros_over

_Function = TypeVar("_Function", bound=Callable[..., Any])
_COSTLY = lax.div_p, lax.sqrt_p, lax.exp_p  # XLA stores these if they are used twice
_RESHAPES = lax.broadcast_in_dim_p, lax.reshape_p, lax.squeeze_p
_COMPARISONS = lax.eq_p, lax.ne_p, lax.lt_p, lax.le_p, lax.gt_p, lax.ge_p
# The usual steps, by their names in StableHLO. JAX lowers any other.
_OPERATIONS = {
    lax.sub_p: "subtract",
    lax.mul_p: "multiply",
    lax.div_p: "divide",
    lax.max_p: "maximum",
    lax.min_p: "minimum",
    lax.neg_p: "negate",
    lax.convert_element_type_p: "convert",
    lax.bitcast_convert_type_p: "bitcast_convert",
    **{x: x.name for x in (lax.add_p, lax.abs_p, lax.sqrt_p, lax.floor_p, lax.ceil_p, lax.is_finite_p)},
    **{x: x.name for x in (lax.and_p, lax.or_p, lax.not_p, lax.shift_left_p, lax.shift_right_arithmetic_p)},
}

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


class _Kernel:
    """Applies a formula for scalars to pairs. It takes them from the start, since XLA stores a costly result before
    it copies one."""

    def __init__(self, context: Any, arrays: Sequence[ir.Value]) -> None:
        like, *avals = context.avals_in
        self._context, self.pairs = context, Pairs(like.shape)
        copies = list(map(self.pairs.twice, arrays, avals))
        floats = [i for i, x in enumerate(avals) if jnp.issubdtype(x.dtype, np.floating)]
        varying = max(reversed(floats), key=lambda i: avals[i].size)
        self._always = self.pairs.always(copies[varying], avals[varying].dtype)
        self.arguments = [self._guarded(x, aval.dtype) for x, aval in zip(copies, avals, strict=True)]

    def _guarded(self, x: ir.Value, dtype: np.dtype) -> ir.Value:
        """x, through a choice that XLA cannot undo and LLVM can, and which is the one use of x."""
        return self.pairs.apply("select", dtype, self._always, x, self.pairs.constant(np.zeros((), dtype)))

    def _step(self, step: JaxprEqn, operands: list[ir.Value]) -> ir.Value:
        primitive, pairs, dtype = step.primitive, self.pairs, step.outvars[0].aval.dtype
        if primitive in _RESHAPES or (primitive is lax.convert_element_type_p and step.invars[0].aval.dtype == dtype):
            return operands[0]
        if primitive in _OPERATIONS:
            return pairs.apply(_OPERATIONS[primitive], dtype, *operands)
        if primitive in _COMPARISONS:
            return pairs.compare(primitive.name.upper(), *operands)
        if primitive is lax.select_n_p and step.invars[0].aval.dtype == bool:
            return pairs.apply("select", dtype, operands[0], operands[2], operands[1])
        *taken, given = (ShapedArray(pairs.shape, x.aval.dtype) for x in (*step.invars, *step.outvars))
        context = self._context.replace(avals_in=taken, avals_out=[given])
        return lower_plainly(_bound, context, *operands, primitive=primitive, **step.params)[0]

    def evaluate(self, formula: ClosedJaxpr, arrays: Sequence[ir.Value]) -> list[ir.Value]:
        values = dict(zip([*formula.jaxpr.constvars, *formula.jaxpr.invars], [*formula.consts, *arrays], strict=True))

        def read(atom: Any) -> ir.Value:
            x = atom.val if isinstance(atom, Literal) else values[atom]
            return x if isinstance(x, ir.Value) else self.pairs.constant(np.asarray(x, atom.aval.dtype))

        for step in formula.jaxpr.eqns:
            operands = list(map(read, step.invars))
            if (inner := step.params.get("jaxpr", step.params.get("call_jaxpr"))) is not None:
                results = self.evaluate(inner, operands)
            else:
                result = self._step(step, operands)
                results = [self._guarded(result, step.outvars[0].aval.dtype) if step.primitive in _COSTLY else result]
            values.update(zip(step.outvars, results, strict=True))
        return list(map(read, formula.jaxpr.outvars))


def _bound(*arrays: Array, primitive: Primitive, **params: Any) -> list[Array]:
    return [primitive.bind(*arrays, **params)]


def _plainly(like: Array, *arrays: Array, formula: ClosedJaxpr) -> list[Array]:
    return list(jnp.vectorize(lambda *x: tuple(jaxpr_as_fun(formula)(*x)))(*arrays))


def _in_one_kernel(context: Any, like: ir.Value, *arrays: ir.Value, formula: ClosedJaxpr) -> list[ir.Value]:
    kernel = _Kernel(context, arrays)
    return kernel.pairs.joined(kernel.evaluate(formula, kernel.arguments))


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


_formula_p.def_impl(_plainly)
_formula_p.def_abstract_eval(lambda like, *_, formula: [like.update(dtype=x.dtype) for x in formula.out_avals])
ad.primitive_jvps[_formula_p] = _jvp
batching.primitive_batchers[_formula_p] = _batch
mlir.register_lowering(_formula_p, partial(lower_plainly, _plainly))
mlir.register_lowering(_formula_p, _in_one_kernel, platform="cpu")
