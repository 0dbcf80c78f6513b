"""Newton's method and optax on a scaled design."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from comjax.estimation.descent import descend
from comjax.estimation.newton import Point, newton
from comjax.regression.likelihood.row_derivatives import loss_at
from comjax.regression.likelihood.structure import Data, Structure, log_likelihood
from comjax.series.arrays import Array, on_host, xp
from comjax.series.dispatch import MOST_ON_HOST

TOLERANCE = 1e-9  # on the Newton decrement: the step before the last is within 3e-5 standard errors
_LONGEST_STEP = 2.0  # as a root mean square change of a linear predictor
_FLATTEST = 1e-13  # the least curvature that counts, on a Hessian with a unit diagonal


class Solution(NamedTuple):
    """The last point, the Newton step that would follow it, and the number of steps taken."""

    point: Point
    step: Array
    steps: Array


def balanced_eigen(hessian: Array) -> tuple[Array, Array]:
    """V and w with inverse(H) = V diag(1 / w) V', where negative curvature counts as positive."""
    diagonal = xp.abs(xp.diag(hessian))
    balance = xp.where(diagonal > 0, diagonal**-0.5, 0.0)  # a fixed coefficient has no curvature
    balanced = hessian * balance * balance[:, None]
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(balanced), balanced, 0.0))  # NumPy would raise
    return vectors * balance[:, None], xp.maximum(xp.abs(values), _FLATTEST)


def damped_step(point: Point, location_size: int) -> Array:
    """A Newton step that goes downhill, and is short enough to keep the predictors from overflowing."""
    vectors, values = balanced_eigen(point.hessian)
    step = -vectors @ (point.gradient @ vectors / values)
    # A log rate is proportional to the shape, so the location may move by its own size.
    is_location = np.arange(len(step)) < location_size
    reach = xp.where(is_location, _LONGEST_STEP + xp.linalg.norm(point.x * is_location), _LONGEST_STEP)
    return step / xp.maximum(xp.linalg.norm(step / reach), 1)


def _newton(structure: Structure, data: Data, start: Any, max_steps: Array | int, tolerance: float) -> Solution:
    direction = partial(damped_step, location_size=data.matrices[0].shape[1])
    return Solution(*newton(partial(loss_at, structure, data), direction, start, tolerance, max_steps))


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
