"""The sums as one JAX primitive, so that no transformation ever sees their loops.

Derivatives come from the JVP rule to any order, also on a `scan` carry, where a `custom_jvp` loses its rule
after the first. `vmap` folds its axis into the rows. The loops are traced only when a program is lowered,
which is when the platform and the number of devices are known.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from comjax.arrays.either import is_fixed, on_host, own_rules
from comjax.arrays.elementary import epsilon, near_zero, reciprocal
from comjax.sums import cpu
from comjax.sums.frame import monomial, pivot_of, retilt, statistics
from comjax.sums.request import ONE, UU, UV, Request, Rows, Sums, U, V, ordered, times
from comjax.sums.schedule.groups import evaluate
from comjax.sums.schedule.lowering import lower_plainly
from comjax.sums.schedule.settings import HOST, PORTABLE, Settings

_FEW_ROWS = 32  # are not worth spreading over devices
_sums_p = Primitive("comjax_sums")
_sums_p.multiple_results = True


def summarise(request: Request, rows: Rows) -> Sums:
    """Sum the series of each row. All arrays have one dtype, and they broadcast."""
    if on_host(rows):
        rows = jax.tree.map(np.asarray, rows)
        return evaluate(request, rows._replace(location=np.broadcast_arrays(*jax.tree.leaves(rows))[0]), HOST)
    # The location takes the shape, the sharding and the varying axes of all the arrays together.
    with own_rules(*rows):
        location = sum((jnp.zeros_like(x) for x in jax.tree.leaves(rows[1:])), jnp.asarray(rows.location))
    operands, tree = jax.tree.flatten(rows._replace(location=location))
    anchor, tilt, log_total, *moments = _sums_p.bind(*operands, request=request, tree=tree)
    return Sums(anchor, tilt, log_total, dict(zip(request.powers, moments, strict=True)))


@partial(jax.jit, static_argnames=("request", "tree"))
def _eager(*operands: Array, request: Request, tree: Any) -> list[Array]:
    return _sums_p.bind(*operands, request=request, tree=tree)


def _abstract(location: ShapedArray, *_: ShapedArray, request: Request, tree: Any) -> list[ShapedArray]:
    return [location.update(weak_type=False)] * (3 + len(request.powers))


def _sums_jvp(request: Request, rows: Rows, d_location: Array, d_shape: Array) -> tuple[Sums, Sums]:
    """The sums and their tangents: each is a moment of one order more, from the same pass. The anchor is constant."""
    needed = [*request.powers, *(times(power, step) for power in (ONE, *request.powers) for step in (U, V))]
    sums = summarise(replace(request, powers=ordered(needed + [UU, UV] * request.by_mean)), rows)
    # An infinite sum gets slope 0: inf * 0 would turn a row that is masked out into NaN for all rows.
    moment = {power: jnp.where(sums.log_total == np.inf, 0.0, value) for power, value in sums.moments.items()}
    # At a location of 0 all the moments are 0 and the slope of the log location is infinite, though their product is
    # finite. So both are taken at a tiny location, where only the term after the lowest count adds to the moments.
    lowest = jnp.zeros((), d_shape.dtype) if rows.low is None else rows.low
    at = statistics(request.kind, lowest, lowest + 1, jnp.ones_like(lowest))
    next_term: Any = near_zero(lowest)
    if rows.low is not None:
        next_term *= jnp.exp(-rows.shape * (at.v + jnp.log(pivot_of(lowest))) - at.s)
    moment = {p: jnp.where(sums.tilt == -np.inf, monomial(next_term, at, p), x) for p, x in moment.items()}

    if request.by_mean:  # implicitly, from d mean = Var(u) d tilt - Cov(u, v) d shape
        # A narrow law's variance can underflow. The least one leaves room to multiply its inverse by a count.
        least = float(jnp.finfo(d_shape.dtype).tiny) * jnp.where(sums.anchor == 0, 1.0, 1 / epsilon(d_shape))
        inverse = reciprocal(jnp.maximum(moment[UU] - moment[U] ** 2, least))
        d_tilt = d_location * inverse + d_shape * ((moment[UV] - moment[U] * moment[V]) * inverse)
    else:
        d_tilt = retilt(d_location, d_shape, rows.pivot, sums.anchor)

    d_moments = {
        p: (moment[times(p, U)] - moment[p] * moment[U]) * d_tilt
        - (moment[times(p, V)] - moment[p] * moment[V]) * d_shape
        for p in request.powers
    }
    value = sums._replace(moments={power: sums.moments[power] for power in request.powers})
    return value, Sums(jnp.zeros_like(d_tilt), d_tilt, moment[U] * d_tilt - moment[V] * d_shape, d_moments)


def _jvp(operands: list[Array], tangents: list[Any], *, request: Request, tree: Any) -> tuple[list[Array], list[Any]]:
    d_location, d_shape = (ad.instantiate_zeros(tangent) for tangent in tangents[:2])
    with own_rules(*operands):
        value, tangent = _sums_jvp(request, tree.unflatten(map(jnp.asarray, operands)), d_location, d_shape)
    return jax.tree.leaves(value), [ad.Zero(jax.typeof(value.anchor).to_tangent_aval()), *jax.tree.leaves(tangent)[1:]]


def _batch(
    _: Any, operands: list[Array], axes: list[int | None], *, request: Request, tree: Any
) -> tuple[list[Array], list[int | None]]:
    """The axis of a `vmap` becomes one more over which the operands broadcast. JAX also calls this if none has it."""
    rank = operands[0].ndim - (axes[0] is not None)
    operands = [
        jnp.asarray(x) if axis is None else jnp.expand_dims(jnp.moveaxis(x, axis, 0), range(1, 2 + rank - x.ndim))
        for x, axis in zip(operands, axes, strict=True)
    ]
    with own_rules(*operands):
        results = jax.tree.leaves(summarise(request, tree.unflatten(operands)))
    return results, [None if all(axis is None for axis in axes) else 0] * len(results)


def _on_devices(local: Callable[[Rows], Sums], rows: Rows, devices: int) -> Sums:
    """Give each device its own rows. Left to the compiler, the loops over chunks would gather them all."""
    full = rows.location.shape
    divisible = [axis for axis, size in enumerate(full) if size % devices == 0]
    if devices == 1 or not is_fixed(full) or rows.location.size <= _FEW_ROWS or not divisible:
        return local(rows)
    split = PartitionSpec(*[None] * max(divisible, key=lambda axis: full[axis]), "rows")
    rows = jax.tree.map(lambda x: jnp.expand_dims(x, range(len(full) - x.ndim)), rows)
    specs = jax.tree.map(lambda x: PartitionSpec() if x.shape[len(split) - 1] == 1 else split, rows)
    mesh = AbstractMesh((devices,), ("rows",), axis_types=(AxisType.Auto,))
    return jax.shard_map(local, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)(rows)


def _compute(*leaves: Array, request: Request, tree: Any, devices: int, settings: Settings) -> list[Array]:
    return jax.tree.leaves(_on_devices(partial(evaluate, request, settings=settings), tree.unflatten(leaves), devices))


def _lower(context: Any, *operands: Any, settings: Settings = PORTABLE, **params: Any) -> Any:
    devices = getattr(context.module_context.axis_context, "num_devices", 1)  # absent inside a shard_map
    return lower_plainly(_compute, context, *operands, devices=devices, settings=settings, **params)


def _lower_for_cpu(context: Any, *operands: Any, **params: Any) -> Any:
    lower = partial(_lower, context, *operands, **params)
    return cpu.tuned_or(lower, partial(lower, settings=cpu.settings_for(context.avals_in[0].size)))


def _implementation(*operands: Array, request: Request, tree: Any) -> list[Array]:
    with jax.disable_jit(False):
        return _eager(*operands, request=request, tree=tree)


_sums_p.def_impl(_implementation)
_sums_p.def_abstract_eval(_abstract)
ad.primitive_jvps[_sums_p] = _jvp
batching.fancy_primitive_batchers[_sums_p] = _batch
mlir.register_lowering(_sums_p, _lower)
mlir.register_lowering(_sums_p, _lower_for_cpu, platform="cpu")
