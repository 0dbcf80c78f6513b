"""The arguments of the terms s(...) and ar1(...), which look like calls but are not run."""

import ast
import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from comjax.design.formulas.expression import Expression, Scope
from comjax.design.formulas.spelling import Spelling, dotted_name

_USAGE = "Write it as s(x, k=10, by=g, cyclic=False), with one variable."
_FROM_MGCV = {
    **dict.fromkeys(("cc", "cp"), "write s(x, cyclic=True), or give the period's ends, as in cyclic=(0, 24)"),
    **dict.fromkeys(("cr", "tp", "ps", "bs"), "leave it out: every smooth is a cubic regression spline"),
    "re": "write the random term (1 | group), or (0 + x | group) for a slope",
    "fs": "write g + s(x, by=g)",
}
_MOST_KNOTS = 200
_NO_INTERCEPT = re.compile(r"^\s*(0|-\s*1)\s*\+|(\+\s*0|-\s*1)\s*$")
_AS_FACTOR = re.compile(r"\s*(?:C|factor|as\.factor|numFactor)\((.*)\)\s*", re.DOTALL)


def _as_term(spelling: Spelling, node: ast.expr) -> str:
    return (
        spelling.text(node)
        if isinstance(node, ast.Name | ast.Call) or dotted_name(node)
        else f"I({spelling.text(node)})"
    )


def smooth_arguments(spelling: Spelling, scope: Scope) -> tuple[str, str | None, int, Any]:
    """The variable and `by` as a formula would write them, k and cyclic."""
    call = spelling.tree
    assert isinstance(call, ast.Call)
    text, given = spelling.text(call), {keyword.arg: keyword.value for keyword in call.keywords}
    if len(call.args) != 1 or given.keys() - {"k", "by", "cyclic"}:
        basis = getattr(given.get("bs"), "value", None)
        advice = f" For mgcv's bs={basis!r}, {_FROM_MGCV[basis]}." if basis in _FROM_MGCV else ""
        raise ValueError(f"Cannot read the smooth {text}. {_USAGE}{advice}")

    def constant(key: str, default: Any) -> Any:
        if key not in given:
            return default
        return Expression(spelling._replace(tree=given[key]), replace(scope, columns=[])).evaluate(
            pd.DataFrame(), pd.Index([])
        )

    k, cyclic = constant("k", 10), constant("cyclic", False)
    if not isinstance(k, int | np.integer) or not 3 <= k <= _MOST_KNOTS:
        raise ValueError(f"In {text}, k must be a whole number from 3 to {_MOST_KNOTS}; got {k!r}.")
    is_period = (
        np.shape(cyclic) == (2,) and all(isinstance(x, Real) for x in cyclic) and 0 < cyclic[1] - cyclic[0] < np.inf
    )
    if not is_period and not isinstance(cyclic, bool | np.bool_):
        raise ValueError(
            f"In {text}, cyclic must be True, False or the two ends of the period, as (0, 12); got {cyclic!r}."
        )
    by = given.get("by")
    by_text = None if by is None or (isinstance(by, ast.Constant) and by.value is None) else _as_term(spelling, by)
    return _as_term(spelling, call.args[0]), by_text, int(k), tuple(map(float, cyclic)) if is_period else bool(cyclic)


def series_arguments(code: str) -> tuple[str, str | None]:
    """The texts of the time and of the group. glmmTMB's "+ 0" and its factor of the times are dropped."""
    inner = code[code.index("(") + 1 : code.rindex(")")]
    hidden = re.sub(r"`[^`]*`", lambda x: "_" * len(x[0]), inner)
    if hidden.count("|") > 1:
        raise ValueError(f"Cannot read {code}: it takes one bar and no label, as in ar1(time | group) or ar1(time).")
    time, group = (inner[: hidden.index("|")], inner[hidden.index("|") + 1 :]) if "|" in hidden else (inner, None)
    time = _NO_INTERCEPT.sub("", time)
    return (match[1] if (match := _AS_FACTOR.fullmatch(time)) else time), group
