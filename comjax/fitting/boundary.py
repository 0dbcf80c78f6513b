"""The model on its family's boundary, where the log link has no finite value."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from comjax.design.blocks import Design, Predictors
from comjax.model.structure import LOCATION, Structure

_Rows = TypeVar("_Rows", bound=Predictors)
_OFF_THE_BOUNDARY = 8.0  # the size of the log shape from which refits of a boundary fit start


def limit_model(structure: Structure, design: _Rows) -> tuple[Structure, _Rows]:
    """The model at shape 0. There log rate = shape * (X b + offset) keeps X and loses the offset."""
    if structure.family.limit is None:
        return structure, design
    blocks = design.blocks | {LOCATION: design.blocks[LOCATION]._replace(offset=np.zeros(1))}
    return replace(structure, family=structure.family.limit), replace(design, blocks=blocks)


def intercepts(design: Design) -> np.ndarray:
    return np.concatenate([(block.matrix == 1).all(0) for block in design.blocks.values()])


def finite_start(coefficients: np.ndarray) -> np.ndarray:
    return np.nan_to_num(coefficients, posinf=_OFF_THE_BOUNDARY, neginf=-_OFF_THE_BOUNDARY)
