"""Find the posterior's mode, with any random effects integrated out, and fit the sampler's coordinates to it."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints

from comjax.fitting.search.starts import Starts, pilot
from comjax.fitting.variances import first_guess
from comjax.model.scaling import Scaled, part_slices, unscaled_data
from comjax.model.structure import DISPERSION, LOCATION, Structure
from comjax.optimisers.curvature import balanced_eigen, damped_step
from comjax.optimisers.newton import Point, newton
from comjax.optimisers.quasi_newton import quasi_newton
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.hierarchy import Level, entries_of, make_levels
from comjax.random_effects.integral import Integral
from comjax.random_effects.mode import Joint
from comjax.regression.bayes.coordinates import Target, constrain, point_at
from comjax.regression.bayes.priors import Priors

_TOLERANCE, _MOST_STEPS = 1e-4, 200


@partial(jax.jit, static_argnums=(0, 1))
def _parameters(structure: Structure, widths: tuple[int, ...], target: Target, z: Array) -> tuple[Array, Array]:
    """Minus the log prior, the layout's entries and the coefficients, with their slopes in z."""
    count = sum(matrix.shape[1] for matrix in target.data.matrices)

    def values(z: Array) -> Array:
        found, log_prior = constrain(structure, target, z)
        coefficients = jnp.nan_to_num(found[:count], posinf=0, neginf=0)
        return jnp.concatenate([-log_prior[None], entries_of(list(widths), found[count:]), coefficients])

    return values(z), jax.jacfwd(values)(z)


