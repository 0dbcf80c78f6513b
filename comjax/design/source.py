"""What the two sources of a design, formulas and arrays, have in common."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from comjax.checks import as_numbers
from comjax.design.aliasing import Aliases, find_aliases
from comjax.design.blocks import Design, Predictors, log_exposure, warn_of_formula
from comjax.design.parts import DISPERSION, LOCATION, ZERO
from comjax.design.table import common_index

OFFSET_OF = {"offset": LOCATION, "exposure": LOCATION, "dispersion_offset": DISPERSION, "zero_offset": ZERO}


def without_none(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def as_vector(value: Any, name: str, index: pd.Index) -> np.ndarray:
    common_index({name: value}, index)
    numbers = as_numbers(value, name, index)
    if numbers.ndim > 1 and numbers.shape[1:] != (1,):
        raise ValueError(f"{name} must be one-dimensional, but has shape {numbers.shape}.")
    return np.broadcast_to(numbers.reshape(-1), len(index))


def offsets_of(
    part: str, vectors: Mapping[str, np.ndarray], names: Mapping[str, str], kept: np.ndarray, labels: pd.Index
) -> dict[str, np.ndarray]:
    chosen = {key: values[kept] for key, values in vectors.items() if OFFSET_OF.get(key) == part}
    return {names[key]: log_exposure(x, names[key], labels) if key == "exposure" else x for key, x in chosen.items()}


def require_same_inputs(fitted: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    for name in fitted:
        if name not in given:
            raise ValueError(f"The model was fitted with {name}, so new data need it too.")


def replaces_offsets(given: Collection[str], fitted: list[str]) -> bool:
    """Whether the offset or the exposure `given` for new data stands for the fit's, which was spelled another way."""
    others = [key for key in given if key not in fitted]
    if not others or not fitted or set(fitted) <= set(given):
        return False
    if len(fitted) > 1:
        raise ValueError(
            f"The model has {' and '.join(fitted)}, so it is not clear which of them {others[0]} replaces. Leave "
            f"{others[0]} out, and set the columns of the new data instead."
        )
    return True


def weights_of_new_rows(design: Design, rows: int, is_own: bool) -> np.ndarray:
    """For data that bring no weights. `is_own` says that they are the fit's own rows."""
    if is_own:
        return design.aligned(design.weights).fillna(0).to_numpy()
    if rows > 1 and np.ptp(design.weights):
        warn_of_formula(
            "The fit has weights but these data do not, so each of their rows counts once in the average. To weight "
            "them, fit with weights='name' and give them that column."
        )
    return np.ones(rows)


class Source:
    """What both ways share: the design, and dropping its aliased columns."""

    design: Design
    drops_aliased = False
    _aliases: dict[str, Aliases] = {}

    def drop_aliased(self) -> dict[str, list[str]]:
        """Drop the aliased columns from the design and from new data, and give their names by part."""
        blocks, self.drops_aliased = self.design.blocks, True
        found = {part: find_aliases(block, self.design.weights) for part, block in blocks.items()}
        self._aliases = {part: aliases for part, aliases in found.items() if not aliases.kept.all()}
        self.design = replace(self.design, blocks=blocks | {p: x.drop(blocks[p]) for p, x in self._aliases.items()})
        return {part: list(np.array(blocks[part].names, object)[~x.kept]) for part, x in self._aliases.items()}

    def kept_columns(self, part: str) -> Any:
        """An index that takes the columns that are not aliased."""
        return self._aliases[part].kept if part in self._aliases else slice(None)

    def _without_aliased(self, new: Predictors) -> Predictors:
        for part, aliases in self._aliases.items():
            aliases.warn_of_new_rows(new.blocks[part], new.index[new.kept])
        return replace(new, blocks=new.blocks | {part: x.drop(new.blocks[part]) for part, x in self._aliases.items()})
