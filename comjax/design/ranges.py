"""Counts as they are recorded: an upper end for a censored count, the limits of a truncated row, and its trials."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from comjax.arrays.either import once_if_shared
from comjax.checks import check_trials, require, row_name
from comjax.design.blocks import Design, warn_of_formula

LIMITS = ("low", "high")
CONSTANTS = ("trials", *LIMITS)  # new rows need them too, and one number may stand for all
NAMES = {"upper": "upper", "low": "truncated's lower limit", "high": "truncated's upper limit", "trials": "trials"}
_BAND = re.compile(
    r"\s*(\d+\s*(\+|(-|\u2013|\u2014|to|\.\.)\s*\d+|(or|and|&)\s+\w+)"
    r"|([<>\u2264\u2265]=?|(more|less|fewer) than|over|under)\s*\d+)\s*",
    re.IGNORECASE,
)


def read_truncated(truncated: Any) -> tuple[bool, dict[str, Any]]:
    """Whether only the zeros are left out, and otherwise the limits that are set."""
    if truncated is None or (isinstance(truncated, bool | np.bool_ | int | np.integer) and truncated in (0, 1)):
        return bool(truncated), {}
    is_pair = isinstance(truncated, tuple | list) or (isinstance(truncated, np.ndarray) and truncated.ndim == 1)
    if not is_pair or len(truncated) != 2 or any(isinstance(x, bool | np.bool_) for x in truncated):
        raise TypeError(
            "truncated must be True, for a sample without zeros, or a pair (low, high), each a number, a column or "
            f"None; got {truncated!r}."
        )
    limits = {
        key: x
        for key, x, unlimited in zip(LIMITS, truncated, (0, np.inf), strict=True)
        if x is not None and not (np.ndim(x) == 0 and x == unlimited)
    }
    is_positive = list(limits) == ["low"] and np.ndim(limits["low"]) == 0 and limits["low"] == 1
    return (True, {}) if is_positive else (False, limits)


def _limits_of(
    numbers: Mapping[str, np.ndarray], names: Mapping[str, str], kept: np.ndarray, labels: pd.Index
) -> tuple[np.ndarray, ...]:
    if not any(key in numbers for key in LIMITS):
        return ()
    low, high = (
        numbers[key][kept] if key in numbers else np.full(len(labels), x) for key, x in (("low", 0.0), ("high", np.inf))
    )
    low_name, high_name = (names.get(key, NAMES[key]) for key in LIMITS)
    require((low >= 0) & (low == np.floor(low)) & (low < np.inf), low, low_name, "be a whole number, 0 or more", labels)
    require(
        (high >= low) & (high == np.floor(high)), high, high_name, f"be whole or inf, and not below {low_name}", labels
    )
    return once_if_shared(low), once_if_shared(high)


def constants_of(
    numbers: Mapping[str, np.ndarray], names: Mapping[str, str], kept: np.ndarray, labels: pd.Index
) -> dict[str, tuple[np.ndarray, ...]]:
    """The limits and the trials, as `Predictors` has them."""
    trials = (numbers["trials"][kept],) if "trials" in numbers else ()
    for own in trials:
        check_trials(0 * own, own, "", names["trials"], labels)
    return {"limits": _limits_of(numbers, names, kept, labels), "trials": tuple(map(once_if_shared, trials))}


def weights_with_trials(
    numbers: Mapping[str, np.ndarray], y: np.ndarray, rows: np.ndarray, name: str, trials_name: str, index: pd.Index
) -> dict[str, np.ndarray]:
    """The same numbers, with no weight in a row of no trials. `y` is for the `rows` that have all else, and raises
    there if it cannot be a count out of its trials."""
    weights, trials = numbers.get("weights", np.ones(len(index))), numbers["trials"]
    used = (weights > 0)[rows]
    if used.any():
        check_trials(y[used], trials[rows][used], name, trials_name, index[rows][used])
        if not trials[rows][used].any():
            raise ValueError(f"{trials_name} are all 0, which leaves no rows to fit.")
    return {**numbers, "weights": np.where((trials == 0) & (weights > 0), 0.0, weights)}


def constants_for_new_data(fitted: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    limits = {key: given.get(key, fitted[key]) for key in CONSTANTS if key in fitted}
    for key in (key for key, x in limits.items() if key not in given and np.ndim(x)):
        raise ValueError(f"{NAMES[key]} was an array, so new rows have none. Fit with a column's name in its place.")
    return limits


def check_within_limits(name: str, y: np.ndarray, design: Design, names: Mapping[str, str]) -> None:
    low, high = design.limits
    for key, limit, is_outside, side in ("low", low, y < low, "least"), ("high", high, y > high, "most"):
        value = np.broadcast_to(limit, y.shape)[is_outside.argmax()]
        require(~is_outside, y, name, f"be at {side} {names.get(key)} ({value:g})", design.labels)


def with_upper(design: Design, upper: np.ndarray | None, name: str) -> Design:
    """`upper` is for all the rows of the input."""
    if upper is None:
        return design
    if np.isnan(upper).any():
        warn_of_formula(
            f"A row in which {name} is missing is dropped. For a count with no upper end write inf there, and for one "
            "that is known exactly, the count itself."
        )
    upper = np.where(design.weights > 0, upper[design.kept], design.y)
    require(upper >= design.y, upper, name, f"be at least the outcome {design.outcome!r}", design.labels)
    require(upper == np.floor(upper), upper, name, "hold whole numbers or inf", design.labels)
    return replace(design, upper=upper) if (upper > design.y).any() else design


def refuse_bands_as_text(values: Any, name: str, labels: Any = None) -> None:
    if getattr(getattr(values, "dtype", None), "kind", "O") in "biuf":
        return
    for row, text in enumerate(np.asarray(values, object).ravel()):
        if isinstance(text, str) and _BAND.fullmatch(text):
            raise TypeError(
                f"{name} must hold numbers, but {row_name(row, labels)} is the text {text!r}, which looks like a "
                "range. Put the least that each count can be in the outcome, and the most in another column: '3-5' is "
                "3 and 5, and '6+' is 6 and inf. Then pass that column as upper='most'."
            )


class Bands(NamedTuple):
    """The ranges in which counts are recorded, in order. A count in none of them is recorded exactly."""

    lows: np.ndarray
    highs: np.ndarray

    def record(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The outcome and the upper end that the data would show."""
        if not len(self.lows):
            return counts, None
        band = self.lows.searchsorted(counts, "right") - 1
        is_inside = (band >= 0) & (counts <= self.highs[band])
        return np.where(is_inside, self.lows[band].astype(counts.dtype), counts), np.where(
            is_inside, self.highs[band], counts
        )


def bands_of(design: Design, purpose: str, advice: str = "") -> Bands:
    """The one way in which all rows were recorded. If two ranges overlap, there is none."""
    if (design := design.with_weight()).upper is None:
        return Bands(np.zeros(0), np.zeros(0))
    lows, highs = np.unique([design.y, design.upper], axis=1)
    for i in np.flatnonzero(lows[1:] <= highs[:-1])[:1]:
        raise ValueError(
            f"{purpose} must record counts as the data were, but the censoring differs between rows: one has "
            f"{lows[i]:g} to {highs[i]:g} and another {lows[i + 1]:g} to {highs[i + 1]:g}. So it is not known how "
            f"another count would have been recorded.{advice}"
        )
    return Bands(lows[highs > lows], highs[highs > lows])
