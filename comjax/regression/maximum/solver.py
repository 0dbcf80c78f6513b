"""Newton's method and optax on a scaled design: in NumPy where that is quicker than compiling, and else in JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from comjax.estimation.descent import descend
from comjax.estimation.newton import Point, newton
from comjax.regression.likelihood.row_derivatives import closed_form_derivatives
from comjax.regression.likelihood.structure import Data, Structure, log_likelihood, loss_at, row_derivatives
from comjax.series.arrays import namespace
from comjax.series.methods.direct import TooMuchWork

TOLERANCE = 1e-9  # on the Newton decrement: the step before the last is within 3e-5 standard errors
_LONGEST_STEP = 2.0  # as a root mean square change of a linear predictor
_FLATTEST = 1e-13  # the least curvature that counts, on a Hessian with a unit diagonal
_MOST_NUMPY_ROWS = 2**16  # beyond which NumPy's temporaries leave the cache, and compiling soon repays itself
_MOST_REFUSALS = 12  # more trial points with long sums than this, and the maximum is probably among them


class Solution(NamedTuple):
    """The last point, the Newton step that would follow it, and the number of steps taken."""

    point: Point
    step: Array
    steps: Array


def balanced_eigen(hessian: Array) -> tuple[Array, Array]:
    """V and w with inverse(H) = V diag(1 / w) V', where negative curvature counts as positive."""
    xp = namespace(hessian)
    diagonal = xp.abs(xp.diag(hessian))
    balance = xp.where(diagonal > 0, diagonal**-0.5, 0.0)  # a fixed coefficient has no curvature
    values, vectors = xp.linalg.eigh(hessian * balance * balance[:, None])
    return vectors * balance[:, None], xp.maximum(xp.abs(values), _FLATTEST)


def damped_step(point: Point, location_size: int) -> Array:
    """A Newton step that goes downhill, and is short enough to keep the predictors from overflowing."""
    xp = namespace(point.x)
    vectors, values = balanced_eigen(point.hessian)
    step = -vectors @ (point.gradient @ vectors / values)
    # A log rate is proportional to the shape, so the location may move by its own size.
    is_location = np.arange(len(step)) < location_size
    reach = xp.where(is_location, _LONGEST_STEP + xp.linalg.norm(point.x * is_location), _LONGEST_STEP)
    return step / xp.maximum(xp.linalg.norm(step / reach), 1)


def _newton(evaluate: Callable[[Array], Point], data: Data, start: Any, max_steps: Array | int) -> Solution:
    direction = partial(damped_step, location_size=data.matrices[0].shape[1])
    return Solution(*newton(evaluate, direction, start, TOLERANCE, max_steps))


@partial(jax.jit, static_argnums=0)
def solve(structure: Structure, data: Data, start: Array, max_steps: Array | int) -> Solution:
    return _newton(partial(loss_at, row_derivatives, structure, data), data, start, max_steps)


def solve_in_numpy(structure: Structure, data: Data, start: np.ndarray, max_steps: int) -> Solution | None:
    """The same fit with nothing to compile, or None if its rows are too many or their sums too long."""
    if len(data.y) > _MOST_NUMPY_ROWS:
        return None
    last: Point | None = None
    refusals = 0

    def evaluate(theta: Array) -> Point:
        nonlocal last, refusals
        try:
            last = loss_at(closed_form_derivatives, structure, data, theta)
        except TooMuchWork:
            refusals += 1
            if last is None or refusals > _MOST_REFUSALS:
                raise
            return last._replace(value=last.value + np.inf)  # the step overshot, most likely, and is halved
        return last

    try:
        return _newton(evaluate, data, start, max_steps)
    except (TooMuchWork, np.linalg.LinAlgError):
        return None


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
    """Put the data on the default device, or spread the rows over all devices of a mesh."""
    if mesh is None:
        return jax.device_put(data)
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
