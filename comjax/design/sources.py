"""The two ways to a design, formulas and arrays. Each also makes the predictors for new data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from comjax.design.blocks import (
    DISPERSION,
    INTERCEPT,
    LOCATION,
    ZERO,
    Block,
    Predictors,
    check_rows_remain,
    check_size,
    log_exposure,
    make_block,
    make_design,
)
from comjax.design.formula import columns_in, evaluate_numbers, is_column, parse
from comjax.design.table import Table, common_index, refuse_numbers_as_text
from comjax.design.terms import Predictor
from comjax.estimation.counts import as_numbers

_OFFSET_OF = {"offset": LOCATION, "exposure": LOCATION, "dispersion_offset": DISPERSION, "zero_offset": ZERO}


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _vector(value: Any, name: str, index: pd.Index) -> np.ndarray:
    common_index({name: value}, index)
    numbers = as_numbers(value, name, index)
    if numbers.ndim > 1 and numbers.shape[1:] != (1,):
        raise ValueError(f"{name} must be one-dimensional, but has shape {numbers.shape}.")
    return np.broadcast_to(numbers.reshape(-1), len(index))


def _offsets(
    part: str, vectors: Mapping[str, np.ndarray], names: Mapping[str, str], kept: np.ndarray, labels: pd.Index
) -> dict[str, np.ndarray]:
    chosen = {key: values[kept] for key, values in vectors.items() if _OFFSET_OF.get(key) == part}
    return {names[key]: log_exposure(x, names[key], labels) if key == "exposure" else x for key, x in chosen.items()}


def _require_same_inputs(fitted: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    for name in fitted:
        if name not in given:
            raise ValueError(f"The model was fitted with {name}, so new data need it too.")


class FormulaSource:
    """`vectors` holds the weights, the exposure and the offset: each a column's name, an array or None."""

    def __init__(
        self, formulas: Mapping[str, str], data: Any, vectors: Mapping[str, Any], context: Mapping[str, Any]
    ) -> None:
        self.formulas, self.context, self.vectors = dict(formulas), dict(context), _given(vectors)
        self.table, scope = Table(data), {"np": np, **context}
        outcome, location = parse(formulas[LOCATION], self.table.names, with_outcome=True)
        outcome_columns = columns_in(outcome, self.table.names, scope)
        others = [name for name in self.table.names if name not in outcome_columns]  # what a "." stands for
        self._predictors: dict[str, Predictor] = {}
        for part, text in formulas.items():
            terms = location if part == LOCATION else parse(text, others, with_outcome=False)[1]
            self._predictors[part] = Predictor(terms, self.table.names, scope)
        used = [
            *outcome_columns,
            *self._columns(),
            *(value for value in self.vectors.values() if isinstance(value, str)),
        ]
        self.used_columns = {name: self.table.column(name).copy() for name in self.table.names if name in used}

        numbers, names, complete = self._read(self.table, self.vectors, outcome_columns)
        self.vectors = {key: value if isinstance(value, str) else numbers[key] for key, value in self.vectors.items()}
        kept = check_rows_remain(complete, len(self.table.index))
        labels, name = self.table.index[kept], f"The outcome {outcome.expr!r}"
        if is_column(outcome):
            y = as_numbers(self.table.column(outcome.expr)[kept], name, labels)
        else:
            y = evaluate_numbers(outcome.expr, name, self.table.frame(outcome_columns, kept), scope, labels)
        for column in {column for predictor in self._predictors.values() for column in predictor.bare_columns}:
            refuse_numbers_as_text(self.table, column, kept)
        weights = numbers["weights"][kept] if "weights" in numbers else None
        predictors = self._build(self.table, numbers, names, kept)
        self.design = make_design(predictors, complete, outcome.expr, y, weights, names.get("weights", ""))

    def _columns(self) -> list[str]:
        return list(dict.fromkeys(name for predictor in self._predictors.values() for name in predictor.columns))

    def _read(
        self, table: Table, vectors: Mapping[str, Any], more_columns: list[str]
    ) -> tuple[dict[str, np.ndarray], dict[str, str], dict[str, np.ndarray]]:
        """The vectors as numbers, their names for messages, and the complete rows of every input."""
        names = {key: f"{key} {value!r}" if isinstance(value, str) else key for key, value in vectors.items()}
        numbers = {
            key: as_numbers(table.column(value), names[key], table.index)
            if isinstance(value, str)
            else _vector(value, key, table.index)
            for key, value in vectors.items()
        }
        complete = {repr(name): table.complete_rows([name]) for name in (*more_columns, *self._columns())}
        return numbers, names, complete | {names[key]: ~np.isnan(values) for key, values in numbers.items()}

    def _build(
        self, table: Table, numbers: Mapping[str, np.ndarray], names: Mapping[str, str], kept: np.ndarray
    ) -> Predictors:
        frame, labels = table.frame(self._columns(), kept), table.index[kept]
        blocks = {
            part: predictor.block(frame, labels, _offsets(part, numbers, names, kept, labels), compact=part != LOCATION)
            for part, predictor in self._predictors.items()
        }
        return Predictors(blocks, table.index, kept)

    def predictors(self, data: Any, vectors: Mapping[str, Any]) -> Predictors:
        fitted = {key: value for key, value in self.vectors.items() if key != "weights"}
        vectors = {key: value for key, value in fitted.items() if isinstance(value, str)} | _given(vectors)
        _require_same_inputs(fitted, vectors)
        table = Table(data)
        numbers, names, complete = self._read(table, vectors, [])
        kept = np.logical_and.reduce([np.ones(len(table.index), bool), *complete.values()])
        if not kept.any():
            return Predictors(
                {part: block.take(np.arange(0)) for part, block in self.design.blocks.items()}, table.index, kept
            )
        return self._build(table, numbers, names, kept)


