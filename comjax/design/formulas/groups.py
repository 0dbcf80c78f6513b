"""A formula's random terms. A group is kept as one code a row, and never as columns."""

import numpy as np
import pandas as pd

from comjax.design.blocks import RandomTerm
from comjax.design.formulas.expression import Expression, unwrapped
from comjax.design.formulas.reader import Bar
from comjax.design.formulas.terms import Predictor
from comjax.design.levels import known_codes, warn_of_lookalikes
from comjax.design.table import Table
from comjax.estimation.counts import row_name

_UNSEEN = (
    "which the fit has not seen. For a new group pass effects='average', the mean over groups, or effects='zero', "
    "a typical one"
)


def _values(factor: Expression, table: Table, kept: np.ndarray) -> pd.Series:
    """A column is taken as it is, since labels such as long integers would not survive as floats."""
    if factor.is_column:
        return table.column(factor.name)[kept]
    labels = table.index[kept]
    values = unwrapped(factor.evaluate(table.frame(factor.columns, kept), labels))
    if np.shape(values) != labels.shape:
        raise ValueError(f"The group {factor.name} must give one label a row, but has shape {np.shape(values)}.")
    if (missing := np.asarray(pd.isna(values))).any():
        raise ValueError(f"The group {factor.name} is missing in {row_name(int(missing.argmax()), labels)}.")
    return pd.Series(values)


def _factorize(values: pd.Series, name: str) -> tuple[np.ndarray, pd.Index]:
    codes, levels = pd.factorize(values, sort=True)
    warn_of_lookalikes(f"Column {name!r}", levels)
    return codes, pd.Index(levels.tolist(), name=name, tupleize_cols=False)


class Grouped:
    """One bar of a formula. The first table that `terms` is given fixes its levels."""

    def __init__(self, bar: Bar) -> None:
        self._bar, self.predictor = bar, Predictor(bar.columns)
        self.name, self._levels = ":".join(factor.name for factor in bar.factors), pd.Index([])
        self._fitted: Table | None = None
        self.columns = [name for factor in bar.factors for name in factor.columns]

    def _codes(self, table: Table, kept: np.ndarray) -> np.ndarray:
        self._fitted = self._fitted or table
        is_fit = table is self._fitted
        columns = [_values(factor, table, kept) for factor in self._bar.factors]
        if not is_fit:
            values = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
            return known_codes(values, self._levels.tolist(), f"The group {self.name!r}", table.index[kept], _UNSEEN)
        found = [_factorize(x, factor.name) for x, factor in zip(columns, self._bar.factors, strict=True)]
        codes, self._levels = found[0]
        for more, levels in found[1:]:
            codes = np.unique(codes * len(levels) + more, return_inverse=True)[1]
        if len(found) > 1:
            examples = np.unique(codes, return_index=True)[1]
            self._levels = pd.MultiIndex.from_arrays([levels[own[examples]] for own, levels in found])
        return codes

    def _new_groups(self, table: Table, kept: np.ndarray) -> np.ndarray:
        """Rows that do not all say their group are in one each."""
        if not set(self.columns) <= set(table.names) or not table.complete_rows(self.columns)[kept].all():
            return np.arange(kept.sum())
        return np.unique(
            [pd.factorize(_values(x, table, kept))[0] for x in self._bar.factors], axis=1, return_inverse=True
        )[1].ravel()

    def _places(self, columns: int) -> list[slice]:
        return [slice(None)] if self._bar.is_correlated else [slice(j, j + 1) for j in range(columns)]

    def slopes(self, frame: pd.DataFrame, name: str, ends: tuple[float, float]) -> list[np.ndarray]:
        """Of each term's matrix in a number."""
        matrix = self.predictor.slopes(frame, frame.index, name, ends, own_offsets=False)[0]
        return [matrix[:, j] for j in self._places(matrix.shape[1])]

    def terms(self, frame: pd.DataFrame, table: Table, kept: np.ndarray, grouped: bool) -> list[RandomTerm]:
        """Uncorrelated columns are a term each. Unless they are `grouped`, the rows are in groups of their own."""
        block = self.predictor.block(frame, table.index[kept], {}, compact=False)[0]
        codes = self._codes(table, kept) if grouped else self._new_groups(table, kept)
        places = self._places(len(block.names))
        return [RandomTerm(self.name, self._levels, codes, block.names[j], block.matrix[:, j]) for j in places]
