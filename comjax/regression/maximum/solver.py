"""Newton's method and optax on a scaled design."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from comjax.estimation.descent import descend
from comjax.estimation.likelihood.row_derivatives import loss_at
from comjax.estimation.likelihood.structure import Data, Structure, log_likelihood
from comjax.estimation.newton import Point, newton
from comjax.series.arrays import Array, on_host, xp
from comjax.series.dispatch import MOST_ON_HOST
from comjax.series.elementary import is_double

TOLERANCE = 1e-9  # on the Newton decrement: the step before the last is within 3e-5 standard errors
_LONGEST_STEP = 2.0  # as a root mean square change of a linear predictor
_FLATTEST = {True: 1e-13, False: 1e-6}  # the least curvature that counts on a unit diagonal, in float64 and float32


class Solution(NamedTuple):
    """The last point, the Newton step that would follow it, and the number of steps taken."""

    point: Point
    step: Array
    steps: Array


def balanced(hessian: Array) -> tuple[Array, Array]:
    """The Hessian with a unit diagonal, and the factor of each coefficient that makes it so."""
    diagonal = xp.abs(xp.diagonal(hessian, 0, -2, -1))
    balance = xp.where(diagonal > 0, diagonal**-0.5, 0.0)  # a fixed coefficient has no curvature
    matrix = hessian * balance[..., None, :] * balance[..., None]
    return xp.where(xp.isfinite(matrix), matrix, 0.0), balance  # NumPy's eigh would raise on NaN


def balanced_eigen(hessian: Array) -> tuple[Array, Array]:
    """V and w with inverse(H) = V diag(1 / w) V', where negative curvature counts as positive."""
    matrix, balance = balanced(hessian)
    values, vectors = xp.linalg.eigh(matrix)
    return vectors * balance[..., None], xp.maximum(xp.abs(values), _FLATTEST[is_double(values)])


def _length(vector: Array) -> Array:
    return xp.sqrt((vector * vector).sum(-1, keepdims=True))


def damped_step(point: Point, location_size: int) -> Array:
    """A Newton step that goes downhill, and is short enough to keep the predictors from overflowing."""
    vectors, values = balanced_eigen(point.hessian)
    step = -(vectors * (point.gradient[..., None, :] @ vectors / values[..., None, :])).sum(-1)
    # A log rate is proportional to the shape, so the location may move by its own size.
    is_location = np.arange(step.shape[-1]) < location_size
    reach = _LONGEST_STEP + is_location * _length(point.x * is_location)
    return step / xp.maximum(_length(step / reach), 1)


def minimise(
    evaluate: Callable[..., Point], data: Data, start: Array, max_steps: Array | int, tolerance: float
) -> Solution:
    direction = partial(damped_step, location_size=data.matrices[0].shape[1])
    return Solution(*newton(evaluate, direction, start, tolerance, max_steps))


def _newton(structure: Structure, data: Data, start: Any, max_steps: Array | int, tolerance: float) -> Solution:
    return minimise(partial(loss_at, structure, data), data, start, max_steps, tolerance)


compiled_newton = jax.jit(_newton, static_argnums=0)


def solve(
    structure: Structure, data: Data, start: np.ndarray, max_steps: int, tolerance: float = TOLERANCE
) -> Solution:
    """Newton's method, in NumPy or compiled, according to where the data are."""
    return (_newton if on_host(data) else compiled_newton)(structure, data, start, max_steps, tolerance)


@partial(jax.jit, static_argnums=(0, 1))
def _descend(
    structure: Structure, optimizer: Any, data: Data, point: Point, max_steps: Array | int
) -> tuple[Array, Array]:
    vectors, values = balanced_eigen(point.hessian / data.weights.sum())
    root = vectors * jax.lax.rsqrt(jnp.maximum(values, 1e-8))

    def objective(z: Array) -> Array:
        return -log_likelihood(structure, data, point.x + root @ z) / data.weights.sum()

    z, steps = descend(objective, jnp.zeros_like(point.x), optimizer, max_steps)
    return point.x + root @ z, steps


def solve_by_optax(structure: Structure, data: Data, start: np.ndarray, max_steps: int, optimizer: Any) -> Solution:
    """The optimizer works in coordinates in which the curvature at the start is 1. Newton takes no step."""
    theta, steps = _descend(structure, optimizer, data, solve(structure, data, start, 0).point, max_steps)
    return solve(structure, data, np.asarray(theta), 0)._replace(steps=steps)


def put_on_devices(data: Data, mesh: Mesh | None) -> Data:
    """Spread the rows over all devices of a mesh. With none, only data too large for NumPy go to a device."""
    if mesh is None:
        return data if len(data.y) <= MOST_ON_HOST else jax.device_put(data)
    mesh = Mesh(mesh.devices.ravel(), ("rows",), axis_types=(AxisType.Auto,))
    rows = len(data.y)
    # The rows that fill up the last device repeat the first, with weight 0.
    padding = np.zeros(-rows % mesh.size, int)
    padded = jax.tree.map(lambda x: np.concatenate([x, x[padding]]) if len(x) == rows else x, data)
    padded = padded._replace(weights=np.concatenate([data.weights, padding]))

    def put(x: np.ndarray) -> Array:
        spec = PartitionSpec("rows" if len(x) == len(padded.y) else None)
        return jax.make_array_from_callback(x.shape, NamedSharding(mesh, spec), x.__getitem__)

    return jax.tree.map(put, padded)
