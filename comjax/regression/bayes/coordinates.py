"""The posterior of a regression in coordinates where it is close to a standard normal.

Three maps lead from the sampler's z to the coefficients. An affine one undoes the curvature at the mode. A
shear straightens the ridge along which the location follows the shape: the log rate is close to linear in the
shape itself, not in its log. Then each prior's support is restored. The first two have constant Jacobians, so
they change how well the chains mix and never what they converge to.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints

from comjax.design.blocks import DISPERSION, LOCATION
from comjax.estimation.newton import Point, newton
from comjax.regression.bayes.priors import Priors, uncentre
from comjax.regression.likelihood.row_derivatives import row_derivatives
from comjax.regression.likelihood.scaling import Scaled, part_slices, unscaled_data
from comjax.regression.likelihood.structure import Data, Structure
from comjax.regression.maximum.solver import balanced_eigen, damped_step
from comjax.regression.maximum.starts import pilot, starting_points


class Target(NamedTuple):
    """The posterior as a function of z.

    The unconstrained values are centre + root @ z + shear @ bend(lever @ z), where lever @ z is how far each
    row's log shape is from the mode.
    """

    data: Data
    priors: Priors
    centre: Any
    root: Any
    lever: Any
    shear: Any

    @property
    def size(self) -> int:
        return self.root.shape[1]

    @property
    def is_small(self) -> bool:
        """Whether the Hessian in z is cheap."""
        return True


def _constrain(structure: Structure, target: Target, z: Array) -> tuple[Array, Array]:
    """The coefficients at z, and the log density of the prior in the unconstrained values."""
    # A log rate goes as the shape, and a log mu as its inverse. The affine map has the linear part already.
    change = target.lever @ z * structure.family.drift
    free = target.centre + target.root @ z + target.shear @ (jnp.expm1(change) - change)
    values, log_prior = [], jnp.zeros(())
    for i, law in enumerate(target.priors.laws):
        if law is None:
            values.append(target.priors.fixed[i])
            continue
        transform = biject_to(law.support)
        values.append(transform(free[i]))
        log_prior += law.log_prob(values[-1]) + transform.log_abs_det_jacobian(free[i], values[-1])
    return uncentre(target.priors, jnp.stack(values)), log_prior


def _unpack(structure: Structure, target: Target, z: Array) -> tuple[Array, list[Array], Array]:
    """What a draw stores, the linear predictors, and the log density of the prior."""
    coefficients, log_prior = _constrain(structure, target, z)
    return coefficients, target.data.predictors(coefficients), log_prior


def potential(structure: Structure, target: Target, z: Array) -> Array:
    _, predictors, log_prior = _unpack(structure, target, z)
    return -log_prior - jnp.sum(target.data.weights * structure.distribution(predictors).log_prob(target.data.y))


def stored_values(structure: Structure, target: Target, z: Array) -> Array:
    return _unpack(structure, target, z)[0]


@partial(jax.jit, static_argnums=(0, 1))
def _near(structure: Structure, curved: bool, target: Target, z: Array, slope: Array, curve: Array) -> Any:
    """The predictors at z, and the prior's part of the potential, with the derivatives of the whole.

    The likelihood enters as each row's `slope` and `curve`, so the only program that sums a series is the sampler.
    """
    here = _unpack(structure, target, z)[1]

    def model(z: Array) -> Array:
        _, predictors, log_prior = _unpack(structure, target, z)
        moves = [
            jnp.where(jnp.isinf(x0), 0.0, x - x0) + jnp.zeros_like(slope[0])
            for x, x0 in zip(predictors, here, strict=True)
        ]
        change = jnp.stack(moves)
        return -log_prior + jnp.sum(change * (slope + jnp.sum(curve * change, axis=1) / 2))

    return here, *jax.value_and_grad(model)(z), jax.hessian(model)(z) if curved else jnp.zeros(())


def point_at(structure: Structure, target: Target, z: np.ndarray, curved: bool = True) -> Point:
    """The potential with its gradient and, if `curved`, its Hessian."""
    y, weights, parts = np.asarray(target.data.y), np.asarray(target.data.weights), len(structure.parts)
    predictors = _near(structure, curved, target, z, np.zeros((parts, len(y))), np.zeros((parts, parts, len(y))))[0]
    value, slope, curve = (-weights * x for x in row_derivatives(structure, jax.device_get(predictors), y))
    prior, gradient, hessian = jax.device_get(_near(structure, curved, target, z, slope, curve)[1:])
    return Point(z, prior + value.sum(), gradient, hessian, 1e-12 * np.abs(value).sum())


def _mode(structure: Structure, location_size: int, target: Target, start: np.ndarray) -> tuple[Array, Array, Array]:
    """The value and the place of the mode, and a root of the inverse curvature there."""
    evaluate, direction = partial(point_at, structure, target), partial(damped_step, location_size=location_size)
    point = newton(evaluate, direction, start, 1e-4, 200)[0]
    vectors, values = balanced_eigen(point.hessian)
    return point.value, point.x, vectors / np.sqrt(values)


def _unconstrain(priors: Priors, coefficients: np.ndarray) -> np.ndarray:
    values = coefficients + priors.centring @ np.where(np.isinf(coefficients), 0.0, coefficients)
    for i, law in enumerate(priors.laws):
        if law is not None and law.support is not constraints.real:
            values[i] = biject_to(law.support).inv(values[i]) if law.support(values[i]) else 0.0
    return np.where(np.isfinite(values), values, 0.0)


def _shear(scaled: Scaled, to_values: np.ndarray, mode: np.ndarray, rows: int) -> np.ndarray:
    """How the location's values follow a second-order change in each row's shape."""
    structure, design, places = scaled.structure, scaled.design, part_slices(scaled.design)
    if structure.family.drift == 0:
        return np.zeros((len(mode), rows))
    location, log_shape = (np.asarray(x) for x in unscaled_data(scaled.design).predictors(mode)[:2])  # type: ignore[arg-type]
    mean = pilot(scaled, positives_only=structure.gate is not None).mean
    slope = np.log(np.maximum(mean + 0.5, 1))  # of the log rate in the shape, at a fixed mean
    pull = np.exp(log_shape) * slope if structure.family.drift > 0 else location - slope
    matrix = np.asarray(scaled.data.matrices[0])
    weighted = matrix.T * (design.weights * mean)
    response = to_values[:, places[LOCATION]] @ np.linalg.pinv(weighted @ matrix) @ (weighted * pull)
    return response.sum(1, keepdims=True) if rows == 1 else response


def make_target(scaled: Scaled, priors: Priors) -> Target:
    """Call it `in_float64`."""
    structure, free, places = scaled.structure, scaled.free, part_slices(scaled.design)
    plain = np.array([law is None or law.support is constraints.real for law in priors.laws])
    to_values = (np.eye(len(free)) + priors.centring) @ scaled.transform
    to_values = np.where(np.outer(plain, plain), to_values, np.diag(~plain))
    dispersion = scaled.design.blocks[DISPERSION].matrix if DISPERSION in places else np.zeros((1, 0))
    rows, size = len(dispersion), int(free.sum())
    flat = Target(
        unscaled_data(scaled.design),
        priors,
        np.zeros(len(free)),
        to_values[:, free],
        np.zeros((rows, size)),
        np.zeros((len(free), rows)),
    )

    first, fallbacks = starting_points(scaled)
    best = None
    for tried, theta in enumerate(first + fallbacks):
        if best is not None and tried >= len(first):
            break
        start = np.linalg.solve(flat.root[free], _unconstrain(priors, scaled.coefficients(theta))[free])
        found = _mode(structure, int(free[places[LOCATION]].sum()), flat, start)
        if np.isfinite(found[0]) and (best is None or found[0] < best[0]):
            best = found
    if best is None:
        raise ValueError(
            "The posterior density is 0 or undefined at every starting point. Check the priors, fixed and the offsets."
        )

    target = flat._replace(centre=flat.root @ best[1], root=flat.root @ best[2])
    if DISPERSION not in places or not plain.all():
        return target
    mode = target.centre + priors.fixed
    mode = mode - priors.centring @ np.where(np.isinf(mode), 0.0, mode)
    lever = dispersion @ (target.root - priors.centring @ target.root)[places[DISPERSION]]
    return target._replace(lever=lever, shear=_shear(scaled, to_values, mode, rows))
