"""Values of a JAX function in float64, within a program that is in float32.

JAX batches and lowers a program after our own context has ended, and some of its rules then mix the two types. So the
function is one primitive, whose rules enter that context again. It has no derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir

from comjax.arrays.either import own_rules

_DOUBLE = np.zeros(0)
_doubled = core.Primitive("in_double")


def _bound(function: Callable[..., Array], arrays: Sequence[Array]) -> Array:
    with own_rules(_DOUBLE):
        program = jax.make_jaxpr(function)(*arrays)
    return _doubled.bind(*arrays, program=program)


def _evaluated(*arrays: Array, program: Any) -> Array:
    with own_rules(_DOUBLE):
        return core.jaxpr_as_fun(program)(*arrays)[0]


def _lowered(context: Any, *values: Any, program: Any) -> Any:
    with own_rules(_DOUBLE):
        return mlir.lower_fun(core.jaxpr_as_fun(program), multiple_results=True)(context, *values)


def _batched(_: Any, arrays: Sequence[Array], axes: Sequence[int | None], program: Any) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return _doubled.bind(*arrays, program=program), None
    return _bound(jax.vmap(lambda *x: _evaluated(*x, program=program), tuple(axes)), arrays), 0


_doubled.def_impl(_evaluated)
_doubled.def_abstract_eval(lambda *_, program: program.out_avals[0])
mlir.register_lowering(_doubled, _lowered)
batching.fancy_primitive_batchers[_doubled] = _batched


def in_double(function: Callable[..., Array], first: Array, *others: Array) -> Array:
    """The function of these arrays, in the type of the first. It must close over nothing that is traced."""

    def widened(*arrays: Array) -> Array:
        wide = (x.astype(np.float64) if jnp.issubdtype(x.dtype, np.floating) else x for x in arrays)
        return function(*wide).astype(first.dtype)

    with own_rules(first):
        return widened(first, *others) if first.dtype == np.float64 else _bound(widened, (first, *others))
