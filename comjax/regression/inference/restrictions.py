"""Read a hypothesis, in any form that statsmodels takes, as R b = q, and impose it on a design."""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from comjax.checks import suggestion
from comjax.design.blocks import Design
from comjax.model.scaling import part_slices

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_OPERATOR = re.compile(r"==?|[-+*/(),\u2212]")


def _loosely(name: str) -> str:
    """A pattern for a name however it is spaced. A formula's I(x^2) is named I(x ** 2), and both are read."""
    pieces = re.findall(r"\*\*|\w+|\S", name)
    return r"\s*".join(r"(?:\*\*|\^)" if piece == "**" else re.escape(piece) for piece in pieces)


def _name_at(text: str, names: list[str]) -> tuple[int, int]:
    """The length of the coefficient's name that starts `text`, or 0, and the coefficient's place."""
    found = [(0, False, 0)]
    for place, name in enumerate(names):
        if text.startswith(f"`{name}`"):
            found.append((len(name) + 2, True, place))
        elif name[:1] == text[0] and not _NUMBER.fullmatch(name):
            exact = text.startswith(name)
            match = re.match(re.escape(name) if exact else _loosely(name), text)
            if match and not re.match(r"[\w\[:]", text[match.end() :]):
                found.append((match.end(), exact, place))
    length, _, place = max(found)
    return length, place


def _as_python(text: str, names: list[str]) -> str:
    """The hypothesis with b0, b1, ... for the names, which may themselves hold operators."""
    words, rest = [], text.strip()
    while rest:
        length, place = _name_at(rest, names)
        other = _NUMBER.match(rest) or _OPERATOR.match(rest)
        if length and not (other and other.end() > length):
            words.append(f"b{place}")
        elif other:
            length, word = other.end(), other[0]
            words.append(repr(float(word)) if other.re is _NUMBER else {"=": "==", "\u2212": "-"}.get(word, word))
        elif rest[0] in "<>!^":
            raise ValueError(f"Cannot read the hypothesis {text!r}: it must be linear equations, but has {rest[0]!r}.")
        else:
            word = re.split(r"[\s=,+*/-]", rest)[0].strip("`")
            raise ValueError(
                f"Unknown coefficient {word!r} in the hypothesis; the model has {names}.{suggestion(word, names)}"
            )
        rest = rest[length:].lstrip()
    return " ".join(words)


def _linear_form(node: ast.expr, size: int) -> np.ndarray:
    """The multiple of each coefficient, and last the constant."""
    form = np.zeros(size + 1)
    match node:
        case ast.Name(name):
            form[int(name[1:])] = 1
            return form
        case ast.Constant(float(value)):
            form[-1] = value
            return form
        case ast.UnaryOp(sign, operand):
            return _linear_form(operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right):
            a, b = _linear_form(left, size), _linear_form(right, size)
            if isinstance(operator, ast.Add | ast.Sub):
                return a + b if isinstance(operator, ast.Add) else a - b
            if isinstance(operator, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                return a * b[-1] if a[:-1].any() else a[-1] * b
            if isinstance(operator, ast.Div) and b[-1] and not b[:-1].any():
                return a / b[-1]
    raise SyntaxError("it is not linear in the coefficients")


def _equations(text: str, names: list[str]) -> list[np.ndarray]:
    """Linear forms that the hypothesis sets to 0. A chain a = b = c gives a - b and b - c."""
    if text in names:
        return [np.eye(1, len(names) + 1, names.index(text))[0]]
    forms = []
    try:
        tree = ast.parse(_as_python(text, names), mode="eval").body
        for node in tree.elts if isinstance(tree, ast.Tuple) else [tree]:
            sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else [node, ast.Constant(0.0)]
            forms += list(-np.diff([_linear_form(side, len(names)) for side in sides], axis=0))
    except SyntaxError as error:
        raise ValueError(f"Cannot read the hypothesis {text!r}: {error.msg}.") from None
    return forms


def _from_numbers(hypothesis: Any, names: list[str]) -> np.ndarray:
    is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0
    matrix, values = hypothesis if is_pair else (hypothesis, 0)
    if set(getattr(matrix, "columns", ())) == set(names):
        matrix = matrix[names]
    try:
        matrix = np.atleast_2d(np.asarray(matrix, float))
        return np.column_stack([matrix, -np.broadcast_to(np.ravel(values), len(matrix)).astype(float)])
    except (TypeError, ValueError):
        raise ValueError(
            f"A hypothesis is text, a list of texts, a dict, a matrix R or a pair (R, q); got {hypothesis!r}."
        ) from None


def read_restrictions(hypothesis: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q."""
    if isinstance(hypothesis, Mapping):
        constant = np.eye(1, len(names) + 1, len(names))[0]
        forms: Any = [
            form - float(value) * constant
            for key, value in hypothesis.items()
            for form in _equations(names[key] if isinstance(key, int) else key, names)
        ]
    else:
        listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if np.iterable(listed) and not hasattr(listed, "columns") and all(isinstance(item, str) for item in listed):
            forms = [form for item in listed for form in _equations(str(item), names)]
        else:
            forms = _from_numbers(hypothesis, names)
    forms = np.asarray(forms)
    if forms.size == 0:
        raise ValueError("The hypothesis is empty.")
    if forms.shape[1:] != (len(names) + 1,) or not np.isfinite(forms).all():
        raise ValueError(f"A restriction needs one finite number for each of {names}, and a finite value.")
    return forms[:, :-1], -forms[:, -1]


def imposed(
    matrix: np.ndarray, values: np.ndarray, design: Design, fixed: np.ndarray
) -> tuple[Design, np.ndarray] | None:
    """The design in coefficients of which some are R b, and those fixed at q. It is None if a restriction ties one
    formula to another."""
    blocks, fixed, places = dict(design.blocks), fixed.copy(), part_slices(design)
    is_within = {name: matrix[:, place].any(1) for name, place in places.items()}
    if np.any(np.sum(list(is_within.values()), axis=0) > 1):
        return None
    for name, rows in (x for x in is_within.items() if x[1].any()):
        own = matrix[rows, places[name]]
        change, pivots = np.eye(own.shape[1]), scipy.linalg.qr(own, mode="r", pivoting=True)[1][: len(own)]
        change[pivots], fixed[places[name].start + pivots] = own, values[rows]
        blocks[name] = blocks[name]._replace(matrix=blocks[name].matrix @ np.linalg.inv(change))
    return replace(design, blocks=blocks), fixed
