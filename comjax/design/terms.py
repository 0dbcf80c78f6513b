"""A formula's terms as a design, with what formulaic lacks: offsets, a size limit and an error for a new level."""

import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError

from comjax.design.blocks import Block, check_size, make_block
from comjax.design.formula import columns_in, evaluate, evaluate_numbers, is_column
from comjax.estimation.counts import as_numbers, require, row_name
from comjax.estimation.families import suggestion

_OFFSET = re.compile(r"`?offset`?\((.*)\)", re.DOTALL)


def _as_factor(value: Any) -> pd.Series | None:
    """The values of an evaluated factor if formulaic will take them as levels."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    marked = metadata is not None and metadata.kind.value == "categorical"
    value = getattr(value, "__wrapped__", value)
    return pd.Series(value) if marked or getattr(getattr(value, "dtype", None), "kind", "f") in "OUS" else None


class Predictor:
    """The right-hand side of a formula. The first call of `block` fixes its levels and the state of its transforms."""

    def __init__(self, terms: Any, columns: list[str], context: Mapping[str, Any]) -> None:
        self._context, self._offsets, kept = context, [], []
        for term in terms:
            matches = [None if is_column(factor) else _OFFSET.fullmatch(factor.expr) for factor in term.factors]
            if not any(matches):
                kept.append(term)
            elif len(matches) == 1 and matches[0]:
                self._offsets.append(matches[0][1])
            else:
                raise ValueError(f"An offset cannot be part of the interaction {term}.")
        self._offset_state: dict[str, Any] = {}
        self._spec: Any = SimpleFormula(kept)
        self.columns = [
            name for term in terms for factor in term.factors for name in columns_in(factor, columns, context)
        ]
        self.bare_columns = [factor.expr for term in kept for factor in term.factors if is_column(factor)]

    def _check_first(self, frame: pd.DataFrame, labels: pd.Index) -> None:
        widths = {}
        factors = (factor for term in self._spec for factor in term.factors)
        for code in {factor.expr for factor in factors if factor.eval_method.value != "literal"}:
            value = evaluate(code, frame, self._context, labels)
            if getattr(getattr(value, "dtype", None), "kind", "f") in "mMc":
                as_numbers(np.asarray(value), f"Column {code!r}", labels)
            if type(value) is np.ndarray and value.dtype.kind in "US":
                raise TypeError(f"{code} gives an array of text. Write C({code}) to use it as a factor.")
            levels = _as_factor(value)
            widths[code] = 1 if levels is None else levels.nunique()
            if levels is not None and widths[code] == 1:
                raise ValueError(
                    f"Column {code!r} has the single level {levels.iloc[0]!r}, so its effect cannot be "
                    "estimated. Remove it."
                )
        columns = sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in self._spec)
        widest = max(widths, key=lambda code: widths[code], default="1")
        cause = f"Column {widest!r} has {widths.get(widest, 1):,} levels: is it an ID?"
        check_size(len(frame), columns, cause if widths.get(widest, 1) > 1 else "")
        if widths.get(widest, 1) >= max(len(frame), 2):
            raise ValueError(f"The model has as many coefficients as rows, or more. {cause}")

    def _levels_in(self, code: str, frame: pd.DataFrame, labels: pd.Index, complaint: str) -> pd.Series:
        """A factor's values. One that is not among its levels raises, since formulaic would take it as the baseline."""
        levels = list(self._spec.encoder_state[code][1]["categories"])
        value = evaluate(code, frame, self._context, labels)
        values = pd.Series(getattr(value, "__wrapped__", value))
        if not (known := values.isin(levels).to_numpy()).all():
            row = int(known.argmin())
            raise ValueError(
                f"Column {code!r} has the level {values.tolist()[row]!r} in {row_name(row, labels)}, "
                f"{complaint}.{suggestion(values.iloc[row], levels)}"
            )
        return values

    def _check_again(self, frame: pd.DataFrame, labels: pd.Index) -> None:
        for code, (_, state) in self._spec.encoder_state.items():
            if "categories" in state:
                values = self._levels_in(code, frame, labels, "which the fit has not seen")
                if code in frame:
                    frame[code] = pd.Categorical(values.tolist(), state["categories"])
            elif code in frame:
                as_numbers(frame[code], f"Column {code!r}", labels)

    def _check_computed_factors(self, frame: pd.DataFrame, labels: pd.Index) -> None:
        """An expression can give a missing value, or list too few levels."""
        for code, (_, state) in self._spec.encoder_state.items():
            if "categories" in state and code not in frame:
                self._levels_in(code, frame, labels, "which is not one of its levels. Give the row one, or drop it")

    def block(self, frame: pd.DataFrame, labels: pd.Index, offsets: Mapping[str, np.ndarray], compact: bool) -> Block:
        frame = frame[list(dict.fromkeys(self.columns))].copy()
        for name, column in frame.select_dtypes(float).items():  # before a transform spreads it to every row
            require(np.isfinite(column.to_numpy()), column.to_numpy(), f"Column {name!r}", "be finite", labels)
        first = isinstance(self._spec, SimpleFormula)
        (self._check_first if first else self._check_again)(frame, labels)
        offsets = dict(offsets)
        for code in self._offsets:
            name = f"offset({code})"
            offsets[name] = evaluate_numbers(code, name, frame, self._context, labels, self._offset_state)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", DataMismatchWarning)  # raised below, with its row
                matrix = self._spec.get_model_matrix(frame, context=self._context, na_action="ignore", output="numpy")
        except FormulaicError as error:
            raise ValueError(f"Cannot build the design: {error}") from error
        self._spec = matrix.model_spec
        if first:
            self._check_computed_factors(frame, labels)
        return make_block(list(self._spec.column_names), np.asarray(matrix, np.float64), offsets, labels, compact)
