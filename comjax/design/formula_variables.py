"""The variables of a model from formulas: the rows that an effect averages over, and how to change them."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from comjax.checks import as_numbers, check_weights
from comjax.design.blocks import Grouping, Predictors, complete_rows_of_new_data
from comjax.design.from_formulas import FormulaSource
from comjax.design.parts import LOCATION
from comjax.design.source import OFFSET_OF, as_vector, weights_of_new_rows, without_none
from comjax.design.table import Table, unknown_column
from comjax.design.variables import FEW_VALUES, Variables


class _Rows:
    """The complete rows with weight, of new data or, for None, of the fit."""

    def __init__(self, source: FormulaSource, data: Any, vectors: Mapping[str, Any], grouping: Grouping) -> None:
        self.source, self._grouping = source, grouping
        rows: Predictors
        if data is None:
            self.table, rows, weights = source.table, source.design.grouped(grouping), source.design.weights
            self._given = {key: x for key, x in source.vectors.items() if key not in ("weights", "upper")}
            kept = rows.kept.copy()
        else:
            self.table = Table(data)
            rows = source.predictors(data, vectors, grouping)
            self._given = without_none(vectors)
            weights = self._new_weights()
            for trials in rows.trials:
                weights = weights * (rows.aligned(trials + np.zeros(rows.kept.sum())) != 0).to_numpy()
            kept = complete_rows_of_new_data((rows.kept & ~np.isnan(weights)) | (weights == 0)) & rows.kept
            check_weights(weights := weights[kept], "weights", self.table.index[kept])
        kept[kept] = weights > 0
        self.kept, self.weights = kept, weights[weights > 0]
        self._groups = [term.take(kept[rows.kept]) for term in rows.random]
        self._vectors, self._has_own_offsets = source.offsets_for(self._given)
        named = [x for x in self._vectors.values() if isinstance(x, str)]
        names = [*source.columns(self._has_own_offsets), *named, *source.group_columns * grouping.seen]
        unneeded = source.unneeded_columns(grouping)
        for name in unneeded.keys() - set(self.table.names):
            self.table = self.table.with_column(name, unneeded[name])
        self._columns = {name: self.column(name).array for name in names} | unneeded

    def _new_weights(self) -> np.ndarray:
        source, table, name = self.source, self.table, self.source.vectors.get("weights")
        if isinstance(name, str) and name in table.names:
            return as_numbers(table.column(name), f"weights {name!r}", table.index)
        shared = [name for name in source.used_columns if name in table.names]
        is_own = table.index.equals(source.table.index) and all(
            table.column(name).equals(source.used_columns[name]) for name in shared
        )
        return weights_of_new_rows(source.design, len(table.index), is_own)

    def column(self, name: str) -> pd.Series:
        return self.table.column(name)[self.kept]

    def _frame(self, changes: Mapping[str, Any]) -> pd.DataFrame:
        if unknown := changes.keys() - self._columns.keys():
            raise unknown_column(str(min(unknown, key=str)), list(self._columns), " among those that the model uses")
        return pd.DataFrame(self._columns | dict(changes), self.table.index[self.kept])

    def build(self, changes: Mapping[str, Any], still: Collection[str] = ()) -> Predictors:
        """Rows stay in their groups, unless a column that tells the group is set. The columns that are `still` change
        neither a row's groups nor the columns of its random slopes."""
        if self.source.random_columns.isdisjoint(still):
            return self._built(changes, not changes.keys().isdisjoint(self.source.group_columns))
        moved, own = self._built(changes, False), self.build({key: x for key, x in changes.items() if key not in still})
        return moved.with_random(
            [old if x.basis is None else x for x, old in zip(moved.random, own.random, strict=True)]
        )

    def _built(self, changes: Mapping[str, Any], sets_groups: bool) -> Predictors:
        given = {
            key: x if isinstance(x, str) else as_vector(x, key, self.table.index)[self.kept]
            for key, x in self._given.items()
        }
        regrouped = self._grouping.seen and sets_groups
        grouping = self._grouping if regrouped or not self._grouping.seen else Grouping(False, "average")
        new = self.source.predictors(self._frame(changes), given, grouping)
        if not new.kept.all():
            raise ValueError(f"A variable cannot be set to a missing value; got {dict(changes)}.")
        if regrouped:
            return new
        return new.with_random([old.with_array(x.array) for x, old in zip(new.random, self._groups, strict=True)])

    @cached_property
    def _fitted(self) -> pd.DataFrame:
        return self.source.table.frame(self.source.columns(), self.source.design.counted)

    def range(self, name: str) -> tuple[Any, Any]:
        return self._fitted[name].min(), self._fitted[name].max()

    def levels(self, name: str) -> list[Any] | None:
        """A variable has levels if a factor tells all its values apart, or if it is no number and no date."""
        values = self._fitted[name]
        is_factor = hasattr(values, "cat")
        levels = values.cat.categories.tolist() if is_factor else values.drop_duplicates().sort_values().tolist()
        for predictor in self.source.all_predictors:
            for key, own in predictor.levels.items():
                if predictor.side.factors[key].columns == [name] and len(own) >= len(levels):
                    baseline = predictor.baseline(key)
                    return sorted(own if set(own) == set(levels) else levels, key=lambda level: level != baseline)
        return None if values.dtype.kind in "if" or (len(levels) > FEW_VALUES and not is_factor) else levels

    def slopes(self, name: str, changes: Mapping[str, Any]) -> list[np.ndarray]:
        source, labels = self.source, self.table.index[self.kept]
        frame = source.frame_like_fit(Table(self._frame(changes)), np.ones(len(labels), bool), self._has_own_offsets)
        x, (lowest, highest) = frame[name].to_numpy(float), self.range(name)
        ends, found = (min(lowest, x.min()), max(highest, x.max())), []
        random = []
        for part, predictor in source.parts.items():
            matrix, offset = predictor.slopes(frame, labels, name, ends, self._has_own_offsets or part != LOCATION)
            for key, value in self._vectors.items() if part == LOCATION else ():
                if key in OFFSET_OF and isinstance(value, str) and value == name:
                    offset = offset + (1 / x if key == "exposure" else 1.0)
            smooths = [smooth.slopes(frame, name, ends) for smooth in source.smooths[part]]
            found += [np.hstack([matrix, *(lines for lines, _ in smooths)])[:, source.kept_columns(part)], offset]
            random += [x for own in source.groups[part] for x in own.slopes(frame, name, ends)]
            random += [x for _, bases in smooths for x in bases]
        return found + random


def formula_variables(source: FormulaSource, data: Any, vectors: Mapping[str, Any], grouping: Grouping) -> Variables:
    rows = _Rows(source, data, vectors, grouping)
    levels = {name: rows.levels(name) for x in source.parts.values() for name in x.side.variables}
    ranges = {name: rows.range(name) for name, own in levels.items() if own is None}
    groups = tuple(frozenset(own) for x in source.grouped * grouping.seen for own in x.factors if own)
    only_random = frozenset(levels).difference(*(x.side.fixed_variables for x in source.parts.values()))
    trials = name if isinstance(name := source.vectors.get("trials"), str) else None
    own = rows.column, rows.weights, rows.build, rows.slopes
    return Variables(levels, ranges, *own, source.design.with_weight(), groups, only_random, trials)
