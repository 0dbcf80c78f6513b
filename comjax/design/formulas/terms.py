"""A formula's terms as a block of the design, with what formulaic lacks: offsets, a size limit, checks of new data."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.errors import DataMismatchWarning, FormulaicError

from comjax.design.blocks import Block, check_size, make_block, warn_of_formula
from comjax.design.formulas.expression import Expression, unwrapped
from comjax.design.formulas.reader import Side
from comjax.design.levels import known_codes
from comjax.estimation.counts import as_numbers, require

_PROBED_ROWS = 64


def is_factor(value: Any) -> bool:
    """Whether formulaic will take an evaluated expression as levels."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    marked = metadata is not None and metadata.kind.value == "categorical"
    return marked or getattr(getattr(unwrapped(value), "dtype", None), "kind", "f") in "OUS"


def _as_matrix(value: Any) -> np.ndarray:
    value = unwrapped(value)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else np.asarray(value)


def _width(value: Any) -> int:
    if is_factor(value):
        return int(pd.Series(unwrapped(value)).nunique())
    value = unwrapped(value)
    return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])


def _goes_row_by_row(expression: Expression, value: Any, frame: pd.DataFrame, labels: pd.Index) -> bool:
    """Whether a few of the fit's rows, alone, give what they gave among the others. A rank does not."""
    rows = np.arange(1, len(frame), max(len(frame) // _PROBED_ROWS, 2))
    if expression.is_column or not rows.size or _as_matrix(value).shape[:1] != (len(frame),):
        return True
    try:
        alone = _as_matrix(expression.evaluate(frame.iloc[rows].reset_index(drop=True), labels[rows]))
        among = _as_matrix(value)[rows]
        return bool(np.allclose(alone, among, equal_nan=True) if among.dtype.kind == "f" else (alone == among).all())
    except (TypeError, ValueError):
        return False


class Predictor:
    """The right-hand side of a formula. The first call of `block` fixes its levels and the state of its transforms.

    Attributes:
        levels: The levels of each factor that has them, by its placeholder.
    """

    def __init__(self, side: Side) -> None:
        self.side, self._spec = side, side.terms
        self.levels: dict[str, list[Any]] = {}
        self._depend_on_other_rows: list[str] = []

    def _check_size(self, rows: int, widths: Mapping[str, int], factors: set[str]) -> None:
        columns = sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in self.side.terms)
        widest = max(widths, key=lambda key: widths[key], default="")
        name, width = self.side.spell(widest), widths.get(widest, 1)
        cause = f"Column {name!r} has {width:,} levels: is it an ID?" if widest in factors else f"It is {name}."
        check_size(rows, columns, cause * (width > 1))
        if widest in factors and width >= max(rows, 2):
            raise ValueError(f"The model has as many coefficients as rows, or more. {cause}")

    def _first_values(self, frame: pd.DataFrame, labels: pd.Index) -> dict[str, Any]:
        widths = {key: factor.least_width() for key, factor in self.side.factors.items()}
        self._check_size(len(frame), widths, set())
        values = {}
        for key, factor in self.side.factors.items():
            value = values[key] = factor.evaluate(frame, labels)
            if getattr(getattr(value, "dtype", None), "kind", "f") in "mMc" and not is_factor(value):
                as_numbers(np.asarray(value), f"Column {factor.name!r}", labels)
            if type(value) is np.ndarray and value.dtype.kind in "US":
                raise TypeError(f"{factor.name} gives an array of text. Write C({factor.name}) to use it as a factor.")
            widths[key] = _width(value)
            if is_factor(value) and widths[key] == 1:
                raise ValueError(
                    f"Column {factor.name!r} has the single level {pd.Series(unwrapped(value)).iloc[0]!r}, so its "
                    "effect cannot be estimated. Remove it."
                )
            if not _goes_row_by_row(factor, value, frame, labels):
                self._depend_on_other_rows.append(factor.name)
        factors = {key for key, value in values.items() if is_factor(value)}
        self._check_size(len(frame), widths, factors)
        for a, b in self.side.nested:
            if not any(key in factors or np.isin(_as_matrix(values[key]), (0, 1)).all() for key in (a, b)):
                warn_of_formula(self.side.spell(f"{a} / {b} means {a} + {a}:{b}. For the ratio, write I({a} / {b})."))
        return values

    def _new_values(self, frame: pd.DataFrame, labels: pd.Index) -> dict[str, Any]:
        values = {}
        for key, factor in self.side.factors.items():
            value, name = factor.evaluate(frame, labels), f"Column {factor.name!r}"
            if key in self.levels:  # formulaic would take a value that is no level as the baseline
                codes = known_codes(unwrapped(value), self.levels[key], name, labels, "which the fit has not seen")
                coded = pd.Series(pd.Categorical.from_codes(codes, self.levels[key]))
                marks = getattr(value, "__formulaic_metadata__", None)
                value = coded if marks is None else FactorValues(coded, metadata=marks)
            elif is_factor(value):
                value = as_numbers(unwrapped(value), name, labels)
            values[key] = value
        for name in self._depend_on_other_rows:
            warn_of_formula(
                f"{name} depends on the other rows, so new data are not encoded as the fit's were. Compute it as a "
                "column, or use center or scale."
            )
        return values

    def baseline(self, key: str) -> Any:
        """The level that a factor's treatment contrasts compare with, or else its first."""
        contrasts = getattr(self._spec.encoder_state[key][1].get("contrasts"), "contrasts", None)
        base = getattr(contrasts, "base", None)
        return base if any(base == level for level in self.levels[key]) else self.levels[key][0]

    def _offsets(self, frame: pd.DataFrame, labels: pd.Index, first: bool) -> dict[str, np.ndarray]:
        offsets = {}
        for offset in self.side.offsets:
            name = f"offset({offset.name})"
            offsets[name] = offset.numbers(name, frame, labels)
            if first and offset.columns and not _goes_row_by_row(offset, offsets[name], frame, labels):
                self._depend_on_other_rows.append(name)
        return offsets

    def block(
        self, frame: pd.DataFrame, labels: pd.Index, offsets: Mapping[str, np.ndarray], compact: bool
    ) -> tuple[Block, dict[str, np.ndarray]]:
        """The block, and all its offsets by name: those given, and the formula's."""
        for name in self.side.columns:  # before a transform spreads it to every row
            if (column := frame[name]).dtype.kind == "f":
                require(np.isfinite(column.to_numpy()), column.to_numpy(), f"Column {name!r}", "be finite", labels)
        first = self._spec is self.side.terms
        values = (self._first_values if first else self._new_values)(frame, labels)
        offsets = {**offsets, **self._offsets(frame, labels, first)}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", DataMismatchWarning)  # raised below, with its row
                matrix = self._spec.get_model_matrix(frame[[]], context=values, na_action="ignore", output="numpy")
        except FormulaicError as error:
            raise ValueError(f"Cannot build the design: {self.side.spell(str(error))}") from error
        self._spec = matrix.model_spec
        for key, (_, state) in self._spec.encoder_state.items() if first else ():
            if "categories" in state:  # an expression can give a missing value, or list too few levels
                self.levels[key], name = list(state["categories"]), f"Column {self.side.spell(key)!r}"
                complaint = "which is not one of its levels. Give the row one, or drop it"
                known_codes(unwrapped(values[key]), self.levels[key], name, labels, complaint)
        names = [self.side.spell(name) for row in self._spec.structure for name in row.columns]
        terms = [self.side.spell(str(row.term)) for row in self._spec.structure for _ in row.columns]
        block = make_block(names, np.asarray(matrix, np.float64), offsets, labels, compact)
        return block._replace(terms=tuple(terms)), offsets