class _Integrated:
    """The potential of the coefficients and the spreads alone, by Laplace's approximation."""

    def __init__(self, scaled: Scaled, flat: Target) -> None:
        self._scaled, self._flat, self._layout = scaled, flat, Layout(scaled.design)
        self._joint, self._count = Joint(scaled.structure, scaled.data, self._layout), self._layout.count
        self._integrals: list[Integral] = []
        self._to_scaled = np.array([scaled.theta(unit) for unit in np.eye(len(scaled.free))]).T

    def _at(self, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus the log prior, the integral's parameters, and the slopes of both."""
        widths, first = tuple(map(len, self._layout.spans)), 1 + self._count
        found = jax.device_get(_parameters(self._scaled.structure, widths, self._flat, z))
        values, slopes = (np.concatenate([x[:first], self._to_scaled @ x[first:]]) for x in found)
        return values[0], values[1:], slopes

    def _point(self, integral: Integral, z: np.ndarray, is_probe: bool = False) -> Point:
        prior, x, slopes = self._at(z)
        point = integral.at(x, is_probe)
        gradient = point.gradient @ slopes[1:]
        # A guess at what the prior and the bend of the maps add.
        own = 0.1 + np.abs(gradient) * (np.arange(len(z)) >= self._scaled.free.sum())
        hessian = slopes[1:].T @ point.hessian @ slopes[1:] + np.diag(own)
        return Point(z, point.value + prior, gradient + slopes[0], hessian, point.noise)

    def first_spreads(self, theta: np.ndarray) -> np.ndarray:
        columns = (x for term in self._layout.terms for x in zip(term.matrix.T, term.parts, strict=True))
        sds, rhos = first_guess(self._joint, theta, dict(enumerate(columns)))
        return np.r_[list(sds.values()), np.zeros(len(self._flat.centre) - len(theta) - len(sds) - len(rhos)), rhos]

    def mode(self, direction: Any, start: np.ndarray) -> Point:
        """Where Laplace's approximation breaks down, the last point before that serves, with a rough Hessian."""
        self._integrals.append(integral := Integral(self._joint))
        objective, free = partial(self._point, integral), np.ones(len(start), bool)
        point = quasi_newton(objective, direction, start, free, _TOLERANCE, _MOST_STEPS).point
        integral.forget_failures()
        return point if point.hessian.any() else objective(point.x)

    def levels(self, z: np.ndarray) -> tuple[Level, ...]:
        """Their scores are given for coefficients of 0."""
        x = self._at(z)[1]
        if (mode := next(filter(None, (integral.mode(x) for integral in self._integrals)), None)) is None:
            raise ValueError("The random effects have no mode to start from. Simplify the random terms.")
        coefficients = self._scaled.transform @ x[self._count :]
        levels = make_levels(self._joint, mode, self._to_scaled)
        return tuple(replace(x, score=x.score - np.tensordot(coefficients, x.drift, 1)) for x in levels)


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
    location, log_shape = (np.asarray(x) for x in unscaled_data(design).predictors(mode)[:2])
    mean = pilot(structure, scaled.data, positives_only=structure.gate is not None).mean
    slope = np.log(np.maximum(mean + 0.5, 1))  # of the log rate in the shape, at a fixed mean
    pull = np.exp(log_shape) * slope if structure.family.drift > 0 else location - slope
    matrix = np.asarray(scaled.data.matrices[0])
    weighted = matrix.T * (design.weights * mean)
    response = to_values[:, places[LOCATION]] @ np.linalg.pinv(weighted @ matrix) @ (weighted * pull)
    return response.sum(1, keepdims=True) if rows == 1 else response


def _best_mode(scaled: Scaled, flat: Target, free: np.ndarray, integrated: _Integrated | None) -> Point:
    direction = partial(damped_step, location_size=int(scaled.free[part_slices(scaled.design)[LOCATION]].sum()))
    first, best = (starts := Starts(scaled.structure, scaled.data)).usual(), None
    for tried, theta in enumerate(first + starts.fallbacks()):
        if best is not None and tried >= len(first):
            break
        values = np.r_[scaled.coefficients(theta), integrated.first_spreads(theta) if integrated else []]
        start = np.linalg.solve(flat.root[free], _unconstrain(flat.priors, values)[free])
        if integrated:
            found = integrated.mode(direction, start)
        else:
            found = newton(partial(point_at, scaled.structure, flat), direction, start, _TOLERANCE, _MOST_STEPS)[0]
        if np.isfinite(found.value + found.hessian.sum()) and (best is None or found.value < best.value):
            best = found
    if best is None:
        raise ValueError(
            "The posterior density is 0 or undefined at every starting point. Check the priors, fixed and the offsets."
        )
    return best


def make_target(scaled: Scaled, priors: Priors) -> Target:
    """Call it `in_float64`."""
    design = scaled.design
    places = part_slices(scaled.design)
    count = len(scaled.free)
    spreads = len(priors.laws) - len(scaled.free)
    free = np.pad(scaled.free, (0, spreads), constant_values=True)
    plain = np.array([law is None or law.support is constraints.real for law in priors.laws])
    to_values = (np.eye(len(free)) + priors.centring) @ np.pad(scaled.transform, (0, spreads))
    to_values = np.where(np.outer(plain, plain), to_values, np.diag(~plain))
    dispersion = design.blocks[DISPERSION].matrix if DISPERSION in places else np.zeros((1, 0))
    rows, size = len(dispersion), int(free.sum())
    unbent = np.zeros((rows, size)), np.zeros((len(free), rows))
    flat = Target(unscaled_data(design), priors, np.zeros(len(free)), to_values[:, free], *unbent)

    integrated = _Integrated(scaled, flat) if design.random else None
    best = _best_mode(scaled, flat, free, integrated)
    vectors, values = balanced_eigen(best.hessian)
    target = flat._replace(centre=flat.root @ best.x, root=flat.root @ (vectors / np.sqrt(values)))
    target = target._replace(levels=integrated.levels(np.asarray(best.x))) if integrated else target
    if DISPERSION not in places or not plain[:count].all():
        return target
    mode = target.centre + priors.fixed
    mode = mode - priors.centring @ np.where(np.isinf(mode), 0.0, mode)
    lever = dispersion @ (target.root - priors.centring @ target.root)[places[DISPERSION]]
    return target._replace(lever=lever, shear=_shear(scaled, to_values, mode, rows))
