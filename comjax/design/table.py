"""Users' tables, of whatever library, read one column at a time and never modified."""

import copy
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from comjax.checks import as_numbers, row_name, suggestion

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
DATES = ("date", "datetime", "datetime64")  # as pandas infers them
_MOST_LISTED = 30
# What R, Stata, SAS, SPSS, SQL, spreadsheets and people write for a missing number.
_MISSING_MARK = re.compile(
    r"None|(?i:\.[a-z_]?|\.{2,}|[-\u2013\u2014?*]*|[#<]?n[./]?a[.>]?|nan|#?null!?|\\N|missing|#\S+[!?])"
)


def _is_polars(value: Any) -> bool:
    return type(value).__module__.startswith("polars")


def as_series(values: Any, name: str) -> pd.Series:
    if _is_polars(values):  # by way of lists, which needs no pyarrow
        kind = type(values.dtype).__name__
        if kind in ("Enum", "Categorical"):
            return pd.Series(
                pd.Categorical(values.to_list(), list(values.dtype.categories) if kind == "Enum" else None)
            )
        return pd.Series(
            values.to_numpy() if values.dtype.is_numeric() and not values.null_count() else values.to_list()
        )
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values).reset_index(drop=True)
    if np.ndim(values) != 1:
        raise ValueError(f"Column {name!r} must be one-dimensional, but has shape {np.shape(values)}.")
    return pd.Series(values if isinstance(values, list | tuple | np.ndarray) else np.asarray(values))


def _columns_of(data: Any) -> list[tuple[Any, Any]]:
    if _is_polars(data):
        frame = data.collect() if hasattr(data, "collect") else data
        return [(column.name, column) for column in frame.get_columns()]
    if isinstance(data, list | tuple) and all(isinstance(row, Mapping) for row in data):
        data = pd.DataFrame(list(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    if isinstance(data, pd.DataFrame | pd.Series | Mapping):  # a Series is one row
        return list(data.items())
    raise TypeError(
        f"data must be a pandas or polars data frame, a dict of columns or a list of dicts; got {type(data).__name__}."
    )


def has_labels(data: Any) -> bool:
    """Whether a table brings its own labels for the rows."""
    is_labelled = isinstance(data, Mapping) and any(isinstance(x, pd.Series) for x in data.values())
    return is_labelled or isinstance(data, pd.DataFrame)


def common_index(values: Mapping[str, Any], index: pd.Index | None = None) -> pd.Index:
    """The row labels of arrays that must line up, with each other and with `index` if it is given."""
    sized = {name: value for name, value in values.items() if np.ndim(value) > 0}
    owner = "the data"
    for name, value in sized.items():
        if index is None and isinstance(value, pd.Series | pd.DataFrame):
            index, owner = value.index, name
    if index is None:
        owner = next(iter(sized), owner)
        index = pd.RangeIndex(len(sized[owner]) if sized else min(len(values), 1))  # scalars alone are one row
    for name, value in sized.items():
        if len(value) != len(index):
            raise ValueError(f"Lengths differ: {name} has {len(value)} rows, but {owner} has {len(index)}.")
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(index):
            raise ValueError(
                f"The index of {name} differs from that of {owner}. Reindex it, or pass its .to_numpy() to "
                "match rows by position."
            )
    return index


def unknown_column(name: str, columns: list[str], where: str = "", advice: str = "") -> ValueError:
    """The error for a name that is no column. It lists them, which shows up a title row or a wrong separator."""
    if normalize("NFKC", name) in (normalize("NFKC", column) for column in columns):
        advice = " The two look alike but are different Unicode characters; rename the column."
    elif any(name in column.split() for column in columns):
        advice = " Put a name with spaces in backticks."
    if len(columns) == 1 and name in re.split(r'["\s]*[;,|\t]["\s]*', columns[0]):
        advice = " Was the file read with the wrong separator?"
    elif sum(column.startswith("Unnamed: ") for column in columns) > len(columns) / 2 - 1 >= 0:
        advice += " Is there a title above the header?"
    shown = ", ".join(repr(column[:80]) for column in columns[:_MOST_LISTED]) or "none"
    more = f" and {len(columns) - _MOST_LISTED} more" * (len(columns) > _MOST_LISTED)
    return ValueError(
        f"Unknown column {name!r}{where}.{suggestion(name, columns)}{advice} The table's columns are {shown}{more}."
    )


class Table:
    """Named columns of equal length. `index` holds the row labels: a pandas index, or else the positions."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Table):
            vars(self).update(vars(data))
            return
        pairs = [(str(name), values) for name, values in _columns_of(data)]
        self._columns: dict[str, Any] = dict(pairs)
        self._repeated = {name for name, count in Counter(name for name, _ in pairs).items() if count > 1}
        self.index = (
            data.index if isinstance(data, pd.DataFrame) else common_index({f"column {n!r}": v for n, v in pairs})
        )
        if isinstance(data, pd.Series) and data.name is not None and len(self.index) == 1:
            self.index = pd.Index([data.name])
        if len(self.index) == 0:
            raise ValueError("The data have no rows.")

    @property
    def names(self) -> list[str]:
        return list(self._columns)

    @property
    def booleans(self) -> frozenset[str]:
        """The names of the columns of True and False."""

        def is_boolean(values: Any) -> bool:
            first = values[0] if isinstance(values, list | tuple) else None
            return isinstance(first, bool | np.bool_) or str(getattr(values, "dtype", "")).lower().startswith("bool")

        return frozenset(name for name, values in self._columns.items() if is_boolean(values))

    def column(self, name: str) -> pd.Series:
        """The column by position, with its missing values."""
        if name not in self._columns:
            raise unknown_column(name, self.names)
        if name in self._repeated:
            raise ValueError(f"The data have more than one column named {name!r}.")
        values = self._columns[name]
        return as_series([values] * len(self.index) if np.ndim(values) == 0 else values, name)

    def copy(self) -> "Table":
        """The same with its own columns, which a later change to the user's data does not reach."""
        table = copy.copy(self)
        table._columns = {name: copy.copy(values) for name, values in self._columns.items()}
        for name, values in table._columns.items():
            if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):  # whose plain copy is a view
                table._columns[name] = values.copy()
        return table

    def with_column(self, name: str, values: Any, without: Iterable[str] = ()) -> "Table":
        table = copy.copy(self)
        table._columns = {key: x for key, x in self._columns.items() if key not in without} | {name: values}
        return table

    def complete_rows(self, names: Iterable[str]) -> np.ndarray:
        complete = np.ones(len(self.index), bool)
        for name in names:
            column = self.column(name)
            complete &= ~column.isna().to_numpy()
            if column.dtype.kind == "f":  # a nullable float can hold NaN beside its own missing value
                complete &= ~np.isnan(column.to_numpy(float, na_value=np.nan))
        return complete

    def has_complete(self, names: list[str], rows: np.ndarray) -> bool:
        return set(names) <= set(self.names) and bool(self.complete_rows(names)[rows].all())

    def frame(self, names: Iterable[str], rows: np.ndarray) -> pd.DataFrame:
        """Complete rows of some columns, in plain types."""
        labels = self.index[rows]
        columns = {name: _plain(self.column(name)[rows], name, labels) for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(labels)))


