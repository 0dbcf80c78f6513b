"""The value of one factor of a formula: a column, or Python code that reads columns.

Whatever the code learns from the fit's rows, such as a mean, is kept for new data.
"""

import ast
import builtins
import copy
import inspect
import operator
from collections.abc import Callable, Mapping, Sized
from contextlib import suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C

from comjax.checks import as_numbers
from comjax.design.formulas.spelling import Spelling, advice_on_code, advice_on_name, dotted_name, read_code
from comjax.design.table import unknown_column

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow", ast.Div: "truediv", ast.USub: "neg"}
_WIDTH_ARGUMENTS = ("degree", "df", "knots", "levels")  # of formulaic's transforms that give many columns
_BY_ROW = ("C", "I", "Q", "np.where")  # and NumPy's elementwise functions
_FOR_ALL_ROWS = "for all rows"
READING = 5  # the rules of today


@dataclass(frozen=True)
class Scope:
    """What the names in a formula can mean, and the format whose rules it is read by, which `storage.py` lists."""

    columns: list[str]
    booleans: frozenset[str]
    context: Mapping[str, Any]
    reading: int

    @property
    def as_python(self) -> bool:
        return self.reading == 1

    @property
    def functions(self) -> dict[str, Any]:
        corrected = {} if self.as_python else {"exp10": lambda x: 10.0**x}  # formulaic's is x ** 10
        return {**vars(builtins), **TRANSFORMS, **corrected, **self.context}


def unwrapped(value: Any) -> Any:
    """A value without the marks that formulaic's transforms put on it."""
    return getattr(value, "__wrapped__", value)


def _kind(value: Any) -> str:
    return getattr(getattr(unwrapped(value), "dtype", None), "kind", "")


