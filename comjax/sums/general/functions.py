"""A user's function as a static argument of a compiled program."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from comjax.arrays.dispatch import Compiled, is_known


@jax.tree_util.register_static
@dataclass(frozen=True)
class UserFunction(Compiled):
    """JAX would keep a program for as long as the function is the same object, even if a variable that it reads has
    changed. So the `digest` of what it computes is compared too."""

    function: Callable[..., Any]
    digest: bytes

    def __call__(self, counts: Array, *parameters: Any) -> Array:
        logs = jnp.asarray(self.function(counts, *parameters)).astype(counts.dtype)
        return jnp.broadcast_to(logs, jnp.broadcast_shapes(logs.shape, counts.shape))

    @classmethod
    def of(cls, function: Callable[..., Any], trace: Any) -> Self:
        digest = hashlib.blake2b(str(trace).encode())
        for constant in trace.consts:
            digest.update(np.asarray(constant).tobytes() if is_known(constant) else str(id(constant)).encode())
        return cls(function, digest.digest())


def trace_of(function: Callable[..., Any], name: str, dtype: Any, parameters: Sequence[Any]) -> Any:
    """The function's jaxpr, at one count. Its result has the shape of the rows that the function itself brings."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of a count and the parameters; got {type(function).__name__}.")
    try:
        trace = jax.make_jaxpr(lambda *arguments: function(*arguments))(np.zeros((), dtype), *parameters)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} must be written with jax.numpy and jax.scipy, and with jnp.where in place of an if."
        ) from error
    if len(trace.out_avals) != 1 or trace.out_avals[0].dtype.kind == "c":
        raise TypeError(f"{name} must return one array of real logs.")
    return trace


def with_closure_as_parameters(
    function: Callable[..., Any], name: str, dtype: Any, count: int
) -> tuple[UserFunction, list[Array]]:
    """For a function of a count and `count` parameters. The traced numbers that it closes over become further ones."""
    trace = trace_of(function, name, dtype, [np.zeros((), dtype)] * count)
    traced = [x for x in trace.consts if not is_known(x)]
    if trace.out_avals[0].shape or any(x.shape for x in traced):
        raise TypeError(f"{name} closes over an array that is traced or that differs by row. Pass it as a parameter.")
    if not traced:
        return UserFunction.of(function, trace), []
    jaxpr, known = trace.jaxpr, [x if is_known(x) else None for x in trace.consts]

    def opened(*arguments: Array) -> Array:
        extra = iter(arguments[1 + count :])
        constants = [
            next(extra).astype(v.aval.dtype) if x is None else x for x, v in zip(known, jaxpr.constvars, strict=True)
        ]
        return jax.core.eval_jaxpr(jaxpr, constants, *(x.astype(dtype) for x in arguments[: 1 + count]))[0]

    return UserFunction(jnp.vectorize(opened), b""), traced
