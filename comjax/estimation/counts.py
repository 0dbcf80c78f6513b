"""Checks on counts and weights whose values are known. Each error names the column and the first bad row."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def require(good: np.ndarray, values: np.ndarray, name: str, rule: str, labels: Sequence[Any] | None = None) -> None:
    """Raise unless all of `good` holds. `labels` name the rows; the default is their positions."""
    if not good.all():
        row = int(np.argmin(good))
        label = row if labels is None else labels[row]
        label = label.item() if isinstance(label, np.generic) else label
        raise ValueError(
            f"{name} must {rule}, but row {label!r} is {values[row]:.10g} ({int((~good).sum())} of {good.size} rows fail)."
        )


def check_counts(y: np.ndarray, name: str, labels: Sequence[Any] | None = None) -> None:
    require(np.isfinite(y), y, name, "be finite", labels)
    require(y >= 0, y, name, "hold counts, which are never negative", labels)
    require(y == np.floor(y), y, name, "hold counts, which are whole numbers, not fractions", labels)
    require(y <= 2**53, y, name, "be at most 2**53, beyond which float64 cannot hold every integer", labels)


def check_weights(weights: np.ndarray, name: str, labels: Sequence[Any] | None = None) -> None:
    require(np.isfinite(weights) & (weights >= 0), weights, name, "be finite and not negative", labels)
    if not weights.any():
        raise ValueError(f"{name} are all 0, which leaves no rows to fit.")


def as_numbers(values: Any, name: str, labels: Sequence[Any] | None = None) -> np.ndarray:
    """A float64 copy of a list, an array or a data frame column, with NaN where a value is missing."""
    if hasattr(values, "isna"):  # pandas, whose nullable types have a missing value that is no float
        missing = np.asarray(values.isna())
        values = np.where(missing, None, np.asarray(values, object)) if missing.any() else np.asarray(values)
    array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.dtype.kind not in "biufO" or (
        array.dtype.kind == "O" and any(isinstance(x, str | bytes) for x in array.flat)
    ):
        cells = np.asarray(values, object)
        cell = next((i for i, x in enumerate(cells.flat) if isinstance(x, str | bytes)), None)
        if cell is None:
            raise TypeError(f"{name} must hold numbers, but has type {array.dtype}.")
        row = cell // max(int(np.prod(cells.shape[1:])), 1)
        label = row if labels is None else labels[row]
        label = label.item() if isinstance(label, np.generic) else label
        raise TypeError(
            f"{name} must hold numbers, but row {label!r} is the text {cells.flat[cell]!r}. Convert it to a numeric type."
        )
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers: {error}.") from None