def _without_wrapping(function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Integers wrap around and booleans add as `or`, so floats are tried too, and win where they differ."""
    owner, safe = getattr(function, "__self__", None), None
    if any(_kind(x) in ("b", "i", "u") for x in (owner, *arguments)):
        owner, *floats = (unwrapped(x).astype(float) if _kind(x) in ("b", "i", "u") else x for x in (owner, *arguments))
        with suppress(TypeError, ValueError, LookupError):  # it needs whole numbers, as an index or a bit mask does
            safe = (getattr(owner, function.__name__) if _kind(owner) else function)(*floats, **options)
    if safe is None or _kind(safe) != "f":
        return function(*arguments, **options)
    with suppress(TypeError, ValueError, OverflowError):  # it needs floats, as a negative power does
        plain = function(*arguments, **options)
        if np.shape(plain) == np.shape(safe) and np.allclose(plain, safe, rtol=1e-14, atol=0, equal_nan=True):
            return plain
    return safe


def _constant(node: ast.expr, names: Mapping[str, Any]) -> Any:
    """A literal, a name from the context, or a product, a power or a range of such, read without running any code."""
    if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
        return getattr(operator, _ARITHMETIC[type(node.op)])(
            *(float(_constant(x, names)) for x in (node.left, node.right))
        )
    if isinstance(node, ast.Call) and dotted_name(node.func) in ("range", "np.arange"):
        return range(*(int(_constant(x, names)) for x in node.args))
    return names.get(node.id) if isinstance(node, ast.Name) else ast.literal_eval(node)


def _invert(value: Any) -> Any:
    if _kind(value) in ("i", "u"):
        raise ValueError("~ flips the bits of whole numbers. To negate a column of 0 and 1, write x == 0")
    return ~value


class _Rewriter(ast.NodeTransformer):
    """Reads columns from `_columns_`, and sends every call and every sum or product through `_call_`."""

    def __init__(self, spelling: Spelling, scope: Scope) -> None:
        self.spelling, self.scope, self.functions = spelling, scope, scope.functions
        self.columns, self.sites = list[str](), 0
        nodes = list(ast.walk(spelling.tree))
        self.bound = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        self.bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}

    def _column(self, name: str) -> ast.expr:
        if name not in self.scope.columns:
            raise unknown_column(name, self.scope.columns, " in the formula", advice_on_name(name))
        self.columns.append(name)
        return ast.Subscript(ast.Name("_columns_", ast.Load()), ast.Constant(name), ast.Load())

    def _call(self, function: ast.expr, arguments: list[ast.expr], keywords: list[ast.keyword]) -> ast.expr:
        self.sites += 1
        return ast.Call(ast.Name("_call_", ast.Load()), [ast.Constant(self.sites), function, *arguments], keywords)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        # Python has put the name in its standard Unicode form, which the column's may not be.
        forms = {normalize("NFKC", name): name for name in self.scope.columns} | {x: x for x in self.scope.columns}
        name = self.spelling.quoted.get(node.id, forms.get(node.id, node.id))
        is_other = name in self.bound or (name in self.functions and name not in self.scope.columns)
        return ast.Name(name, node.ctx) if is_other else self._column(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = dotted_name(node) or ""
        owner, *path = name.split(".")
        holder = self.functions.get(owner)
        if name in self.scope.columns and not (owner in self.scope.columns and hasattr(pd.Series, node.attr)):
            return self._column(name)  # R's names have dots
        if (isinstance(holder, ModuleType) or owner == "contr") and hasattr(holder, path[0]):
            return node  # np.log, beside a column named np
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = dotted_name(node.func) or ""
        if name == "Q" and "Q" not in self.scope.context and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        plain = isinstance(node.func, ast.Name)
        if name not in self.functions and name not in self.bound and (plain or advice_on_name(name)):
            advice = advice_on_name(name) or " Pass your own functions in context, and NumPy's as np.name."
            raise ValueError(f"Unknown function {name!r} in the formula.{advice}")
        function = node.func if plain else self.visit(node.func)
        return self._call(function, list(map(self.visit, node.args)), list(map(self.visit, node.keywords)))

    def _operate(self, node: ast.BinOp | ast.UnaryOp, operands: list[ast.expr]) -> ast.AST:
        name = "_invert_" if isinstance(node.op, ast.Invert) else f"_{_ARITHMETIC.get(type(node.op))}_"
        if name == "_None_" or self.scope.as_python:
            return self.generic_visit(node)
        return self._call(ast.Name(name, ast.Load()), list(map(self.visit, operands)), [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return self._operate(node, [node.left, node.right])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return self._operate(node, [node.operand])


class Expression:
    """The first call of `evaluate` is taken to be on the rows of the fit.

    Attributes:
        name: The text in its standard spacing.
        columns: The columns that it reads.
        is_column: Whether it is a column's name and no more.
        listed_levels: Once it is evaluated, those of C(x, levels=...), if that is its outermost call.
    """

    listed_levels: Any = None

    def __init__(self, spelling: Spelling, scope: Scope, is_column: bool = False) -> None:
        self._spelling, self._scope, self.is_column = spelling, scope, is_column
        rewriter = _Rewriter(spelling, scope)
        tree = ast.Expression(rewriter.visit(copy.deepcopy(spelling.tree)))
        self._code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
        self._state: dict[tuple[int, int], dict[str, Any]] = {}
        self._extends_splines, self.columns = False, list(dict.fromkeys(rewriter.columns))
        self.name = self.columns[0] if is_column else spelling.text(spelling.tree)

    @classmethod
    def of_column(cls, name: str, scope: Scope, advice: str = "") -> "Expression":
        if name not in scope.columns:
            raise unknown_column(name, scope.columns, " in the formula", advice)
        return cls(Spelling(ast.Name("_quoted_0_", ast.Load()), {"_quoted_0_": name}), scope, is_column=True)

    @classmethod
    def of_code(cls, code: str, scope: Scope) -> "Expression":
        return cls(read_code(code, scope.booleans, scope.as_python), scope)

    @property
    def is_by_row(self) -> bool:
        """Whether a row's value is known to depend on no other row, as a centre or a knot would make it."""
        calls = (dotted_name(x.func) or "" for x in ast.walk(self._spelling.tree) if isinstance(x, ast.Call))
        return all(
            name.split(".")[0] not in self._scope.context
            and (name in _BY_ROW or isinstance(getattr(np, name.removeprefix("np."), None), np.ufunc))
            for name in calls
        )

    def least_width(self) -> int:
        """The columns that a polynomial or a spline in it asks for, known without computing any."""
        widths, functions = [1], self._scope.functions
        for node in ast.walk(self._spelling.tree):
            if isinstance(node, ast.Call) and (name := dotted_name(node.func) or "") in TRANSFORMS:
                with suppress(TypeError, ValueError, ArithmeticError):  # a size may depend on the columns
                    keywords = {str(keyword.arg): keyword.value for keyword in node.keywords}
                    given = inspect.signature(functions[name]).bind_partial(*node.args, **keywords).arguments
                    sizes = [_constant(given[key], functions) for key in _WIDTH_ARGUMENTS if key in given]
                    widths += [len(size) if isinstance(size, Sized) else int(size or 1) for size in sizes]
        return max(widths)

    def _caller(self, rows: int) -> Callable[..., Any]:
        visits: dict[int, int] = {}  # a comprehension passes one site many times

        def call(site: int, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
            visits[site] = visits.get(site, 0) + 1
            self.listed_levels = options.get("levels") if function is C else None
            state = self._state.setdefault((site, visits[site]), {})
            if _FOR_ALL_ROWS in state:
                return state[_FOR_ALL_ROWS]
            as_python = self._scope.as_python
            if getattr(function, "__is_stateful_transform__", False):
                first = arguments[0] if arguments else None
                if _kind(first) in ("b", "i", "u") and function in TRANSFORMS.values() and not as_python:
                    arguments = (unwrapped(first).astype(float), *arguments[1:])
                if function is TRANSFORMS["bs"] and self._extends_splines:
                    options.setdefault("extrapolation", "extend")
                return function(*arguments, **options, _state=state)
            if as_python or function is C or function is _invert:
                return function(*arguments, **options)
            if isinstance(function, np.ufunc) and len(arguments) > function.nin:
                raise TypeError(f"{function.__name__} takes {function.nin} argument, and would write into the next")
            value = _without_wrapping(function, arguments, options)
            inputs: Any = (getattr(function, "__self__", None), *arguments)
            from_rows = any(_kind(x) and np.shape(x)[:1] == (rows,) for x in inputs)
            is_summary = pd.api.types.is_scalar(value) or (type(value) is np.ndarray and value.shape[:1] != (rows,))
            if state.setdefault("summarises", from_rows and is_summary):
                state[_FOR_ALL_ROWS] = value
            return value

        return call

    def evaluate(self, frame: pd.DataFrame, labels: pd.Index) -> Any:
        """The value on the rows of `frame`, whose `labels` are for messages."""
        if self.is_column:
            return frame[self.name]
        names = {f"_{name}_": getattr(operator, name) for name in _ARITHMETIC.values()}
        names |= {"_invert_": _invert, "_columns_": frame, "_call_": self._caller(len(frame))}
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported later, by its row
                return eval(self._code, self._scope.functions | names)
        except Exception as error:
            advice = advice_on_code(self.name)
            for name in [] if advice or self.name.startswith("C(") else self.columns:
                as_numbers(frame[name], f"Column {name!r} in {self.name}", labels)
            cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
            raise ValueError(f"Cannot evaluate {self.name} in the formula: {cause}.{advice}") from error

    def learn(self, frame: pd.DataFrame, labels: pd.Index, repeats: np.ndarray, leaves_rows_out: bool) -> None:
        """Take the means and knots from the rows `repeats`. A spline then goes on to the rows that are left out."""
        if self.is_column:
            return
        self._extends_splines = leaves_rows_out
        try:
            self.evaluate(frame[self.columns].iloc[repeats].reset_index(drop=True), labels[repeats])
        except (TypeError, ValueError):  # it holds an array as long as the table, or fails again later
            self._state.clear()

    def numbers(self, name: str, frame: pd.DataFrame, labels: pd.Index) -> np.ndarray:
        """The value as one number a row. `name` is for messages."""
        numbers = as_numbers(unwrapped(self.evaluate(frame, labels)), name, labels)
        if numbers.shape not in ((), (len(frame),)):
            raise ValueError(f"{name} must give one number a row, but has shape {numbers.shape}.")
        return np.broadcast_to(numbers, len(frame)).copy()
