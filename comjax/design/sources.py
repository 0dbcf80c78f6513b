"""The two ways to a design, formulas and arrays. Each also makes the predictors for new data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from comjax.design.aliasing import Aliases, find_aliases
from comjax.design.blocks import (
    DISPERSION,
    INTERCEPT,
    LOCATION,
    ZERO,
    Block,
    Design,
    Predictors,
    check_rows_remain,
    check_size,
    log_exposure,
    make_block,
    make_design,
    warn_of_unlogged,
)
from comjax.design.expression import Scope
from comjax.design.formula import read_outcome, read_side
from comjax.design.levels import like_fitted, warn_of_lookalikes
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


class Source:
    """What both ways share: the design, and dropping its aliased columns."""

    design: Design
    drops_aliased = False
    _aliases: dict[str, Aliases] = {}

    def drop_aliased(self) -> dict[str, list[str]]:
        """Drop the aliased columns from the design and from new data, and give their names by part."""
        blocks, self.drops_aliased = self.design.blocks, True
        found = {part: find_aliases(block, self.design.weights) for part, block in blocks.items()}
        self._aliases = {part: aliases for part, aliases in found.items() if not aliases.kept.all()}
        self.design = replace(self.design, blocks=blocks | {p: x.drop(blocks[p]) for p, x in self._aliases.items()})
        return {part: list(np.array(blocks[part].names, object)[~x.kept]) for part, x in self._aliases.items()}

    def _without_aliased(self, new: Predictors) -> Predictors:
        for part, aliases in self._aliases.items():
            aliases.warn_of_new_rows(new.blocks[part], new.index[new.kept])
        return replace(new, blocks=new.blocks | {part: x.drop(new.blocks[part]) for part, x in self._aliases.items()})


class FormulaSource(Source):
    """`vectors` holds the weights, the exposure and the offset: each a column's name, an array or None.

    With `as_python` the formulas are read as format 1 read them; see `Scope`.
    """

    def __init__(
        self,
        formulas: Mapping[str, str],
        data: Any,
        vectors: Mapping[str, Any],
        context: Mapping[str, Any],
        as_python: bool = False,
    ) -> None:
        self.formulas, self.context, self.vectors = dict(formulas), dict(context), _given(vectors)
        self.table, self.as_python = Table(data), as_python
        scope = Scope(self.table.names, self.table.booleans, self.context, as_python)
        outcome = read_outcome(formulas[LOCATION], scope)
        self._predictors = {
            part: Predictor(read_side(text, scope, outcome, has_outcome=part == LOCATION))
            for part, text in formulas.items()
        }
        used = [*outcome.columns, *self._columns(), *(x for x in self.vectors.values() if isinstance(x, str))]
        self.used_columns = {name: self.table.column(name).copy() for name in self.table.names if name in used}

        numbers, names, complete = self._read(self.table, self.vectors, outcome.columns)
        self.vectors = {key: value if isinstance(value, str) else numbers[key] for key, value in self.vectors.items()}
        kept = check_rows_remain(complete, len(self.table.index))
        labels, name = self.table.index[kept], f"The outcome {outcome.name!r}"
        if outcome.is_column:
            y = as_numbers(self.table.column(outcome.name)[kept], name, labels)
        else:
            y = outcome.numbers(name, self.table.frame(outcome.columns, kept), labels)
        factors = [factor for predictor in self._predictors.values() for factor in predictor.side.factors.values()]
        for column in dict.fromkeys(factor.name for factor in factors if factor.is_column):
            refuse_numbers_as_text(self.table, column, kept)
        frame = self.table.frame(self._columns(), kept)
        self._types = dict(frame.dtypes)
        predictors, offsets = self._build(frame, self.table.index, numbers, names, kept)
        for column, dtype in self._types.items():
            warn_of_lookalikes(f"Column {column!r}", getattr(dtype, "categories", ()))
        weights = numbers["weights"][kept] if "weights" in numbers else None
        self.design = make_design(predictors, complete, outcome.name, y, weights, names.get("weights", ""))
        warn_of_unlogged(offsets, y)

    def _columns(self) -> list[str]:
        return list(dict.fromkeys(name for predictor in self._predictors.values() for name in predictor.side.columns))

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
        self,
        frame: pd.DataFrame,
        index: pd.Index,
        numbers: Mapping[str, np.ndarray],
        names: Mapping[str, str],
        kept: np.ndarray,
    ) -> tuple[Predictors, dict[str, np.ndarray]]:
        """The predictors, and the location's offsets by name."""
        labels = index[kept]
        built = {
            part: predictor.block(frame, labels, _offsets(part, numbers, names, kept, labels), compact=part != LOCATION)
            for part, predictor in self._predictors.items()
        }
        return Predictors({part: block for part, (block, _) in built.items()}, index, kept), built[LOCATION][1]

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
        frame = table.frame(self._columns(), kept)
        for name, dtype in self._types.items():
            frame[name] = like_fitted(frame[name], dtype)
        return self._without_aliased(self._build(frame, table.index, numbers, names, kept)[0])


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


def _as_rows(value: Any, names: list[str]) -> Any:
    """A vector as the one row of a matrix, unless it can be its one column."""
    is_named = isinstance(value, pd.Series) and set(names) <= set(map(str, value.index))
    if np.ndim(value) != 1 or (len(names) == 1 and not is_named):
        return value
    return value.to_frame().T.infer_objects() if isinstance(value, pd.Series) else np.asarray(value)[None]


def _default_names(matrix: np.ndarray) -> list[str]:
    ones = np.flatnonzero((matrix == 1).all(0))[:1]
    numbers = iter(range(1, matrix.shape[1] + 1))
    return [INTERCEPT if j in ones else f"x{next(numbers)}" for j in range(matrix.shape[1])]


class ArraySource(Source):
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
        if "offset" in vectors:
            warn_of_unlogged({"offset": vectors["offset"][predictors.kept]}, self.design.y)
        blocks = self.design.blocks.items()
        self._constant = {self._arguments[p]: b.matrix[:1] for p, b in blocks if (b.matrix == b.matrix[:1]).all()}

    def _match(self, part: str, names: list[str] | None, matrix: np.ndarray) -> np.ndarray:
        """New data's columns in the fit's order."""
        fitted, argument = self._names[part], self._arguments[part]
        if names is not None and argument in self.given_names:
            if missing := [name for name in fitted if name not in names]:
                raise ValueError(f"The new {argument} has no column {missing[0]!r}; its columns are {names}.")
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
            row = np.ones((1, 1)) if fitting else self._constant.get(self._arguments[part])
            names, matrix = matrices[part] if part in matrices else (None, np.repeat(row, len(index), axis=0))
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
        _require_same_inputs(
            {key: None for key in self.numbers if key in allowed and key not in self._constant}, inputs
        )
        for part, key in self._arguments.items():
            if key in inputs:
                inputs[key] = _as_rows(inputs[key], self._names[part])
        return self._without_aliased(self._read(inputs, fitting=False)[0])
