"""The rows of a table with some of their variables set to other values, which is what an effect compares."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from comjax.design.blocks import FormulaWarning, Predictors
from comjax.estimation.counts import suggestion

_STEP = 1e-5  # of a central difference, in the variable's own scale


@dataclass(frozen=True)
class Variables:
    """
    Attributes:
        levels: Each variable of the formulas with its levels, the baseline first, or None if it is a number.
        ranges: The lowest and the highest fitted value of each number.
        column: Gives any column's values in the rows.
        weights: Those of the rows.
        build: Gives the rows' predictors with some columns replaced.
    """

    levels: dict[str, list[Any] | None]
    ranges: dict[str, tuple[float, float]]
    column: Callable[[str], pd.Series]
    weights: np.ndarray
    build: Callable[[Mapping[str, Any]], Predictors]

    def check(self, name: str) -> None:
        if name not in self.levels:
            raise ValueError(
                f"{name!r} is no variable of the model, which has {list(self.levels)}.{suggestion(name, self.levels)}"
            )

    def nudged(self, name: str) -> tuple[Predictors, Predictors, np.ndarray] | None:
        """The predictors a small step below and above each row's own value, and the distances between the two.

        A step such as I(x > 0) has no slope, so at its edge the other side's slope is taken, as it is at an end of
        the fitted range, where a spline stops. None if the variable enters only by steps.
        """
        x, (lowest, highest) = self.column(name).to_numpy(float), self.ranges[name]
        scale = (highest - lowest) / 4 or max(abs(highest), 1.0)
        step = _STEP * (np.minimum(x, scale) if min(lowest, x.min()) > 0 else np.full(len(x), scale))
        down, up = np.where(x == lowest, x, x - step), np.where((x == highest) & (x != lowest), x, x + step)
        here = self.build({})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FormulaWarning)  # given once, above
            below, above = self.build({name: down}), self.build({name: up})

        def change(own: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
            shape = (-1, *[1] * (own.ndim - 1))
            with np.errstate(divide="ignore", invalid="ignore"):
                back, ahead = (own - low) / (x - down).reshape(shape), (high - own) / (up - x).reshape(shape)
            back, ahead = np.where(np.isnan(back), ahead, back), np.where(np.isnan(ahead), back, ahead)
            jumps = np.abs(ahead - back) * step.reshape(shape) > 1e-3 * np.abs(np.array([low, own, high])).max()
            slope = np.where(jumps, np.where(np.abs(back) < np.abs(ahead), back, ahead), (back + ahead) / 2)
            slope = np.where(
                np.abs(slope) * step.reshape(shape) > 0.1 * np.abs(np.array([low, own, high])).max(), 0, slope
            )
            return slope * step.reshape(shape)

        changes = [
            change(*np.broadcast_arrays(*arrays))
            for arrays in zip(*(p.arrays for p in (here, below, above)), strict=True)
        ]
        if not any(moved.any() for moved in changes):
            return None
        low, high = (
            here.with_arrays([a + sign * d if d.any() else a for a, d in zip(here.arrays, changes, strict=True)])
            for sign in (-1, 1)
        )
        return low, high, 2 * step
