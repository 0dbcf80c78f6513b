"""The model on its family's boundary, where the log link has no finite value."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from comjax.design.blocks import Design, Predictors
from comjax.model.scaling import part_slices
from comjax.model.structure import DISPERSION, LOCATION, Structure

_Rows = TypeVar("_Rows", bound=Predictors)
_OFF_THE_BOUNDARY = 8.0  # the size of the log shape from which refits of a boundary fit start


def limit_model(structure: Structure, design: _Rows) -> tuple[Structure, _Rows]:
    """The model at shape 0. There log rate = shape * (X b + offset) keeps X and loses the offset."""
    if structure.family.limit is None:
        return structure, design
    blocks = design.blocks | {LOCATION: design.blocks[LOCATION]._replace(offset=np.zeros(1))}
    return replace(structure, family=structure.family.limit), replace(design, blocks=blocks)


def intercept_of_shape(design: Design) -> np.ndarray:
    """True for that coefficient, if there is one."""
    found = np.zeros(sum(len(block.names) for block in design.blocks.values()), bool)
    if DISPERSION in design.blocks:
        found[part_slices(design)[DISPERSION]] = (design.blocks[DISPERSION].matrix == 1).all(0)
    return found


def held_at_limit(structure: Structure, design: Design) -> np.ndarray:
    """The dispersion's coefficients on the boundary, and NaN for the others. A family by mu whose shape varies has no
    such values, since the ratios of the vanishing shapes still scale its log rates."""
    found = np.where(intercept_of_shape(design), structure.family.boundary.log_shape, np.nan)
    if DISPERSION not in design.blocks or (structure.family.limit and not design.blocks[DISPERSION].is_constant()):
        return found * np.nan
    found[part_slices(design)[DISPERSION]] = np.nan_to_num(
        found[part_slices(design)[DISPERSION]], False, 0, np.inf, -np.inf
    )
    return found


def finite_start(coefficients: np.ndarray) -> np.ndarray:
    return np.nan_to_num(coefficients, posinf=_OFF_THE_BOUNDARY, neginf=-_OFF_THE_BOUNDARY)
