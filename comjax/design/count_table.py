"""A table of counts with many outcomes, which is checked and read a few outcomes at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from comjax.design.table import Table
from comjax.estimation.counts import as_numbers, check_counts, suggestion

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

    def take(self, outcomes: Any) -> np.ndarray:
        part = self.matrix[outcomes]
        return np.asarray(part.toarray() if sparse.issparse(part) else part, np.float64)

    def chunks(self) -> Iterator[slice]:
        return chunks(*self.matrix.shape)

    def place(self, name: Any) -> int:
        if name not in self.names:
            raise KeyError(f"There is no outcome {name!r}.{suggestion(name, self.names)}")
        return int(self.names.get_loc(name))


def _check_shape(shape: tuple[int, ...], labels: Any, names: Any, index: pd.Index) -> None:
    if len(shape) != 2 or not shape[1]:
        raise ValueError(f"counts must be a table of rows by outcomes, but has shape {shape}.")
    is_by_label = labels is not None and not labels.equals(index)
    if (shape[0] != len(index) == shape[1]) or (is_by_label and set(names) == set(index) != set(labels)):
        raise ValueError(
            f"counts has {shape[0]} rows and {shape[1]} columns, and its columns match the rows of the data. It must "
            "be rows by outcomes, so transpose it: counts.T."
        )
    if shape[0] != len(index):
        raise ValueError(f"Lengths differ: counts has {shape[0]} rows, but the data have {len(index)}.")
    if is_by_label:
        raise ValueError(
            "The index of counts differs from that of the data. Reindex it, or give it the data's index with "
            "counts.set_axis(data.index) to match rows by position."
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


def read_counts(counts: Any, index: pd.Index, has_labels: bool) -> CountTable:
    """`index` is that of the data, and counts that are a DataFrame must share it if it `has_labels`."""
    is_frame = isinstance(counts, pd.DataFrame)
    if isinstance(counts, dict) or (hasattr(counts, "columns") and not is_frame):
        counts = pd.DataFrame({name: table.column(name) for table in [Table(counts)] for name in table.names})
    counts = counts if sparse.issparse(counts) or isinstance(counts, pd.DataFrame) else np.asanyarray(counts)
    labels = counts.index if is_frame and has_labels else None
    _check_shape(counts.shape, labels, getattr(counts, "columns", ()), index)
    names = getattr(counts, "columns", pd.RangeIndex(counts.shape[1]))
    if names.has_duplicates:
        raise ValueError(f"counts has more than one outcome named {names[names.duplicated()].tolist()[0]!r}.")
    if is_frame and all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in set(counts.dtypes)):
        counts = counts.sparse.to_coo()
    if sparse.issparse(counts) and counts.dtype.kind not in "biuf":
        raise TypeError(f"counts must hold real numbers, but has type {counts.dtype}.")
    matrix = sparse.csr_array(counts.T, copy=True) if sparse.issparse(counts) else _dense(counts, names, index)
    table = CountTable(matrix, names)
    for chunk in table.chunks():
        y = np.nan_to_num(table.take(chunk), posinf=np.inf, neginf=-np.inf)
        for i in np.flatnonzero(((y < 0) | (y != np.floor(y)) | (y > 2**53)).any(1)):
            check_counts(y[i], f"The outcome {names[chunk].tolist()[i]!r}", index)
    return table
