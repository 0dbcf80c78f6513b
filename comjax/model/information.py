"""What each row tells of its mean, and how that depends on the shape.

The information is that about the link of the mean, whatever the family's own location is. The coefficients of that are
orthogonal to the shape, as Cox and Reid's (1987) adjustment needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from comjax.model.row_derivatives import family_rows, row_derivatives
from comjax.model.structure import Data, Structure

_KNOTS = 256
_LOWER, _HIGHER = 0.6, 1.65  # a second shape, as a multiple of the distance from the boundary


class RowInformation(NamedTuple):
    """For one observation of each row.

    Attributes:
        of_law: That of the family's own law, with no gate and no range.
        of_mean, of_gate: That of the whole model, about the link of that law's mean and about the log odds of the gate.
        paces: The slopes of the link of the mean in the location's predictor and in any log shape.
    """

    of_law: np.ndarray
    of_mean: np.ndarray
    of_gate: np.ndarray
    mean: np.ndarray
    paces: np.ndarray


def _of_law(structure: Structure, linear: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The curvature at the two counts beside the mean gives its expectation, exactly so if it is linear in them."""
    laws = family_rows(structure, linear)
    paces = laws.mean_gradient / structure.family.link.variance(laws.mean, *structure.trials(linear))
    below = np.floor(np.nan_to_num(laws.mean, posinf=0))
    low, high = (-laws.at(count).hessian[0, 0] for count in (below, below + 1))
    return (
        np.asarray(low + (laws.mean - below) * (high - low)) / paces[0] ** 2,
        np.asarray(laws.mean),
        np.asarray(paces),
    )


def _of_many(structure: Structure, linear: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same. Many rows that differ in their location alone are interpolated."""
    own = linear[1 : 1 + bool(structure.family.shape)], structure.trials(linear)
    if linear[0].ndim > 1 or len(linear[0]) < 8 * _KNOTS or any(x.size > 1 for part in own for x in part):
        return _of_law(structure, linear)
    knots = np.sort(linear[0])[np.linspace(0, len(linear[0]) - 1, _KNOTS).astype(int)]
    information, mean, paces = _of_law(structure, [knots, *linear[1:]])
    found = [np.interp(linear[0], knots, x) for x in (np.log(information), np.log(mean), *paces)]
    return np.exp(found[0]), np.exp(found[1]), np.array(found[2:])


def _positive(x: np.ndarray) -> np.ndarray:
    return np.nan_to_num(x, posinf=0).clip(0)


def row_information(structure: Structure, data: Data, linear: Sequence[np.ndarray]) -> RowInformation:
    """With a gate or a range the information is the observed one, since a zero or a censored count may have none."""
    linear = [linear[0] + np.zeros(data.y.shape), *linear[1:]]
    of_law, mean, paces = _of_many(structure, linear)
    paces = np.array([np.where(paces[0] > 0, paces[0], 1.0), *np.nan_to_num(paces[1:])])
    of_mean, of_gate = of_law, np.zeros(1)
    if structure.gate or structure.truncated or structure.has_limits or data.upper is not None:
        curve = -np.asarray(row_derivatives(structure, linear, data.y, data.upper).hessian)
        of_mean, of_gate = curve[0, 0] / paces[0] ** 2, curve[-1, -1] * bool(structure.gate)
    return RowInformation(of_law, _positive(of_mean), _positive(of_gate), mean, paces)


class Information(NamedTuple):
    """That of each row at a fixed mean is level * (floor + slope * t) ** power, where t is the shape, or its inverse if
    the boundary is at infinity. That is exact for a negative binomial, and to first order for the others.

    Attributes:
        pace: For a family whose location drifts with the shape, the variance over the mean where the bracket is 1.
    """

    level: np.ndarray
    floor: np.ndarray
    slope: np.ndarray
    power: np.ndarray
    pace: np.ndarray
    of_gate: np.ndarray

    @classmethod
    def at(cls, structure: Structure, data: Data, log_shape: np.ndarray, linear: list[np.ndarray]) -> "Information":
        """`linear` has the predictors with any random effects, and `log_shape` is without them. They stay as they
        are."""
        rows, family, one = row_information(structure, data, linear), structure.family, np.ones(1)
        level, of_gate = data.weights * rows.of_mean, data.weights * rows.of_gate
        if family.shape is None:
            return cls(level, one, 0 * one, one, one, of_gate)
        sign, trials = family.boundary.sign, structure.trials(linear)
        here = np.exp(-sign * linear[1])
        size = np.nan_to_num(trials[0] if trials else rows.mean).mean(-1, keepdims=True)
        there = _LOWER * here if sign < 0 else _HIGHER * here + 0.1 / (1 + size)
        location = family.predictor_at(rows.mean, there) if family.drift else linear[0] + np.zeros(data.y.shape)
        ratio = _of_many(structure, [location, -sign * np.log(there), *linear[2:]])[0] / rows.of_law
        power, slope = -sign * one, np.minimum(_positive((ratio**-sign - 1) / (there - here)), (1 - 1e-9) / here)
        if not family.has_boundary:  # a larger shape may be the wider one, or narrow the law faster than any line
            is_line = (ratio >= _LOWER) & (ratio <= 1)
            power = np.where(is_line, 1.0, np.nan_to_num(np.log(ratio) / np.log(_LOWER), posinf=0, neginf=0))
            slope = np.where(is_line, slope, (1 - 1e-9) / here)
        by_effects = np.exp(-sign * np.nan_to_num(linear[1] - log_shape))
        pace = rows.paces[0] / here if family.drift < 0 else rows.paces[0]
        return cls(level, 1 - slope * here, slope * by_effects, power, pace, of_gate)

    def growth(self, sign: int, log_shape: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The factor of the level at these log shapes, and the first two derivatives of its log."""
        moving = self.slope * np.exp(-sign * log_shape)
        share = moving / (whole := self.floor + moving)
        return whole**self.power, -sign * self.power * share, self.power * share * (1 - share)
