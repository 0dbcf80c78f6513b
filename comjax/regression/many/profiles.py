"""Each outcome's likelihood at several values of its shape, with the other coefficients fitted at each."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from comjax.design.blocks import Design
from comjax.fitting.adjusted.adjustment import half_log_determinant
from comjax.fitting.batch import Outcomes, batch_data
from comjax.fitting.estimate import weight_gain
from comjax.fitting.search.climb import point_at
from comjax.fitting.search.signs import PATIENCE
from comjax.fitting.search.starts import nearest, pilot
from comjax.fitting.slices import Slices
from comjax.model.row_derivatives import family_rows
from comjax.model.scaling import scale
from comjax.model.structure import Data, Structure
from comjax.optimisers.curvature import damped_step
from comjax.optimisers.newton import Point, decrement, newton, put
from comjax.regression.many.study import with_shapes

KNOTS = np.arange(-4.0, 4.5)  # log shapes, about an outcome's centre, at which it is refitted
# On the Newton decrement, below which the quadratic model gives the rest of the way. A coefficient that runs away must
# first get so far that it no longer matters, and so the middle knot is stricter.
_TOLERANCE, _FIRST_TOLERANCE = 2e-2, 1e-5


def profiles(
    structure: Structure, design: Design, outcomes: Outcomes, centres: np.ndarray, start: np.ndarray, slices: Slices
) -> np.ndarray:
    """For each outcome, the log-likelihood and the log determinant of the other coefficients' information, by knot.

    The fits go outward from the middle knot, each from its neighbour's end. `start` has a first fit's coefficients.
    """
    family, gain, fixed = structure.family, weight_gain(design), with_shapes(design, outcomes, centres)[0]
    scaled = scale(structure, replace(design, weights=design.weights * gain), fixed)
    free, shares, size = scaled.free, design.weights / design.weights.sum(), scaled.data.matrices[0].shape[1]
    middle = batch_data(scaled, outcomes._replace(log_shape=centres))
    means = pilot(structure, middle, structure.gate is not None).mean if family.drift else None

    direction = partial(damped_step, location_size=size)

    def following(knot: float) -> np.ndarray:
        """A log rate or a log mu follows the shape, at a fixed mean."""
        found = np.zeros(start.shape)
        if family.drift:
            found[:, :size] = nearest(middle, shares, 0, family.predictor_at(means, np.exp(centres + knot)[:, None]))
        return found

    def climb(knot: float, x: np.ndarray, tolerance: float) -> tuple[np.ndarray, list[np.ndarray]]:
        def evaluate(data: Data, x: np.ndarray, members: Any = slice(None)) -> Point:
            return point_at(slices, structure, data.take(members), None, np.diag(free * 1.0), x)

        data = middle._replace(offsets=(middle.offsets[0], middle.offsets[1] + knot, *middle.offsets[2:]))
        step = direction(point := evaluate(data, x := x + following(knot)))
        if (far := np.flatnonzero(~(decrement(point, step) <= tolerance))).size:
            own = newton(partial(evaluate, data.take(far)), direction, x[far], tolerance, PATIENCE)
            put((point, step), far, (own.point, own.step))
        log = 2 * half_log_determinant(point.hessian[:, free][..., free] / gain)
        if family.drift:  # the adjustment wants coefficients orthogonal to the shape, as those of the log mean are
            laws = family_rows(structure, data.predictors(point.x))
            log -= 2 * np.log(laws.mean_gradient[0] / laws.mean) @ (shares * (data.matrices[0] ** 2).sum(1))
        llf = (decrement(point, step) / 2 - point.value) / gain
        return point.x + step - following(knot), [llf, log]

    x = scaled.theta(np.where(free, start, 0.0))
    x[:, :size] *= not family.drift
    first, found = climb(0.0, x, _FIRST_TOLERANCE)
    by_knot = {0.0: found}
    for side in KNOTS[KNOTS > 0], KNOTS[KNOTS < 0][::-1]:
        x = first
        for knot in side:
            x, by_knot[knot] = climb(knot, x, _TOLERANCE)
    return np.transpose([by_knot[knot] for knot in KNOTS])
