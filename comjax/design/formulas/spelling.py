"""The text of one expression in a formula, such as I(x^2): its syntax tree, its name, and R's habits in it."""

import ast
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

_STRING_OR = r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|"""  # put before a pattern, it passes over string literals
_DEEPEST = 200
_ALIAS = re.compile(r"_quoted_\d+_")

_FROM_R = {
    "factor": "C(x)",
    "ordered": "C(x, contr.poly)",
    "relevel": "C(x, contr.treatment('level'))",
    "ifelse": "np.where(test, yes, no)",
    "ns": "cr(x, df=3, constraints='center')",
    "s": "s(x) as a term by itself",
    "ar1": "ar1(time | group) as a term by itself",
    **dict.fromkeys(("te", "ti", "t2"), "s(x) + s(z), or s(x, by=z)"),
    "ou": "ar1(time | group), which measures the gaps between the times",
    **dict.fromkeys(("us", "diag"), "(1 + x | group) for correlated effects, or (1 + x || group) for independent ones"),
    **dict.fromkeys(("cens", "Surv"), "the least count as the outcome, and pass the most as upper='column'"),
    "trunc": "truncated=(low, high) as an argument, or np.trunc(x) for the whole part of a number",
    **dict.fromkeys(("cbind", "trials"), "the successes as the outcome, and pass trials='n' with family='binomial'"),
    "weights": "weights='column' as an argument",
    "mean": "x.mean()",
    "sd": "x.std()",
    "median": "x.median()",
    "pmax": "np.maximum(x, y)",
    "pmin": "np.minimum(x, y)",
    "ceiling": "np.ceil(x)",
    "cut": "pd.cut(x, edges), with context={'pd': pandas}",
    "interaction": "a:b",
    "c": "a list, [1, 2]",
    "pi": "np.pi",
    **{name: f"np.{name}(x)" for name in ("sqrt", "log1p", "sin", "cos", "tan", "floor", "sign")},
    **dict.fromkeys(("TRUE", "T"), "True"),
    **dict.fromkeys(("FALSE", "F"), "False"),
}
_R_OPERATORS = {
    r"\bas\.(factor|character)": "C(x)",
    r"\bas\.(numeric|integer)": "x.astype(float)",
    r"\bis\.na": "a column of your own, since rows with missing values are dropped",
    r"%%": "x % y",
    r"%/%": "x // y",
    r"%in%": "x.isin([a, b])",
    r"&&|\band\b": "(a > 0) & (b > 0)",
    r"\|\||\bor\b": "(a > 0) | (b > 0)",
    r"!(?!=)|\bnot\b": "~a for a boolean, or a == 0",
    r"\$": "the column's name alone",
    r"\blog\([^()]*,": "np.log(x) / np.log(base)",
    r"(?<![.\w])(max|min)\(.*,": "np.maximum(x, y) or np.minimum(x, y)",
}


def advice_on_name(name: str) -> str:
    """What to write for a name from R, as a sentence."""
    return f" For R's {name}, write {_FROM_R[name]}." if name in _FROM_R else ""


def refuse_other_structure(name: str) -> None:
    """glmmTMB's covariance structures that comjax spells another way."""
    if name in ("ou", "us", "diag"):
        raise ValueError(f"Unknown function {name!r} in the formula.{advice_on_name(name)}")


def advice_on_code(code: str) -> str:
    """What to write for an operator from R, as a sentence."""
    return next((f" Write {right}." for wrong, right in _R_OPERATORS.items() if re.search(wrong, code)), "")


class Spelling(NamedTuple):
    """In `tree` each name in backticks is an alias, and `quoted` gives the column for it."""

    tree: ast.expr
    quoted: dict[str, str]

    def text(self, node: ast.expr) -> str:
        """A node in the standard spacing, which is how coefficients are named."""

        def restore(alias: re.Match[str]) -> str:
            name = self.quoted.get(alias[0], alias[0])
            return name if name.isidentifier() else f"`{name}`"

        return _ALIAS.sub(restore, ast.unparse(node))


def dotted_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        return (owner := dotted_name(node.value)) and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _is_logical(node: ast.expr, is_boolean: Callable[[str], bool]) -> bool:
    match node:
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor(), right):
            return _is_logical(left, is_boolean) and _is_logical(right, is_boolean)
        case ast.UnaryOp(ast.Invert(), operand):
            return _is_logical(operand, is_boolean)
        case ast.Name(name):
            return is_boolean(name)
    return isinstance(node, ast.Compare)


def _refuse_loose_comparisons(tree: ast.expr, source: str, code: str) -> None:
    """Python reads x > 1 & a as x > (1 & a), and R as (x > 1) & a."""
    for node in ast.walk(tree):
        for side in [node.left, *node.comparators] if isinstance(node, ast.Compare) else []:
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                before, after = source.encode()[: side.col_offset], source.encode()[side.end_col_offset :]
                if not (before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")):
                    raise ValueError(
                        f"In {code}, & and | bind more tightly than a comparison. Put each comparison in "
                        "parentheses, as in (x > 1) & (z < 2)."
                    )


def _parse(source: str) -> ast.expr:
    """The steps that follow are recursive, so the depth is measured first, one level at a time."""
    with suppress(RecursionError, MemoryError):
        level: list[ast.AST] = [tree := ast.parse(source, mode="eval").body]
        for _ in range(_DEEPEST + 2):
            level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return tree
    raise ValueError(
        f"The expression {source[:40]}... in the formula is too long: the limit is {_DEEPEST} operations, one upon "
        "another. Compute it as a column."
    )


def read_code(code: str, booleans: Collection[str], as_python: bool) -> Spelling:
    """Parse an expression. A caret is a power, unless it joins booleans or `as_python` keeps Python's reading."""
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        return match[1] or aliases.setdefault(match[2], f"_quoted_{len(aliases)}_")

    source = re.sub(_STRING_OR + r"`([^`]*)`", alias, code).replace("\n", " ").strip()
    quoted = {alias: name for name, alias in aliases.items()}
    try:
        tree = _parse(source)
        if as_python:
            return Spelling(tree, quoted)
        carets = [node for node in ast.walk(tree) if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)]
        if not all(_is_logical(node, lambda name: quoted.get(name, name) in booleans) for node in carets):
            source = re.sub(_STRING_OR + r"\^", lambda match: match[1] or "**", source)
            tree = _parse(source)
    except SyntaxError as error:
        raise ValueError(f"Cannot parse {code} in the formula: {error.msg}.{advice_on_code(code)}") from None
    _refuse_loose_comparisons(tree, source, code)
    return Spelling(tree, quoted)
