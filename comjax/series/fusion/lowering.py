"""Lower a formula for scalars to one kernel on a CPU.

Keep the formula out of the reduction's own step: XLA sets up a buffer for each operation there, on every call.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Literal, Primitive
from jax.extend.mlir import ir

from comjax.series.fusion.pairs import Pairs
from comjax.series.fusion.rules import lower_plainly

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

    def _step(self, step: Any, operands: list[ir.Value]) -> ir.Value:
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

        steps: Sequence[Any] = formula.jaxpr.eqns
        for step in steps:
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


def in_one_kernel(context: Any, like: ir.Value, *arrays: ir.Value, formula: ClosedJaxpr) -> list[ir.Value]:
    kernel = _Kernel(context, arrays)
    return kernel.pairs.joined(kernel.evaluate(formula, kernel.arguments))
