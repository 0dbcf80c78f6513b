"""A user's function as a term, and as a static argument of a compiled program."""

import hashlib
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from comjax.arrays.dispatch import Compiled, is_known
from comjax.arrays.doubled import in_double
from comjax.arrays.either import held_constant, own_rules
from comjax.sums.general.windows import highest

_FAINT = 12.0  # below the largest log term


def guarded(function: Callable[[Array, Any], Array], counts: Array, parameters: Any) -> Array:
    """The log terms of a function that we did not write, with two guards.

    Its values are computed in float64, since k log(rate) - log k! has few digits in float32. And it is not
    differentiated where its term is 0, since that slope is NaN; the largest term along the first axis stands in, with
    no weight.
    """
    leaves, layout = jax.tree.flatten(parameters)
    leaves = [jnp.asarray(x, counts.dtype if isinstance(x, float) else None) for x in leaves]

    def of_leaves(counts: Array, leaves: Sequence[Array]) -> Array:
        return function(counts, jax.tree.unflatten(layout, leaves))

    @jax.custom_jvp
    def logs(counts: Array, *leaves: Array) -> Array:
        return in_double(lambda counts, *leaves: of_leaves(counts, leaves), counts, *leaves)

    def with_tangent(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        value, (counts, *leaves) = logs(*primals), primals
        moving = {
            i: x for i, x in enumerate(tangents[1:]) if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0
        }
        with own_rules(value):
            known = held_constant(value)
            is_dead = known == -np.inf
            if known.ndim:
                top, peak = highest(counts, known)
                if value.dtype != np.float64:  # where the slopes are taken, it underflows sooner
                    is_dead |= ~(of_leaves(*held_constant((counts, leaves))) > -np.inf) & (known < top - _FAINT)
                counts = jnp.where(is_dead, peak, counts)

            def of_moving(moved: dict[int, Array]) -> Array:
                return of_leaves(held_constant(counts), [moved.get(i, x) for i, x in enumerate(leaves)])

            return value, jnp.where(is_dead, 0, jax.jvp(of_moving, [{i: leaves[i] for i in moving}], [moving])[1])

    logs.defjvp(with_tangent, symbolic_zeros=True)
    return logs(jnp.asarray(counts), *leaves)


@jax.tree_util.register_static
@dataclass(frozen=True)
class UserFunction(Compiled):
    """JAX would keep a program for as long as the function is the same object, even if a variable that it reads has
    changed. So the `digest` of what it computes is compared too."""

    function: Callable[..., Any]
    digest: bytes
    takes_rows: bool = False  # whether it gets a count for each row at once, and its parameters whole

    def __call__(self, counts: Array, *parameters: Any) -> Array:
        return guarded(self._mapped, counts, parameters)

    def _mapped(self, counts: Array, parameters: Any) -> Array:
        """No sum in the function can reach from one of our nodes to another."""

        def logs(count: Array, *parameters: Any) -> Array:
            return jnp.broadcast_to(jnp.asarray(self.function(count, *parameters)).astype(count.dtype), count.shape)

        if self.takes_rows:
            return jax.vmap(lambda count: logs(count, *parameters))(jnp.asarray(counts))
        return jnp.vectorize(logs)(counts, *parameters)

    @classmethod
    def of(cls, function: Callable[..., Any], trace: Any, takes_rows: bool) -> Self:
        digest = hashlib.blake2b(str(trace).encode())
        for constant in trace.consts:
            digest.update(np.asarray(constant).tobytes() if is_known(constant) else str(id(constant)).encode())
        return cls(function, digest.digest(), takes_rows)


def _cause(error: Exception) -> str:
    frames = (
        x for x in traceback.extract_tb(error.__traceback__)[::-1] if not {"jax", "numpy"} & set(Path(x.filename).parts)
    )
    place = next((f" at `{x.line}` in {Path(x.filename).name}" for x in frames if x.line), "")
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return (
            f"gave a traced number to NumPy or SciPy{place}. Write it with jax.numpy and jax.scipy. numpyro's log_prob "
            "does this itself for a count that is a NumPy array or a plain number, so pass such data as a parameter"
        )
    return f"needs the value of a traced number{place}. Write it with jax.numpy, and with jnp.where in place of an if"


def trace_of(function: Callable[..., Any], name: str, counts: Any, parameters: Sequence[Any]) -> Any:
    """The function's jaxpr, for counts and parameters like these."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of a count and the parameters; got {type(function).__name__}.")
    try:
        trace = jax.make_jaxpr(lambda *arguments: function(*arguments))(counts, *parameters)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(f"{name} {_cause(error)}.") from error
    if len(trace.out_avals) != 1 or trace.out_avals[0].dtype.kind == "c":
        raise TypeError(f"{name} must return one array of real logs.")
    return trace


def adds_up_rows(trace: Any) -> bool:
    """Whether the function sums what depends on its counts to fewer numbers than it has counts."""
    counts = trace.jaxpr.invars[0]
    reached = {id(counts)}
    for step in trace.jaxpr.eqns:
        if not reached.isdisjoint(map(id, step.invars)):
            reached.update(map(id, step.outvars))
            if step.primitive.name == "reduce_sum" and step.outvars[0].aval.size < counts.aval.size:
                return True
    return False


def with_closure_as_parameters(
    function: Callable[..., Any], name: str, counts: np.ndarray, parameters: Sequence[Any], takes_rows: bool = False
) -> tuple[UserFunction, list[Array]]:
    """For counts and parameters like these. The traced arrays that the function closes over become further ones."""
    trace = trace_of(function, name, counts, parameters)
    if not takes_rows and (trace.out_avals[0].shape or any(x.shape for x in trace.consts if not is_known(x))):
        raise TypeError(f"{name} closes over an array that is traced or that differs by row. Pass it as a parameter.")
    if is_known(*trace.consts):
        return UserFunction.of(function, trace, takes_rows), []
    with own_rules(np.zeros(0)):
        wide = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, np.float64), [counts, *parameters])
        traces = {np.dtype(np.float64): trace_of(function, name, wide[0], wide[1:]), counts.dtype: trace}
    traced = list({id(x): x for own in traces.values() for x in own.consts if not is_known(x)}.values())
    places, given = {id(x): i for i, x in enumerate(traced)}, 1 + len(parameters)
    programs = {
        dtype: (own.jaxpr, [(places.get(id(x)), x if is_known(x) else None) for x in own.consts])
        for dtype, own in traces.items()
    }

    def opened(*arguments: Any) -> Array:
        jaxpr, constants = programs[arguments[0].dtype]
        values = [x if i is None else arguments[given + i] for i, x in constants] + jax.tree.leaves(arguments[:given])
        values = [jnp.asarray(x, v.aval.dtype) for x, v in zip(values, [*jaxpr.constvars, *jaxpr.invars], strict=True)]
        return jax.core.eval_jaxpr(jaxpr, values[: len(constants)], *values[len(constants) :])[0]

    return UserFunction(opened, b"", takes_rows), traced