def _matrix(value: Any, name: str, index: pd.Index) -> tuple[list[str] | None, np.ndarray]:
    """The names of the columns, where there are any, and the numbers."""
    if isinstance(value, str):
        raise TypeError(f"{name} must be a matrix here. For a formula, use comjax.glm.")
    shape = np.shape(value)
    if len(shape) not in (1, 2):
        raise ValueError(f"{name} must be a matrix with one row an observation, but has shape {shape}.")
    check_size(shape[0], shape[1] if len(shape) == 2 else 1, f"It is {name}.")
    if not hasattr(value, "columns"):
        return None, as_numbers(value, name, index).reshape(len(index), -1)
    table = Table(value)
    columns = [as_numbers(table.column(column), f"Column {column!r} of {name}", index) for column in table.names]
    return table.names, np.stack(columns, axis=1) if columns else np.empty((len(index), 0))


def _default_names(matrix: np.ndarray) -> list[str]:
    ones = np.flatnonzero((matrix == 1).all(0))[:1]
    numbers = iter(range(1, matrix.shape[1] + 1))
    return [INTERCEPT if j in ones else f"x{next(numbers)}" for j in range(matrix.shape[1])]


class ArraySource:
    """`arguments` gives the name of each block's matrix; `inputs` holds those, y, the weights and the offsets."""

    formulas: dict[str, str] = {}
    table = None

    def __init__(self, arguments: Mapping[str, str], inputs: Mapping[str, Any]) -> None:
        self._arguments, inputs = dict(arguments), _given(inputs)
        self._names: dict[str, list[str]] = {}
        self.numbers: dict[str, np.ndarray] = {}
        self.given_names: dict[str, list[str]] = {}
        for key in inputs.keys() & _OFFSET_OF.keys():
            if _OFFSET_OF[key] not in arguments:
                raise ValueError(f"{key} was given, but the model has no {_OFFSET_OF[key]} part.")
        predictors, vectors, complete = self._read(inputs, fitting=True)
        weights = vectors["weights"][predictors.kept] if "weights" in vectors else None
        outcome = str(getattr(inputs["y"], "name", None) or "y")
        self.design = make_design(predictors, complete, outcome, vectors["y"][predictors.kept], weights, "weights")

    def _match(self, part: str, names: list[str] | None, matrix: np.ndarray) -> np.ndarray:
        """New data's columns in the fit's order."""
        fitted, argument = self._names[part], self._arguments[part]
        if names is not None and argument in self.given_names:
            if missing := [name for name in fitted if name not in names]:
                raise ValueError(f"The new {argument} has no column {missing[0]!r}.")
            return matrix[:, [names.index(name) for name in fitted]]
        if matrix.shape[1] != len(fitted):
            raise ValueError(f"The new {argument} has {matrix.shape[1]} columns, but the model has {len(fitted)}.")
        return matrix

    def _read(
        self, inputs: Mapping[str, Any], fitting: bool
    ) -> tuple[Predictors, dict[str, np.ndarray], dict[str, np.ndarray]]:
        index = common_index(inputs)
        if len(index) == 0:
            raise ValueError("The data have no rows.")
        matrices = {part: _matrix(inputs[key], key, index) for part, key in self._arguments.items() if key in inputs}
        if not fitting:
            matrices = {part: (None, self._match(part, *matrix)) for part, matrix in matrices.items()}
        vectors = {
            key: _vector(value, key, index) for key, value in inputs.items() if key not in self._arguments.values()
        }
        complete = {key: ~np.isnan(values) for key, values in vectors.items()}
        complete |= {self._arguments[part]: ~np.isnan(matrix).any(1) for part, (_, matrix) in matrices.items()}
        if fitting:
            self.numbers = vectors | {self._arguments[part]: matrix for part, (_, matrix) in matrices.items()}
            self.given_names = {self._arguments[part]: names for part, (names, _) in matrices.items() if names}
        kept = check_rows_remain(complete, len(index)) if fitting else np.logical_and.reduce(list(complete.values()))
        labels, blocks = index[kept], dict[str, Block]()
        for part in self._arguments:
            names, matrix = matrices.get(part, (None, np.ones((len(index), 1))))
            matrix = matrix if kept.all() else matrix[kept]
            if fitting:
                self._names[part] = _default_names(matrix) if names is None else names
            offsets = _offsets(part, vectors, {key: key for key in vectors}, kept, labels)
            blocks[part] = make_block(self._names[part], matrix, offsets, labels, compact=part != LOCATION)
        return Predictors(blocks, index, kept), vectors, complete

    def predictors(self, data: Any, vectors: Mapping[str, Any]) -> Predictors:
        inputs = _given(data if isinstance(data, Mapping) else {"X": data}) | _given(vectors)
        allowed = [*self._arguments.values(), *(key for key, part in _OFFSET_OF.items() if part in self._arguments)]
        if unknown := [key for key in inputs if key not in allowed]:
            raise ValueError(
                f"Unknown input {unknown[0]!r}; new data for this model are a matrix, or a dict with keys "
                f"from {allowed}."
            )
        _require_same_inputs({key: None for key in self.numbers if key in allowed}, inputs)
        return self._read(inputs, fitting=False)[0]
