"""One climb on a surface, by Newton's method or by an optax optimizer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from comjax.arrays.either import Array, on_host, xp
from comjax.arrays.elementary import is_double
from comjax.fitting.search.ridge import Ridge, dot
from comjax.fitting.search.signs import Signs, read_signs
from comjax.fitting.search.surface import WHOLE, Hold, Surface
from comjax.fitting.status import Status
from comjax.model.row_derivatives import loss_at
from comjax.model.structure import DISPERSION, LOCATION, Data, Structure
from comjax.optimisers.curvature import balanced_eigen, damped_step
from comjax.optimisers.descent import descend
from comjax.optimisers.newton import Point, Solution, newton

# On the Newton decrement, in float64 and float32. The step before the last is then within 3e-5 or 3e-3 standard errors.
_TOLERANCE = {True: 1e-9, False: 1e-5}
_OPTAX_TOLERANCE = 1e-5
_LEAP = 5.0  # what a step of the log shape gains on its way to the boundary

Loss = Callable[[Structure, Data, Array], Point]


class Run(NamedTuple):
    """The end of a climb. `record` is for a climber that keeps more than this, and numbers its climbs."""

    solution: Solution
    status: Array
    record: Array

    @property
    def x(self) -> Array:
        return self.solution.point.x

    @property
    def loss(self) -> Array:
        """Where the approximation to the likelihood broke down, its value means nothing."""
        return xp.where(self.status == Status.BROKEN_DOWN, np.inf, self.solution.point.value)


def point_at(loss: Loss, structure: Structure, data: Data, ridge: Ridge | None, projector: Array, x: Array) -> Point:
    """The loss in x. In the directions that are held it has no slope, and a curvature of 1."""
    point = (
        loss(structure, data, x) if ridge is None else ridge.pulled_back(loss(structure, data, ridge.by_mu(x)[0]), x)
    )
    held = np.eye(len(projector), dtype=x.dtype) - projector
    if on_host(projector) and not (projector - np.diag(kept := np.diag(projector))).any():
        return point._replace(gradient=point.gradient * kept, hessian=point.hessian * np.outer(kept, kept) + held)
    return point._replace(gradient=point.gradient @ projector, hessian=projector @ point.hessian @ projector + held)


@partial(jax.jit, static_argnums=(0, 1))
def _descend(
    optimizer: Any, structure: Structure, data: Data, ridge: Ridge | None, projector: Array, start: Point, most: Any
) -> Any:
    """The optimizer sees the mean loss, in coordinates in which its curvature at the start is 1."""
    total = data.weights.sum()
    vectors, values = balanced_eigen(start.hessian / total)
    root = projector @ vectors * jax.lax.rsqrt(xp.maximum(values, 1e-8))

    def with_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
        point = point_at(loss_at, structure, data, ridge, projector, start.x + root @ primals[0])
        return point.value / total, point.gradient @ root @ tangents[0] / total

    objective = jax.custom_jvp(lambda z: with_tangent([z], [z])[0])
    objective.defjvp(with_tangent)
    z, steps = descend(objective, xp.where(xp.isfinite(start.value), 0 * start.x, np.nan), optimizer, most)
    return start.x + root @ xp.nan_to_num(z), steps


@dataclass(frozen=True)
class Climber:
    """`loss` evaluates some members of a batch, as `loss_at` does."""

    surface: Surface
    optimizer: Any = None
    loss: Loss = loss_at

    @property
    def tolerance(self) -> float:
        return _TOLERANCE[is_double(self.surface.data.y)] if self.optimizer is None else _OPTAX_TOLERANCE

    def _data(self, hold: Hold, members: Array | None) -> Data:
        data = self.surface.climbed[1] if members is None else self.surface.climbed[1].take(members)
        if on_host(hold, data) and hold.shape != WHOLE:  # a shape that all rows share costs less to sum
            return data._replace(matrices=(data.matrices[0], data.matrices[1][:1], *data.matrices[2:]))
        return data

    def _direction(self, projector: Array, point: Point) -> Array:
        """Near the boundary the loss is linear in the shape, and each Newton step takes only 1 from its log. The other
        coefficients arrive with the first such step, so the shape leaps ahead."""
        surface = self.surface
        step = damped_step(point, surface.data.matrices[0].shape[1]) @ projector
        family = surface.structure.family
        if not (surface.is_free[DISPERSION] and family.has_boundary) or (family.limit and surface.ridge is None):
            return step
        outward = family.boundary.sign * surface.unit(DISPERSION)
        is_linear = dot(gap := step * surface.within[DISPERSION] - outward, gap) < 0.1**2
        return step + _LEAP * outward * (is_linear & (dot(point.x, outward) > 3))

    def signs(self, hold: Hold, solution: Solution, members: Array | None = None) -> Signs:
        surface = self.surface
        moves_shape = xp.logical_not(hold.stays) & bool((surface.free * surface.within[DISPERSION]).any())
        structure, data = surface.climbed[0], self._data(hold, members)
        return read_signs(structure, data, solution, self.tolerance, surface.is_free[LOCATION], moves_shape)

    def __call__(self, hold: Hold, start: Array, most_steps: Any, members: Array | None = None) -> Run:
        """`members` are the places in the surface's batch of those that `start` is for."""
        surface, structure, projector = self.surface, self.surface.climbed[0], self.surface.projector(hold)

        def evaluate(x: Array, members: Array | None = None, batch: Array | None = members) -> Point:
            own = None if batch is None else batch[members]
            return point_at(self.loss, structure, self._data(hold, own), surface.ridge_of(own), projector, x)

        climb = partial(newton, evaluate, partial(self._direction, projector), tolerance=self.tolerance * surface.grain)
        if self.optimizer is None:
            solution = climb(start, max_steps=most_steps)
        else:  # Newton's method takes no step, and only says how far the maximum is
            model = structure, surface.climbed[1], surface.ridge, projector
            found = _descend(self.optimizer, *model, climb(start, max_steps=0).point, most_steps)
            x, steps = jax.device_get(found) if on_host(start) else found
            solution = climb(x, max_steps=0)._replace(steps=steps)
        return Run(solution, self.signs(hold, solution, members).status, xp.zeros_like(solution.steps))
