"""A table of counts with many outcomes, which is checked and read a few outcomes at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from comjax.checks import as_numbers, check_counts, suggestion
from comjax.design.table import Table, has_labels

CELLS_A_CHUNK = 2**20


def chunks(outcomes: int, rows: int) -> Iterator[slice]:
    """Of about equal size."""
    count = min(-(-outcomes * rows // CELLS_A_CHUNK), outcomes)
    return (slice(i * outcomes // count, (i + 1) * outcomes // count) for i in range(count))


@dataclass(frozen=True)
class CountTable:
    """`matrix` is outcomes by rows, dense or in SciPy's CSR form, with NaN for a missing count."""

    matrix: Any
    names: pd.Index
    index: pd.Index

    def take(self, outcomes: Any) -> np.ndarray:
        part = self.matrix[outcomes]
        return np.asarray(part.toarray() if sparse.issparse(part) else part, np.float64)

    def chunks(self) -> Iterator[slice]:
        return chunks(*self.matrix.shape)

    def place(self, name: Any) -> int:
        if name not in self.names:
            raise KeyError(f"There is no outcome {name!r}.{suggestion(name, self.names)}")
        return int(self.names.get_loc(name))


def _check_rows(name: str, shape: tuple[int, ...], labels: Any, names: Any, index: pd.Index) -> None:
    is_by_label = labels is not None and not labels.equals(index)
    if (shape[0] != len(index) == shape[1]) or (is_by_label and set(names) == set(index) != set(labels)):
        raise ValueError(
            f"{name} has {shape[0]} rows and {shape[1]} columns, and its columns match the rows of the data. It must "
            f"be rows by outcomes, so transpose it: {name}.T."
        )
    if shape[0] != len(index):
        raise ValueError(f"Lengths differ: {name} has {shape[0]} rows, but the data have {len(index)}.")
    if is_by_label:
        raise ValueError(
            f"The index of {name} differs from that of the data. Reindex it, or give it the data's index with "
            f"{name}.set_axis(data.index) to match rows by position."
        )


def _numbers(part: Any, names: pd.Index, index: pd.Index) -> np.ndarray:
    """Some outcomes by rows."""
    kinds = part.dtypes if isinstance(part, pd.DataFrame) else [part.dtype]
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in set(kinds)) and not np.ma.isMaskedArray(part):
        return np.asarray(part, np.float64).T
    columns = (x for _, x in part.items()) if isinstance(part, pd.DataFrame) else part.T
    return np.array(
        [as_numbers(x, f"The outcome {name!r}", index) for name, x in zip(names.tolist(), columns, strict=True)]
    )


def _dense(counts: Any, names: pd.Index, index: pd.Index) -> np.ndarray:
    """A copy, in float32 where that holds every count."""
    matrix = np.empty(counts.shape[::-1], np.float32)
    for chunk in chunks(*matrix.shape):
        numbers = _numbers(getattr(counts, "iloc", counts)[:, chunk], names[chunk], index)
        with np.errstate(over="ignore"):
            is_exact = np.array_equal(numbers.astype(matrix.dtype), numbers, equal_nan=True)
        matrix = matrix if is_exact else matrix.astype(np.float64)
        matrix[chunk] = numbers
    return matrix


def _read_table(values: Any, name: str, data: Table | None, is_by_label: bool) -> CountTable:
    values = values.tocsr() if sparse.issparse(values) else values  # one of SciPy's formats is a dict too
    is_by_label = is_by_label and has_labels(values)
    if isinstance(values, dict) or (hasattr(values, "columns") and not isinstance(values, pd.DataFrame)):
        table = Table(values)
        values = pd.DataFrame({key: table.column(key) for key in table.names}).set_axis(table.index)
    is_frame = isinstance(values, pd.DataFrame)
    values = values if sparse.issparse(values) or is_frame else np.asanyarray(values)
    if len(values.shape) != 2 or not values.shape[1]:
        raise ValueError(f"{name} must be a table of rows by outcomes, but has shape {values.shape}.")
    index, names = (values.index, values.columns) if is_frame else map(pd.RangeIndex, values.shape)
    if data is not None:
        _check_rows(name, values.shape, index if is_by_label else None, names, data.index)
        index = data.index
    if names.has_duplicates:
        raise ValueError(f"{name} has more than one outcome named {names[names.duplicated()].tolist()[0]!r}.")
    if is_frame and all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in set(values.dtypes)):
        values = values.sparse.to_coo()
    if sparse.issparse(values) and values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but has type {values.dtype}.")
    matrix = sparse.csr_array(values.T, copy=True) if sparse.issparse(values) else _dense(values, names, index)
    return CountTable(matrix, names, index)


def read_counts(counts: Any, data: Table | None = None, is_by_label: bool = False) -> CountTable:
    """Counts whose rows have labels must have those of the data, if the rows go by label."""
    table = _read_table(counts, "counts", data, is_by_label)
    for chunk in table.chunks():
        y = np.nan_to_num(table.take(chunk), posinf=np.inf, neginf=-np.inf)
        for i in np.flatnonzero(((y < 0) | (y != np.floor(y)) | (y > 2**53)).any(1)):
            check_counts(y[i], f"The outcome {table.names[chunk].tolist()[i]!r}", table.index)
    return table


def is_by_outcome(values: Any) -> bool:
    """Whether an exposure, an offset or the trials are a table, and not one column."""
    return isinstance(values, dict) or (len(shape := np.shape(values)) == 2 and shape[1] > 1)


def read_by_outcome(values: Any, name: str, counts: CountTable, data: Table, is_by_label: bool) -> CountTable:
    """A number for each count. If both tables name their outcomes, those go by name."""
    table = _read_table(values, name, data, is_by_label)
    is_bare = sparse.issparse(values) or not (isinstance(values, dict) or hasattr(values, "columns"))
    if is_bare or (
        any(x.names.equals(pd.RangeIndex(len(x.names))) for x in (table, counts))
        and not counts.names.isin(table.names).all()
    ):
        if len(table.names) != len(counts.names):
            raise ValueError(f"{name} has {len(table.names):,} outcomes, but counts has {len(counts.names):,}.")
        return replace(table, names=counts.names)
    if ((places := table.names.get_indexer(counts.names)) < 0).any():
        raise ValueError(
            f"{name} has no column for the outcome {counts.names[places < 0].tolist()[0]!r}. Give it the columns of "
            "counts, or pass its .to_numpy() to match them by position."
        )
    return replace(table, matrix=table.matrix[places], names=counts.names)
