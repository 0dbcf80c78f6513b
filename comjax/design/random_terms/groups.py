"""A formula's random terms. A group is kept as one code a row, and never as columns."""

import numpy as np
import pandas as pd

from comjax.checks import row_name
from comjax.design.blocks import Grouping, RandomTerm
from comjax.design.formulas.expression import Expression, unwrapped
from comjax.design.formulas.sides import Bar
from comjax.design.formulas.terms import Predictor
from comjax.design.levels import known_codes, level_codes, warn_of_lookalikes
from comjax.design.table import Table

_UNSEEN = (
    "which the fit has not seen. For such rows pass new_groups='average', the mean over groups, or new_groups='zero', "
    "a typical one. To treat all rows so, pass effects='average' or effects='zero'"
)


def values_of(factor: Expression, table: Table, kept: np.ndarray) -> pd.Series:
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


class Groups:
    """The interaction of some factors. With none, all rows are in one group."""

    def __init__(self, factors: list[Expression]) -> None:
        self._factors, self.levels = factors, pd.Index([0])
        self.name = ":".join(factor.name for factor in factors)
        self.columns = [name for factor in factors for name in factor.columns]

    def learn(self, table: Table, kept: np.ndarray) -> np.ndarray:
        """Take the levels from these rows, and give their codes."""
        found = [_factorize(values_of(factor, table, kept), factor.name) for factor in self._factors]
        codes, self.levels = found[0] if found else (np.zeros(kept.sum(), np.intp), self.levels)
        for more, levels in found[1:]:
            codes = np.unique(codes * len(levels) + more, return_inverse=True)[1]
        if len(found) > 1:
            examples = np.unique(codes, return_index=True)[1]
            self.levels = pd.MultiIndex.from_arrays([levels[own[examples]] for own, levels in found])
        return codes

    def codes(self, table: Table, kept: np.ndarray, grouping: Grouping) -> np.ndarray:
        """Of new rows, as `RandomTerm` has them. Rows that do not all say their group are in a new one each."""
        if grouping.has_no_effects:
            return np.full(kept.sum(), -1)
        if not table.has_complete(self.columns, kept):
            return len(self.levels) + np.arange(kept.sum())
        columns = [values_of(factor, table, kept) for factor in self._factors] or [pd.Series(np.zeros(kept.sum(), int))]
        values = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
        if grouping.new == "error":
            return known_codes(values, self.levels.tolist(), f"The group {self.name!r}", table.index[kept], _UNSEEN)
        codes = level_codes(values, self.levels.tolist() if grouping.seen else [])
        if grouping.new == "average":
            new = np.array([pd.factorize(x)[0] for x in columns])[:, codes < 0]
            codes[codes < 0] = len(self.levels) + np.unique(new, axis=1, return_inverse=True)[1].ravel()
        return codes


class Grouped:
    """One bar of a formula. The first table that `terms` is given fixes its levels."""

    def __init__(self, bar: Bar) -> None:
        self._bar, self._groups, self.predictors = bar, Groups(bar.factors), [Predictor(bar.columns)]
        self.columns, self.factors = self._groups.columns, [self._groups.columns]
        self._fitted: Table | None = None

    def _places(self, columns: int) -> list[slice]:
        return [slice(None)] if self._bar.is_correlated else [slice(j, j + 1) for j in range(columns)]

    def slopes(self, frame: pd.DataFrame, name: str, ends: tuple[float, float]) -> list[np.ndarray]:
        """Of each term's matrix in a number."""
        matrix = self.predictors[0].slopes(frame, frame.index, name, ends, own_offsets=False)[0]
        return [matrix[:, j] for j in self._places(matrix.shape[1])]

    def terms(
        self, frame: pd.DataFrame, table: Table, kept: np.ndarray, grouping: Grouping, weights: np.ndarray
    ) -> list[RandomTerm]:
        """Uncorrelated columns are a term each."""
        self._fitted, groups = self._fitted or table, self._groups
        block = self.predictors[0].block(frame, table.index[kept], {}, compact=False)[0]
        codes = groups.learn(table, kept) if table is self._fitted else groups.codes(table, kept, grouping)
        return [
            RandomTerm(groups.name, groups.levels, codes, block.names[j], block.matrix[:, j], self._bar.label)
            for j in self._places(len(block.names))
        ]
