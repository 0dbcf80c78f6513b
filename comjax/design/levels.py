"""The levels of a factor: those that look alike, and those of new data."""

import re
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from comjax.checks import row_name, suggestion
from comjax.design.blocks import warn_of_formula

_MOST_SHOWN = 5
_WHOLE_NUMBER = re.compile(r"^([-+]?\d+)[.,]0+$")  # as a spreadsheet, or a column with missing values, writes it
_BLANKS = re.compile(r"[\s\u200b-\u200d\u2060\ufeff]")  # with the spaces that have no width


def _warn_of_numbers_and_text(name: str, levels: Any) -> None:
    if not pd.api.types.infer_dtype(levels).startswith("mixed"):
        return
    texts, others = [x for x in levels if isinstance(x, str)], {x for x in levels if not isinstance(x, str)}
    twins = [
        text for text, number in zip(texts, pd.to_numeric(texts, errors="coerce"), strict=True) if number in others
    ]
    if twins:
        warn_of_formula(
            f"{name} has {len(twins)} of its levels both as a number and as text, such as {twins[0]!r}. They count as "
            "different levels, so convert the column to one type if they are the same."
        )


def warn_of_lookalikes(name: str, levels: Any) -> None:
    """Warn of levels that differ only in case, spaces, their ending or Unicode form, or as number and text."""
    _warn_of_numbers_and_text(name, levels)
    alike: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            plain = _BLANKS.sub("", normalize("NFKC", level).casefold()).rstrip(".")
            alike.setdefault(_WHOLE_NUMBER.sub(r"\1", plain), []).append(str(level))
    sets = [group for group in alike.values() if len(group) > 1]
    if not sets:
        return

    def show(group: list[str]) -> str:
        prints_alike = len({normalize("NFKC", level) for level in group}) < len(group)
        return " and ".join(f"{level!r} ({level!a})" if prints_alike else repr(level) for level in group)

    more = f"; and {len(sets) - _MOST_SHOWN} more" * (len(sets) > _MOST_SHOWN)
    warn_of_formula(
        f"{name} has levels that differ only in case, spaces, a final full stop or '.0', or Unicode form: "
        f"{'; '.join(map(show, sets[:_MOST_SHOWN]))}{more}. They count as different levels, so merge any that are one."
    )


def level_codes(values: Any, levels: list[Any]) -> np.ndarray:
    """Each value's place among the levels, or -1. They are matched by value, so 1, 1.0 and True are one level."""
    codes, found = pd.factorize(values if isinstance(values, pd.Series) else pd.Series(values))
    places = {level: place for place, level in enumerate(levels)}
    return np.array([*(places.get(value, -1) for value in found), -1])[codes]


def known_codes(values: Any, levels: list[Any], name: str, labels: pd.Index, complaint: str) -> np.ndarray:
    """The same, where a value that is no level raises."""
    codes = level_codes(values, levels)
    if (codes < 0).any():
        row = int(codes.argmin())
        value = pd.Series(values).iloc[row : row + 1].tolist()[0]
        raise ValueError(
            f"{name} has the level {value!r} in {row_name(row, labels)}, {complaint}.{suggestion(value, levels)}"
        )
    return codes


def like_fitted(column: pd.Series, fitted: Any) -> Any:
    """A column of new data in the type that it had in the fit, if its values allow that."""
    if isinstance(fitted, pd.CategoricalDtype):
        levels = list(fitted.categories)
        levels += list(pd.unique(column[level_codes(column, levels) < 0]))
        return pd.Categorical.from_codes(level_codes(column, levels), levels, fitted.ordered)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "bif":
        column = column.astype(column.cat.categories.dtype)
    if fitted.kind in "bif" and column.dtype.kind in "bif":
        with np.errstate(invalid="ignore"):
            same = column.to_numpy().astype(fitted)
        return same if (same == column).all() else column
    return column
