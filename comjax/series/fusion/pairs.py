"""Write a kernel with several results as StableHLO: a reduction over two copies of each. LLVM sees through it.

These kernels are most of a program's operations, and JAX takes several times as long to trace and lower them.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from comjax.series.fusion.reductions import MOST_FOLDED


def _operation(name: str, result: ir.Type, *operands: ir.Value, **attributes: ir.Attribute) -> ir.Value:
    return ir.Operation.create(f"stablehlo.{name}", [result], operands, attributes).result


def _element(x: ir.Value) -> ir.Type:
    return ir.RankedTensorType(x.type).element_type


def _filled(result: ir.RankedTensorType, number: Any) -> ir.Value:
    element = result.element_type
    value = (
        ir.FloatAttr.get(element, number) if isinstance(element, ir.FloatType) else ir.IntegerAttr.get(element, number)
    )
    return _operation("constant", result, value=ir.DenseElementsAttr.get_splat(result, value))


def _either_bits(a: ir.Value, b: ir.Value) -> ir.Value:
    """A maximum would be shorter, but slows the small loops that XLA compiles as one function."""
    if not isinstance(_element(a), ir.FloatType):
        return _operation("or", a.type, a, b)
    bits = ir.RankedTensorType.get([], ir.IntegerType.get_signless(ir.FloatType(_element(a)).width))
    either = _operation("or", bits, *(_operation("bitcast_convert", bits, x) for x in (a, b)))
    return _operation("bitcast_convert", a.type, either)


class Pairs:
    """Operations on arrays of one shape, with a last axis on which each number stands twice. None is written twice."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = (*shape, 2)
        self._types: dict[np.dtype, ir.RankedTensorType] = {}
        self._values: dict[tuple[Any, ...], ir.Value] = {}

    def _type(self, dtype: Any) -> ir.RankedTensorType:
        if dtype not in self._types:
            self._types[dtype] = ir.RankedTensorType.get(self.shape, mlir.dtype_to_ir_type(np.dtype(dtype)))
        return self._types[dtype]

    def apply(self, name: str, dtype: Any, *operands: ir.Value, **attributes: ir.Attribute) -> ir.Value:
        if (key := (name, dtype, *operands, *attributes.values())) not in self._values:
            self._values[key] = _operation(name, self._type(dtype), *operands, **attributes)
        return self._values[key]

    def compare(self, direction: str, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.apply("compare", bool, a, b, comparison_direction=stablehlo.ComparisonDirectionAttr.get(direction))

    def constant(self, x: np.ndarray) -> ir.Value:
        if (key := (x.dtype, x.tobytes())) not in self._values:
            self._values[key] = _filled(self._type(x.dtype), x.item())
        return self._values[key]

    def twice(self, x: ir.Value, aval: Any) -> ir.Value:
        """x, broadcast to the shape."""
        axes = mlir.dense_int_array(range(len(self.shape) - 1 - aval.ndim, len(self.shape) - 1))
        return self.apply("broadcast_in_dim", aval.dtype, x, broadcast_dimensions=axes)

    def always(self, x: ir.Value, dtype: np.dtype) -> ir.Value:
        """True, in a way that seems to depend on the floats x and on the copy."""
        integer = np.dtype(f"int{8 * dtype.itemsize}")
        copy = self.apply("iota", integer, iota_dimension=mlir.i64_attr(len(self.shape) - 1))
        bit = self.apply("and", integer, self.apply("bitcast_convert", integer, x), copy)
        return self.compare("LT", bit, self.constant(np.array(2, integer)))

    def joined(self, pairs: Sequence[ir.Value]) -> list[ir.Value]:
        """Undo `twice`. XLA refuses floats of two widths here."""
        *shape, _ = self.shape
        scalars = [ir.RankedTensorType.get([], _element(x)) for x in pairs]
        starts = [_filled(scalar, 0) for scalar in scalars]
        if math.prod(self.shape) > MOST_FOLDED:
            starts[0] = _operation("optimization_barrier", scalars[0], starts[0])
        results = [ir.RankedTensorType.get(shape, _element(x)) for x in pairs]
        reduction = stablehlo.ReduceOp(results, pairs, starts, mlir.dense_int_array([len(shape)]))
        step = reduction.regions[0].blocks.append(*scalars, *scalars)
        with ir.InsertionPoint(step):
            left, right = step.arguments[: len(pairs)], step.arguments[len(pairs) :]
            stablehlo.return_(list(map(_either_bits, left, right)))
        return list(reduction.results)
