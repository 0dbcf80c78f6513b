"""Tests and intervals for the coefficients of a log rate, which are in proportion to the shape.

Part of such a coefficient's error is the shape's, times the coefficient. With few rows that part would hide any effect,
however large. So it is taken at the geometric mean of the estimate and the value that is tested, and is 0 in a test of
0.
"""

from typing import NamedTuple

import numpy as np

from comjax.design.blocks import Design
from comjax.model.scaling import part_slices
from comjax.model.structure import DISPERSION, LOCATION, Structure


class LogRate(NamedTuple):
    """`level` gives the mean log shape from the coefficients. It is 0 where the coefficients are not for a log rate."""

    level: np.ndarray
    is_location: np.ndarray

    @classmethod
    def of(cls, structure: Structure, design: Design, is_adjusted: bool) -> "LogRate":
        places = part_slices(design)
        level, is_location = np.zeros((2, max(x.stop for x in places.values())))
        if is_adjusted and structure.family.drift > 0:
            matrix = design.blocks[DISPERSION].matrix
            level[places[DISPERSION]] = np.average(matrix, 0, design.weights if len(matrix) > 1 else None)
            is_location[places[LOCATION]] = 1
        return cls(level, is_location > 0)

    def at_null(self, matrix: np.ndarray, estimates: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """The combinations of the coefficients whose errors test R b = q, given the `estimates` of R b."""
        middle = np.sign(estimates) * np.sqrt(np.maximum(estimates * values, 0))
        is_own = ~matrix[:, ~self.is_location].any(1)
        return matrix - np.nan_to_num((estimates - middle) * is_own, posinf=0, neginf=0)[..., None] * self.level


def ends_by_inversion(
    centres: np.ndarray, errors: np.ndarray, at_zero: np.ndarray, quantiles: np.ndarray
) -> np.ndarray:
    """In two columns, the values that such a test just accepts. `at_zero` are the errors in a test of 0."""
    size = np.abs(centres)
    with np.errstate(all="ignore"):
        lean = np.nan_to_num(quantiles**2 * (errors**2 - at_zero**2) / size / 2, posinf=0, neginf=0)
        half = np.hypot(lean, quantiles * errors)
        inward, outward = np.where(half - lean > size, quantiles * at_zero, half - lean), half + lean
        return centres[:, None] + np.where(centres < 0, [-outward, inward], [-inward, outward]).T
