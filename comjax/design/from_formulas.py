"""A design from formulas and a table, and the predictors for new tables."""

import copy
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from comjax.checks import as_numbers, check_weights
from comjax.design.blocks import Design, Grouping, Predictors, check_rows_remain, make_design, warn_of_unlogged
from comjax.design.formulas.expression import READING, Scope
from comjax.design.formulas.reader import read_outcome, read_sides
from comjax.design.formulas.sides import Bar
from comjax.design.formulas.terms import Predictor
from comjax.design.levels import like_fitted, warn_of_lookalikes
from comjax.design.parts import LOCATION
from comjax.design.random_terms.groups import Grouped
from comjax.design.random_terms.series import Series
from comjax.design.random_terms.smooths import Smooth
from comjax.design.ranges import (
    CONSTANTS,
    NAMES,
    constants_for_new_data,
    constants_of,
    refuse_bands_as_text,
    weights_with_trials,
    with_upper,
)
from comjax.design.source import Source, as_vector, offsets_of, replaces_offsets, require_same_inputs, without_none
from comjax.design.table import Table, refuse_numbers_as_text, unknown_column

_MOST_REPEATED = 5_000_000  # rows, from which a transform learns its centre or its knots
_OFFSETS = ("offset", "exposure")


def _mentioned(context: Mapping[str, Any], formulas: Mapping[str, str]) -> dict[str, Any]:
    """A context may be all of `globals()`. Containers are copied, so that a later edit does not reach the model."""
    if not isinstance(context, Mapping):
        raise TypeError(f"context must be a dict of names for the formulas; got {type(context).__name__}.")
    words = set(re.findall(r"\w+", " ".join(map(str, formulas.values()))))
    containers = np.ndarray | list | dict | set | pd.Series | pd.DataFrame
    return {name: copy.copy(x) if isinstance(x, containers) else x for name, x in context.items() if name in words}


