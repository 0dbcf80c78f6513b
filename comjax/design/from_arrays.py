"""A design from matrices, and the predictors for new ones."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from comjax.checks import as_numbers
from comjax.design.blocks import (
    INTERCEPT,
    Block,
    Design,
    Grouping,
    Predictors,
    check_rows_remain,
    check_size,
    complete_rows_of_new_data,
    make_block,
    make_design,
    warn_of_unlogged,
)
from comjax.design.parts import LOCATION
from comjax.design.ranges import CONSTANTS, NAMES, constants_of, refuse_bands_as_text, weights_with_trials, with_upper
from comjax.design.source import (
    OFFSET_OF,
    Source,
    as_vector,
    offsets_of,
    replaces_offsets,
    require_same_inputs,
    weights_of_new_rows,
    without_none,
)
from comjax.design.table import Table, common_index, unknown_column
from comjax.design.variables import Variables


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
    table, range_names = None, NAMES

    def __init__(self, arguments: Mapping[str, str], inputs: Mapping[str, Any]) -> None:
        self._arguments, inputs = dict(arguments), without_none(inputs)
        self._names: dict[str, list[str]] = {}
        self.numbers: dict[str, np.ndarray] = {}
        self.given_names: dict[str, list[str]] = {}
        for key in inputs.keys() & OFFSET_OF.keys():
            if OFFSET_OF[key] not in arguments:
                raise ValueError(f"{key} was given, but the model has no {OFFSET_OF[key]} part.")
        self.common_limits = {key: inputs[key] for key in CONSTANTS if key in inputs and np.ndim(inputs[key]) == 0}
        for key in (key for key in NAMES if isinstance(inputs.get(key), str)):
            raise TypeError(f"A model from arrays has no columns to name, so {NAMES[key]} must be numbers.")
        refuse_bands_as_text(inputs["y"], "y")
        try:
            self.design = self._design(inputs, keeps_weightless=True)
        except ValueError:  # a row of weight 0 is no row, whatever it holds
            if not (self.numbers.get("weights", np.ones(1)) == 0).any() or not self.numbers["weights"].any():
                raise
            self.design = self._design(inputs, keeps_weightless=False)
        blocks = self.design.blocks.items()
        self._constant = {self._arguments[p]: b.matrix[:1] for p, b in blocks if (b.matrix == b.matrix[:1]).all()}

    def _design(self, inputs: Mapping[str, Any], keeps_weightless: bool) -> Design:
        predictors, vectors, complete = self._read(inputs, True, keeps_weightless)
        outcome, y = str(getattr(inputs["y"], "name", None) or "y"), vectors["y"][predictors.kept]
        design = make_design(predictors, complete, outcome, y, vectors.get("weights"), "weights")
        design = with_upper(design, vectors.get("upper"), "upper")
        if "offset" in vectors:
            warn_of_unlogged({"offset": vectors["offset"][design.kept]}, design)
        return design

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
        self, inputs: Mapping[str, Any], fitting: bool, keeps_weightless: bool = True
    ) -> tuple[Predictors, dict[str, np.ndarray], dict[str, np.ndarray]]:
        index = common_index(inputs)
        if len(index) == 0:
            raise ValueError("The data have no rows.")
        matrices = {part: _matrix(inputs[key], key, index) for part, key in self._arguments.items() if key in inputs}
        if not fitting:
            matrices = {part: (None, self._match(part, *matrix)) for part, matrix in matrices.items()}
        vectors = {
            key: as_vector(value, key, index) for key, value in inputs.items() if key not in self._arguments.values()
        }
        complete = {key: ~np.isnan(values) for key, values in vectors.items()}
        complete |= {self._arguments[part]: ~np.isnan(matrix).any(1) for part, (_, matrix) in matrices.items()}
        if fitting:
            self.numbers = vectors | {self._arguments[part]: matrix for part, (_, matrix) in matrices.items()}
            self.given_names = {self._arguments[part]: names for part, (names, _) in matrices.items() if names}
        if fitting and "trials" in vectors:
            rows = np.logical_and.reduce([x for key, x in complete.items() if key != "trials"])
            vectors = weights_with_trials(vectors, vectors["y"][rows], rows, "y", "trials", index)
        kept = check_rows_remain(complete, len(index)) if fitting else np.logical_and.reduce(list(complete.values()))
        kept = kept if keeps_weightless else kept & (vectors["weights"] != 0)
        labels, blocks = index[kept], dict[str, Block]()
        for part in self._arguments:
            row: Any = np.ones((1, 1)) if fitting else self._constant.get(self._arguments[part])
            names, matrix = matrices[part] if part in matrices else (None, np.repeat(row, len(index), axis=0))
            matrix = matrix if kept.all() else matrix[kept]
            if fitting:
                self._names[part] = _default_names(matrix) if names is None else names
            offsets = offsets_of(part, vectors, {key: key for key in vectors}, kept, labels)
            blocks[part] = make_block(self._names[part], matrix, offsets, labels, compact=part != LOCATION)
        return Predictors(blocks, index, kept, **constants_of(vectors, NAMES, kept, labels)), vectors, complete

    def predictors(self, data: Any, vectors: Mapping[str, Any], grouping: Grouping) -> Predictors:
        inputs = without_none(data if isinstance(data, Mapping) else {"X": data}) | without_none(vectors)
        allowed = [*self._arguments.values(), *(key for key, part in OFFSET_OF.items() if part in self._arguments)]
        allowed += [key for key in CONSTANTS if key in self.numbers]
        if unknown := [key for key in inputs if key not in allowed]:
            raise ValueError(
                f"Unknown input {unknown[0]!r}; new data for this model are a matrix, or a dict with keys "
                f"from {allowed}."
            )
        inputs = self.common_limits | inputs
        needed = [key for key in self.numbers if key in allowed and key not in self._constant]
        given, fitted = ([key for key in keys if OFFSET_OF.get(key) == LOCATION] for keys in (inputs, needed))
        replaced = fitted if replaces_offsets(given, fitted) else []
        require_same_inputs({key: None for key in needed if key not in replaced}, inputs)
        for part, key in self._arguments.items():
            if key in inputs:
                inputs[key] = _as_rows(inputs[key], self._names[part])
        return self._without_aliased(self._read(inputs, fitting=False)[0])

    def variables(self, data: Any, vectors: Mapping[str, Any], grouping: Grouping) -> Variables:
        """Each column that varies is a variable. Columns that were equal in the fit are one, in whichever matrix."""
        rows: Predictors = self.design if data is None else self.predictors(data, vectors, grouping)
        design, kept = self.design.with_weight(), complete_rows_of_new_data(rows.kept, data is not None)
        is_own = all(np.array_equal(x.matrix, self.design.blocks[part].matrix) for part, x in rows.blocks.items())
        weights = weights_of_new_rows(self.design, len(kept), is_own and len(kept) == len(self.design.kept))[kept]
        used = np.flatnonzero(weights := reduce(np.multiply, (x > 0 for x in rows.trials), weights))
        count, places = len(used), dict[str, list[tuple[str, int]]]()
        rows = rows.take(used)
        fitted: dict[str, np.ndarray] = {}
        for part, block in design.blocks.items():
            for j in np.flatnonzero(np.ptp(block.matrix, axis=0)):
                own = block.names[j] if block.names[j] not in fitted else f"{part}_{block.names[j]}"
                name = next((name for name, x in fitted.items() if np.array_equal(x, block.matrix[:, j])), own)
                fitted[name] = block.matrix[:, j]
                places.setdefault(name, []).append((part, int(j)))

        def column(name: str) -> pd.Series:
            if name not in places:
                raise unknown_column(name, list(places))
            part, j = places[name][0]
            return pd.Series(np.broadcast_to(rows.blocks[part].matrix[:, j], count))

        def build(changes: Mapping[str, Any], _: Any = ()) -> Predictors:
            blocks = dict(rows.blocks)
            for name, values in changes.items():
                column(name)
                for part, j in places[name]:
                    matrix = blocks[part].matrix + np.zeros((count, 1))
                    matrix[:, j] = values
                    blocks[part] = blocks[part]._replace(matrix=matrix)
            return replace(rows, blocks=blocks)

        def slopes(name: str, _: Mapping[str, Any]) -> list[np.ndarray]:
            found = {part: np.zeros((count, len(block.names))) for part, block in rows.blocks.items()}
            for part, j in places[name]:
                found[part][:, j] = 1
            return [x for matrix in found.values() for x in (matrix, np.zeros(count))]

        ranges = {name: (x.min(), x.max()) for name, x in fitted.items()}
        return Variables(dict.fromkeys(places), ranges, column, weights[used], build, slopes, design)
