"""Checks on counts and weights whose values are known. Each error names the column and the first bad row."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np

MOST_RESULT_CELLS = 100_000_000  # 800 MB, of which a few copies are made
MOST_REPEATS = 1_000_000  # of a bootstrap or a test by simulation, and the iterations of a chain


def row_name(position: int, labels: Any = None) -> str:
    """A row by its label in the pandas index `labels`, or by its position if there is none."""
    label = position if labels is None else labels[position : position + 1].tolist()[0]
    return f"row {label!r}"


def require(good: np.ndarray, values: np.ndarray, name: str, rule: str, labels: Any = None) -> None:
    """Raise unless all of `good` holds."""
    if not good.all():
        row, failures = int(np.argmin(good)), f"{int((~good).sum())} of {good.size} rows fail"
        raise ValueError(f"{name} must {rule}, but {row_name(row, labels)} is {values[row]:.15g} ({failures}).")


def check_counts(y: np.ndarray, name: str, labels: Any = None) -> None:
    require(np.isfinite(y), y, name, "be finite", labels)
    require(y >= 0, y, name, "hold counts, which are never negative", labels)
    require(y == np.floor(y), y, name, "hold counts, which are whole numbers, not fractions", labels)
    require(y <= 2**53, y, name, "be at most 2**53, beyond which float64 cannot hold every integer", labels)


def check_trials(y: np.ndarray, trials: np.ndarray, name: str, trials_name: str, labels: Any = None) -> None:
    """Of the rows with weight. `name` is that of the counts."""
    y, trials = np.broadcast_arrays(y, trials)
    require(~np.isnan(trials), trials, trials_name, "not be missing (to leave a row out, drop it)", labels)
    is_whole = (trials >= 0) & (trials == np.floor(trials)) & (trials <= 2**53)
    require(is_whole, trials, trials_name, "be whole numbers, 0 or more", labels)
    if (y % 1 > 0).any() and not (y > 1).any():
        raise ValueError(
            f"{name} holds proportions, but must be the count of successes. Multiply it by {trials_name}, and round."
        )
    require(~(y > trials), y, name, f"be at most its {trials_name} ({trials[np.argmax(y > trials)]:g})", labels)


def check_count(value: int, name: str, least: int = 1, most: int | None = None) -> None:
    """Of an argument that counts something."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    if most is not None and value > most:
        raise ValueError(f"{name} must be {most:,} or less; got {value:,}.")


def check_table(rows: int, columns: int, what: str) -> None:
    """Of a result, before it is made. `what` names its columns."""
    if int(rows) * int(columns) > MOST_RESULT_CELLS:
        raise ValueError(
            f"A table of {rows:,} rows by {columns:,} {what} is too large, where the limit is {MOST_RESULT_CELLS:,} "
            f"cells. Ask for fewer {what} or fewer rows at a time."
        )


def check_weights(weights: np.ndarray, name: str, labels: Any = None) -> None:
    require(np.isfinite(weights) & (weights >= 0), weights, name, "be finite and not negative", labels)
    if not weights.any():
        raise ValueError(f"{name} are all 0, which leaves no rows to fit.")


def _is_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def as_numbers(values: Any, name: str, labels: Any = None) -> np.ndarray:
    """A float64 copy of a list, an array or a data frame column, with NaN where a value is missing."""
    if hasattr(values, "isna"):  # pandas, whose nullable types have a missing value that is no float
        missing = np.asarray(values.isna())
        values = np.where(missing, np.nan, np.asarray(values, object)) if missing.any() else np.asarray(values)
    array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.dtype.kind in "OUST":
        cells = np.asarray(values, object)
        if texts := [(i, x) for i, x in enumerate(cells.flat) if isinstance(x, str | bytes)]:
            # One stray word makes a reader keep a whole column as text, and that word is the row to show.
            cell, text = next(((i, x) for i, x in texts if not _is_number(x)), texts[0])
            row = row_name(cell // int(np.prod(cells.shape[1:])), labels)
            raise TypeError(f"{name} must hold numbers, but {row} is the text {text!r}. Convert it to a numeric type.")
    elif array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold numbers, but has type {array.dtype}.")
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers: {error}.") from None


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, to end an error message with."""
    by_folded = {str(choice).casefold(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(word).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