def _plain(column: pd.Series, name: str, labels: pd.Index) -> Any:
    """A column without missing values as bool, int64, float64 or a Categorical, where it is one of these.

    Narrow and unsigned integers are widened, because a formula's arithmetic would wrap them around.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().array
    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        return pd.Categorical(column.to_numpy(object))
    if kind == "boolean":
        return column.to_numpy(bool)
    if kind == "integer" and column.abs().max() < 2**53:
        return column.to_numpy(np.int64)
    if kind in _NUMERIC_OBJECTS or kind.startswith("mixed"):
        return as_numbers(column, f"Column {name!r}", labels)
    return column.array


def in_days(values: Any) -> tuple[str, np.ndarray | None]:
    """What a column holds, in words, and for dates, periods or durations their days, which count from 1970."""
    column = pd.Series(values)
    column = column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else column
    if pd.api.types.infer_dtype(column) in DATES:
        return "dates", (
            pd.to_datetime(column, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
        ).dt.total_seconds().to_numpy() / 86400
    return (
        ("durations", column.dt.total_seconds().to_numpy() / 86400) if column.dtype.kind == "m" else ("no dates", None)
    )


def refuse_numbers_as_text(table: Table, name: str, rows: np.ndarray, knows_marks: bool = True) -> None:
    """Raise if a text column is really numbers, which would otherwise become a factor without a word."""
    column = table.column(name)[rows]
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(column) != "string":
        return
    levels = pd.Series(column.unique(), dtype=object)
    numeric = pd.to_numeric(
        levels.str.normalize("NFKC").str.replace(r"[\s,%$€£\u2212]", "", regex=True), errors="coerce"
    ).notna()
    # A few labels such as "0", "1", "2+" make a factor; many numbers and a stray "n/a" do not.
    marks = knows_marks and numeric.any() and all(_MISSING_MARK.fullmatch(x.strip()) for x in levels[~numeric])
    if marks or numeric.all() or numeric.sum() > max(10, len(levels) / 2):
        row = int(np.argmax(column.to_numpy(object) == levels[numeric.argmin()]))
        raise TypeError(
            f"Column {name!r} holds numbers stored as text: {row_name(row, table.index[rows])} is "
            f"{column.iloc[row]!r}. "
            f"Convert it to a numeric type, or write C({name}) to use it as a factor."
            + " If that marks a missing value, read the file with na_values."
            * (not numeric.all())
        )
