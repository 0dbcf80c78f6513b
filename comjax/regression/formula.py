"""One formula, through formulaic, with what that lacks: offsets, a size limit and an error for a new level."""

import ast
import builtins
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from comjax.estimation.counts import as_numbers, require, row_name
from comjax.estimation.families import suggestion
from comjax.regression.design import Block, check_size, make_block

_OFFSET = re.compile(r"`?offset`?\((.*)\)", re.DOTALL)


def parse(text: str, columns: list[str], *, with_outcome: bool) -> tuple[Any, Any]:
    """The outcome's factor, or None, and the terms of the right-hand side."""
    if not isinstance(text, str):
        raise TypeError(f"A formula must be a string such as '~ x'; got {type(text).__name__}.")
    if re.search(r"-\s*offset\(", text):
        raise ValueError(f"Subtracting an offset would drop it from {text!r}. Write + offset(-x).")
    try:
        formula = Formula(text, _context={"__formulaic_variables_available__": columns})
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"Cannot parse the formula {text!r}: {error}") from None
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", formula)
    if not isinstance(right, SimpleFormula):
        raise ValueError(
            f"{text!r} has several parts. Use the arguments dispersion, zero_inflation and hurdle; there "
            "are no random effects."
        )
    if not with_outcome:
        if left is not None:
            raise ValueError(f"{text!r} must have nothing left of the ~.")
        return None, right
    if not isinstance(left, SimpleFormula) or len(left) != 1 or len(left[0].factors) != 1:
        raise ValueError(f"{text!r} must name one outcome left of the ~, as in 'y ~ x'.")
    return left[0].factors[0], right


def is_column(factor: Any) -> bool:
    return factor.eval_method.value == "lookup"


def _names_in(code: str) -> list[str]:
    """The names that a Python expression reads. formulaic's own list misses columns named as its functions."""
    quoted = re.findall(r"`([^`]*)`", code)
    nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "None", code).strip(), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    skipped = {id(call.func) for call in calls}
    bound = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    quoted += [
        str(arg.value)
        for call in calls
        if getattr(call.func, "id", "") == "Q"
        for arg in call.args
        if isinstance(arg, ast.Constant)
    ]
    return quoted + [
        node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in skipped and node.id not in bound
    ]


def columns_in(factor: Any, columns: list[str], context: Mapping[str, Any]) -> list[str]:
    """The columns that a factor reads. An unknown name raises."""
    if factor.eval_method.value == "literal":
        return []
    names = [factor.expr] if is_column(factor) else _names_in(factor.expr)
    for name in names:
        known = not is_column(factor) and (name in context or name in TRANSFORMS or hasattr(builtins, name))
        if name not in columns and not known:
            hint = " Put a name with spaces in backticks." if any(name in column.split() for column in columns) else ""
            raise ValueError(f"Unknown column {name!r} in the formula.{suggestion(name, columns)}{hint}")
    return [name for name in names if name in columns]


def evaluate(code: str, frame: pd.DataFrame, context: Mapping[str, Any], labels: pd.Index) -> Any:
    """The value of a column's name or of a Python expression."""
    if code in frame:
        return frame[code]
    try:
        with np.errstate(all="ignore"):  # what is not finite is reported later, by its row
            return stateful_eval(code, PandasMaterializer(frame, context=context).layered_context, {}, {}, None)
    except Exception as error:
        for name in _names_in(code):
            if name in frame and not code.startswith("C("):
                as_numbers(frame[name], f"Column {name!r} in {code}", labels)
        raise ValueError(f"Cannot evaluate {code} in the formula: {type(error).__name__}: {error}") from error


def evaluate_numbers(
    code: str, name: str, frame: pd.DataFrame, context: Mapping[str, Any], labels: pd.Index
) -> np.ndarray:
    value = evaluate(code, frame, context, labels)
    numbers = as_numbers(getattr(value, "__wrapped__", value), name, labels)
    if numbers.shape not in ((), (len(frame),)):
        raise ValueError(f"{name} must give one number a row, but has shape {numbers.shape}.")
    return np.broadcast_to(numbers, len(frame)).copy()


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
        named = {f"offset({code})": code for code in self._offsets}
        offsets = {
            **offsets,
            **{name: evaluate_numbers(code, name, frame, self._context, labels) for name, code in named.items()},
        }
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
