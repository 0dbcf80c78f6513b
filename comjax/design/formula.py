"""The text of a formula: its parts, the columns that it reads, and the values of its expressions."""

import ast
import builtins
import re
from collections.abc import Mapping
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from comjax.estimation.counts import as_numbers
from comjax.estimation.families import suggestion

_COLOURS = re.compile(r"\x1b\[[\d;]*m")  # formulaic marks its messages for a terminal


def _has_operator_on_left(text: str) -> bool:
    """formulaic reads "y - 1 ~ x" as "y ~ x", where R subtracts."""
    operators = (token.token for token in tokenize(text) if token.kind is Token.Kind.OPERATOR)
    return not next(operators, "~").startswith("~")


def parse(text: str, columns: list[str], *, with_outcome: bool) -> tuple[Any, Any]:
    """The outcome's factor, or None, and the terms of the right-hand side."""
    if not isinstance(text, str):
        raise TypeError(f"A formula must be a string such as '~ x'; got {type(text).__name__}.")
    if re.search(r"-[\s(]*offset\(", text):
        raise ValueError(f"Subtracting an offset would drop it from {text!r}. Write + offset(-x).")
    try:
        formula = Formula(text, _context={"__formulaic_variables_available__": columns})
    except (FormulaicError, SyntaxError) as error:
        hint = "\nThere are no random effects; write those as a numpyro model." if "|" in text else ""
        raise ValueError(f"Cannot parse the formula {text!r}: {_COLOURS.sub('', str(error))}{hint}") from None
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
    if (
        not isinstance(left, SimpleFormula)
        or len(left) != 1
        or len(left[0].factors) != 1
        or _has_operator_on_left(text)
    ):
        raise ValueError(f"{text!r} must name one outcome left of the ~, as in 'y ~ x' or 'I(y - 1) ~ x'.")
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


def _hint(name: str, columns: list[str]) -> str:
    if normalize("NFKC", name) in (normalize("NFKC", column) for column in columns):
        return " The two look alike but are different Unicode characters; rename the column."
    return " Put a name with spaces in backticks." if any(name in column.split() for column in columns) else ""


def columns_in(factor: Any, columns: list[str], context: Mapping[str, Any]) -> list[str]:
    """The columns that a factor reads. An unknown name raises."""
    if factor.eval_method.value == "literal":
        return []
    names = [factor.expr] if is_column(factor) else _names_in(factor.expr)
    for name in names:
        known = not is_column(factor) and (name in context or name in TRANSFORMS or hasattr(builtins, name))
        if name not in columns and not known:
            hint = _hint(name, columns)
            raise ValueError(f"Unknown column {name!r} in the formula.{suggestion(name, columns)}{hint}")
    return [name for name in names if name in columns]


def evaluate(
    code: str, frame: pd.DataFrame, context: Mapping[str, Any], labels: pd.Index, state: dict[str, Any] | None = None
) -> Any:
    """The value of a column's name or of a Python expression. Transforms such as `center` keep theirs in `state`."""
    if code in frame:
        return frame[code]
    try:
        with np.errstate(all="ignore"):  # what is not finite is reported later, by its row
            return stateful_eval(code, PandasMaterializer(frame, context=context).layered_context, {}, state, None)
    except Exception as error:
        for name in _names_in(code):
            if name in frame and not code.startswith("C("):
                as_numbers(frame[name], f"Column {name!r} in {code}", labels)
        raise ValueError(f"Cannot evaluate {code} in the formula: {type(error).__name__}: {error}") from error


def evaluate_numbers(
    code: str,
    name: str,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    labels: pd.Index,
    state: dict[str, Any] | None = None,
) -> np.ndarray:
    value = evaluate(code, frame, context, labels, state)
    numbers = as_numbers(getattr(value, "__wrapped__", value), name, labels)
    if numbers.shape not in ((), (len(frame),)):
        raise ValueError(f"{name} must give one number a row, but has shape {numbers.shape}.")
    return np.broadcast_to(numbers, len(frame)).copy()
