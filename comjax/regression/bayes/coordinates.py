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
from numpyro.distributions import biject_to

from comjax.model.row_derivatives import row_derivatives
from comjax.model.structure import Data, Structure, log_chance
from comjax.optimisers.newton import Point
from comjax.random_effects.hierarchy import Level, entries_of, parameters_of
from comjax.regression.bayes.priors import Priors, uncentre


class Target(NamedTuple):
    """The posterior as a function of z.

    The unconstrained values are centre + root @ z + shear @ bend(lever @ z), where lever @ z is how far each
    row's log shape is from the mode. The random effects of `levels` take the entries of z after those.
    """

    data: Data
    priors: Priors
    centre: Any
    root: Any
    lever: Any
    shear: Any
    levels: tuple[Level, ...] = ()

    @property
    def size(self) -> int:
        return self.root.shape[1] + sum(level.score.size for level in self.levels)


def constrain(structure: Structure, target: Target, z: Array) -> tuple[Array, Array]:
    """The coefficients and the spreads at z, and the log density of the prior in the unconstrained values."""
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
    """What a draw stores (the coefficients, the entries and u), the linear predictors, and the log prior."""
    first, count = target.root.shape[1], sum(matrix.shape[1] for matrix in target.data.matrices)
    values, log_prior = constrain(structure, target, z[:first])
    coefficients, entries = values[:count], entries_of([len(level.parts) for level in target.levels], values[count:])
    predictors, standard = target.data.predictors(coefficients), list[Array]()
    finite = jnp.where(jnp.isinf(coefficients), 0, coefficients)
    for level, factor, rho in parameters_of(target.levels, entries):
        own, first = z[first : first + level.score.size], first + level.score.size
        u, log_density = level.effects(factor, rho, finite, own.reshape(level.score.shape))
        predictors, standard, log_prior = level.added(predictors, factor @ u), [*standard, u], log_prior + log_density
    return jnp.concatenate([x.ravel() for x in (coefficients, entries, *standard)]), predictors, log_prior


def potential(structure: Structure, target: Target, z: Array) -> Array:
    _, predictors, log_prior = _unpack(structure, target, z)
    return -log_prior - jnp.sum(
        target.data.weights * log_chance(structure.distribution(predictors), target.data.y, target.data.upper)
    )


def stored_values(structure: Structure, target: Target, z: Array) -> Array:
    return _unpack(structure, target, z)[0]


@partial(jax.jit, static_argnums=0)
def _near(structure: Structure, target: Target, z: Array, slope: Array, curve: Array) -> Any:
    """The predictors at z, and the prior's part of the potential, with the derivatives of the whole.

    The likelihood enters as each row's `slope` and `curve`, so the only program that sums a series is the sampler.
    """
    here = _unpack(structure, target, z)[1]

    def model(z: Array) -> Array:
        _, predictors, log_prior = _unpack(structure, target, z)
        moves = [
            jnp.where(jnp.isinf(x0), 0.0, x - x0) + jnp.zeros_like(slope[0])
            for x, x0 in zip(predictors[: len(slope)], here, strict=False)
        ]
        change = jnp.stack(moves)
        return -log_prior + jnp.sum(change * (slope + jnp.sum(curve * change, axis=1) / 2))

    return here, *jax.value_and_grad(model)(z), jnp.zeros(()) if target.levels else jax.hessian(model)(z)


def point_at(structure: Structure, target: Target, z: np.ndarray) -> Point:
    """The potential with its gradient and, without random effects, its Hessian."""
    y, weights, parts = np.asarray(target.data.y), np.asarray(target.data.weights), len(structure.parts)
    predictors = _near(structure, target, z, np.zeros((parts, len(y))), np.zeros((parts, parts, len(y))))[0]
    value, slope, curve = (
        -weights * x
        for x in row_derivatives(structure, jax.device_get(predictors), y, jax.device_get(target.data.upper))
    )
    prior, gradient, hessian = jax.device_get(_near(structure, target, z, slope, curve)[1:])
    return Point(z, prior + value.sum(), gradient, hessian, 1e-12 * np.abs(value).sum())