class FormulaSource(Source):
    """`vectors` holds the weights, exposure, offset, upper, trials, low and high: each a column's name, an array or
    None.

    `reading` is the format whose rules the formulas are read by; see `Scope`. `splines` has those of the smooths, by
    part and name.
    """

    def __init__(
        self,
        formulas: Mapping[str, str],
        data: Any,
        vectors: Mapping[str, Any],
        context: Mapping[str, Any],
        reading: int = READING,
        splines: Mapping[str, dict[str, Any]] | None = None,
    ) -> None:
        self.formulas, self.context, self.vectors = dict(formulas), _mentioned(context, formulas), without_none(vectors)
        self.table, self.reading = Table(data).copy(), reading
        scope = Scope(self.table.names, self.table.booleans, self.context, reading)
        self._outcome = read_outcome(formulas[LOCATION], scope)
        self.parts = {part: Predictor(side) for part, side in read_sides(formulas, scope, self._outcome).items()}
        self.groups = {
            part: [Grouped(bar) if isinstance(bar, Bar) else Series(bar, reading) for bar in x.side.bars]
            for part, x in self.parts.items()
        }
        self.splines = {part: dict((splines or {}).get(part, {})) for part in self.parts}
        self.smooths = {
            part: [Smooth(x, self.splines[part], reading) for x in own.side.curves] for part, own in self.parts.items()
        }
        self.grouped = [x for own in self.groups.values() for x in own]
        self.group_columns = [name for x in self.grouped for name in x.columns]
        slopes = (name for x in self.grouped for predictor in x.predictors for name in predictor.side.variables)
        self.random_columns = frozenset([*self.group_columns, *slopes])
        inner: list[Any] = [x for part in self.parts for x in (*self.groups[part], *self.smooths[part])]
        self.all_predictors = [*self.parts.values(), *(predictor for x in inner for predictor in x.predictors)]
        unencoded = [*self._outcome.columns, *self.group_columns]
        used = [*unencoded, *self.columns(), *(x for x in self.vectors.values() if isinstance(x, str))]
        self.used_columns = {name: self.table.column(name) for name in self.table.names if name in used}
        numbers, names, complete = self._read(self.table, self.vectors, [*unencoded, *self.columns()])
        self.range_names = names
        self.vectors = {
            key: x if isinstance(x, str) or (key in CONSTANTS and np.ndim(x) == 0) else numbers[key]
            for key, x in self.vectors.items()
        }
        if "trials" in numbers:
            rows = check_rows_remain({k: x for k, x in complete.items() if k != names["trials"]}, len(self.table.index))
            y, name = self._counts(rows), f"The outcome {self._outcome.name!r}"
            numbers = weights_with_trials(numbers, y, rows, name, names["trials"], self.table.index)
        kept = check_rows_remain(complete, len(self.table.index))
        weights = numbers.get("weights", np.ones(len(kept)))
        counted = kept & (weights > 0)
        if reading < 3 or not counted.any() or (weights[kept] == 1).all():
            self.design = self._design(kept, kept, numbers, names, complete)
            return
        self._learn_from(counted, weights[counted])
        try:
            self.design = self._design(kept, counted, numbers, names, complete)
        except (TypeError, ValueError):  # a row of weight 0 is no row, whatever it holds
            if not (weights[kept] == 0).any():
                raise
            self.design = self._design(kept & (weights != 0), counted, numbers, names, complete)

    def _learn_from(self, rows: np.ndarray, weights: np.ndarray) -> None:
        """Have the terms take their centres, knots and levels from the rows as their weights repeat them."""
        frame, labels = self.table.frame(self.columns(), rows), self.table.index[rows]
        is_whole = (weights % 1 == 0).all() and weights.sum() <= _MOST_REPEATED
        repeats = np.repeat(np.arange(len(weights)), weights.astype(int) if is_whole else 1)
        for predictor in self.all_predictors:
            predictor.learn(frame, labels, repeats, leaves_rows_out=not rows.all())
            if not rows.all():
                with suppress(TypeError, ValueError):  # any fault comes up again with all the rows
                    predictor.block(frame, labels, {}, compact=False)

    def _counts(self, rows: np.ndarray) -> np.ndarray:
        outcome, labels = self._outcome, self.table.index[rows]
        name = f"The outcome {outcome.name!r}"
        if not outcome.is_column:
            return outcome.numbers(name, self.table.frame(outcome.columns, rows), labels)
        refuse_bands_as_text(column := self.table.column(outcome.name)[rows], name, labels)
        return as_numbers(column, name, labels)

    def _design(
        self,
        kept: np.ndarray,
        counted: np.ndarray,
        numbers: Mapping[str, np.ndarray],
        names: Mapping[str, str],
        complete: Mapping[str, np.ndarray],
    ) -> Design:
        outcome, y = self._outcome, self._counts(kept)
        factors = [factor for predictor in self.all_predictors for factor in predictor.side.factors.values()]
        for column in dict.fromkeys(factor.name for factor in factors if factor.is_column):
            refuse_numbers_as_text(self.table, column, counted, knows_marks=self.reading >= 3)
        frame = self.table.frame(self.columns(), kept)
        self._types = dict(frame.dtypes)
        predictors, offsets = self._build(frame, self.table, numbers, names, kept, Grouping(), is_fit=True)
        for column, dtype in self._types.items():
            warn_of_lookalikes(f"Column {column!r}", getattr(dtype, "categories", ()))
        design = make_design(
            predictors, complete, outcome.name, y, numbers.get("weights"), names.get("weights", "weights")
        )
        design = with_upper(design, numbers.get("upper"), names.get("upper", ""))
        warn_of_unlogged(offsets, design)
        return design

    @property
    def is_by_row(self) -> bool:
        """Whether leaving rows out leaves the others' design as it is, so long as every level keeps a row."""
        parts = (x for own in self.parts.values() for x in (*own.side.factors.values(), *own.side.offsets))
        return not any(x.side.bars or x.side.curves for x in self.parts.values()) and all(x.is_by_row for x in parts)

    def columns(self, own_offsets: bool = True) -> list[str]:
        """Those that the formulas encode, with or without those that only the location's offset(...) terms read."""
        sides = ((x.side, own_offsets or part != LOCATION) for part, x in self.parts.items())
        return list(
            dict.fromkeys(name for side, whole in sides for name in (side.columns if whole else side.variables))
        )

    def _read(
        self, table: Table, vectors: Mapping[str, Any], columns: list[str]
    ) -> tuple[dict[str, np.ndarray], dict[str, str], dict[str, np.ndarray]]:
        """The vectors as numbers, their names for messages, and the complete rows of every input."""
        names = {key: NAMES.get(key, key) + (f" {x!r}" if isinstance(x, str) else "") for key, x in vectors.items()}
        numbers = {
            key: as_numbers(table.column(value), names[key], table.index)
            if isinstance(value, str)
            else as_vector(value, names[key], table.index)
            for key, value in vectors.items()
        }
        complete = {repr(name): table.complete_rows([name]) for name in columns}
        return numbers, names, complete | {names[key]: ~np.isnan(values) for key, values in numbers.items()}

    def _build(
        self,
        frame: pd.DataFrame,
        table: Table,
        numbers: Mapping[str, np.ndarray],
        names: Mapping[str, str],
        kept: np.ndarray,
        grouping: Grouping,
        own_offsets: bool = True,
        is_fit: bool = False,
    ) -> tuple[Predictors, dict[str, np.ndarray]]:
        """The predictors, and the location's offsets by name."""
        labels, blocks, offsets = table.index[kept], {}, {}
        for predictor in () if is_fit else self.all_predictors:
            predictor.warn_of_new_rows()
        weights = numbers["weights"][kept] if "weights" in numbers else np.ones(len(labels))
        check_weights(weights, names.get("weights", "weights"), labels)
        for part, predictor in self.parts.items():
            given, is_other = offsets_of(part, numbers, names, kept, labels), part != LOCATION
            block, offsets[part] = predictor.block(frame, labels, given, is_other, own_offsets or is_other)
            terms = [term for x in self.groups[part] for term in x.terms(frame, table, kept, grouping, weights)]
            blocks[part] = block._replace(random=tuple(terms))
            for smooth in self.smooths[part]:
                blocks[part] = smooth.added_to(blocks[part], frame, labels, weights)
        return Predictors(blocks, table.index, kept, **constants_of(numbers, names, kept, labels)), offsets[LOCATION]

    def offsets_for(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
        """The offset, exposure and constants of new data, and whether the location's offset(...) terms still apply."""
        terms = [f"offset({x.name})" for x in self.parts[LOCATION].side.offsets]
        fitted = {key: x for key, x in self.vectors.items() if key in _OFFSETS}
        limits = constants_for_new_data(self.vectors, given)
        if replaces_offsets([key for key in given if key in _OFFSETS], [*fitted, *terms]):
            return dict(given) | limits, False
        vectors = {key: x for key, x in fitted.items() if isinstance(x, str)} | dict(given)
        require_same_inputs(fitted, vectors)
        return vectors | limits, True

    def frame_like_fit(self, table: Table, kept: np.ndarray, own_offsets: bool) -> pd.DataFrame:
        frame = table.frame(self.columns(own_offsets), kept)
        for name in frame:
            frame[name] = like_fitted(frame[name], self._types[name])
        return frame

    def unneeded_columns(self, grouping: Grouping) -> dict[str, Any]:
        """With no effects, those that only random terms encode, each with a fitted value to stand in for it."""
        sides = [x.side for x in self.parts.values()] * grouping.has_no_effects
        needed = {
            name for side in sides for name in [*side.fixed_variables, *(y for x in side.offsets for y in x.columns)]
        }
        needed |= {x for x in self.vectors.values() if isinstance(x, str)}
        names = [name for side in sides for name in side.variables if name not in needed]
        return {name: self.table.column(name)[self.design.counted].iloc[0] for name in names}

    def predictors(self, data: Any, vectors: Mapping[str, Any], grouping: Grouping) -> Predictors:
        """Unless they keep the groups that were seen, the data need not have the columns that tell the groups."""
        (vectors, own_offsets), table = self.offsets_for(without_none(vectors)), Table(data)
        for name, value in self.unneeded_columns(grouping).items():
            table = table.with_column(name, value)
        for name in [name for name in self.group_columns if grouping.seen and name not in table.names]:
            raise unknown_column(name, table.names, advice=" With no groups, pass effects='average' or effects='zero'.")
        if isinstance(trials := vectors.get("trials"), str) and trials not in table.names:
            raise unknown_column(trials, table.names, advice=" New data need the trials.")
        numbers, names, complete = self._read(
            table, vectors, self.group_columns * grouping.seen + self.columns(own_offsets)
        )
        kept = np.logical_and.reduce([np.ones(len(table.index), bool), *complete.values()])
        if not kept.any():
            empty = self.design.take(np.arange(0))
            return Predictors(empty.blocks, table.index, kept, limits=empty.limits, trials=empty.trials)
        frame = self.frame_like_fit(table, kept, own_offsets)
        return self._without_aliased(self._build(frame, table, numbers, names, kept, grouping, own_offsets)[0])
