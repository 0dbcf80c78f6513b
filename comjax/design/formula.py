"""The text of a formula as its outcome, its terms and its offsets.

formulaic works out the terms, but sees only a placeholder for each column or expression. So it evaluates nothing,
and no name of a user's can be taken for one of its own.
"""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from comjax.design.blocks import warn_of_formula
from comjax.design.expression import Expression, Scope
from comjax.design.spelling import read_code

_COLOURS = re.compile(r"\x1b\[[\d;]*m")  # formulaic marks its messages for a terminal
_PLACEHOLDER = re.compile(r"_factor_\d+_")


def _is_operator(token: Token, symbol: str) -> bool:
    return token.kind is Token.Kind.OPERATOR and symbol in token.token


@dataclass
class Side:
    """The right-hand side of a formula.

    Attributes:
        terms: formulaic's terms, over the placeholders that are the keys of `factors`.
        nested: The placeholders of each a / b, which is suspect if both turn out to be numbers.
    """

    terms: Any
    factors: dict[str, Expression]
    offsets: list[Expression]
    nested: list[tuple[str, str]]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for x in (*self.factors.values(), *self.offsets) for name in x.columns))

    @property
    def variables(self) -> list[str]:
        """The columns that have an effect, which leaves out those that only an offset reads."""
        return [name for factor in self.factors.values() for name in factor.columns]

    def spell(self, text: str) -> str:
        """formulaic's name of a column or term, or its message, in the user's words."""
        return _spell(text, self.factors)


def _spell(text: str, factors: dict[str, Expression]) -> str:
    return _PLACEHOLDER.sub(lambda key: factors[key[0]].name if key[0] in factors else key[0], _COLOURS.sub("", text))


class _Reader:
    """Reads one right-hand side. A dot stands for the columns `others`."""

    def __init__(self, text: str, scope: Scope, others: list[str]) -> None:
        self.text, self.scope, self.others = text, scope, others
        self.factors: dict[str, Expression] = {}
        self.offsets: dict[str, Expression] = {}
        self.nested: list[tuple[str, str]] = []

    def _key(self, factor: Expression) -> str:
        same = (key for key, x in self.factors.items() if (x.name, x.is_column) == (factor.name, factor.is_column))
        key = next(same, f"_factor_{len(self.factors) + len(self.offsets)}_")
        self.factors.setdefault(key, factor)
        return key

    def _code(self, code: str) -> str:
        spelling = read_code(code, self.scope.booleans, self.scope.as_python)
        call = spelling.tree
        if not (isinstance(call, ast.Call) and spelling.text(call.func) == "offset"):
            return self._key(Expression(spelling, self.scope))
        if len(call.args) != 1 or call.keywords:
            raise ValueError(f"An offset takes one expression, as in offset(np.log(days)); got {code}.")
        offset = Expression(spelling._replace(tree=call.args[0]), self.scope)
        same = (key for key, other in self.offsets.items() if other.name == offset.name)
        key = next(same, f"_factor_{len(self.factors) + len(self.offsets)}_")
        self.offsets[key] = offset
        return key

    def _word(self, token: Token) -> str:
        if token.token == "." and token.kind is Token.Kind.VALUE:
            keys = [self._key(Expression.of_column(name, self.scope)) for name in self.others]
            return f"({' + '.join(keys)})" if keys else "1"
        if token.kind is Token.Kind.NAME:
            return self._key(Expression.of_column(token.token, self.scope))
        if token.kind is Token.Kind.PYTHON:
            return self._code(token.token)
        return "%in%" if _is_operator(token, "in") else token.token

    def _suspects(self, node: Any) -> Iterator[str]:
        """Operators that read as arithmetic but act on terms, where they change nothing."""
        if not isinstance(node, ASTNode):
            return
        for argument in node.args:
            yield from self._suspects(argument)
        if len(node.args) != 2:
            return
        left, right = ([str(term) for term in argument.to_terms()] for argument in node.args)
        symbol, single = node.operator.symbol, len(left) == len(right) == 1 and left[0] in self.factors
        if single and symbol in ("**", "^") and right != ["1"]:
            yield f"{left[0]}{symbol}{right[0]} is only {left[0]}. For the power, write I({left[0]}**{right[0]})."
        elif single and symbol in ("*", ":") and left == right:
            yield f"{left[0]}{symbol}{left[0]} is only {left[0]}. For the square, write I({left[0]}**2)."
        elif single and symbol == "/" and right[0] in self.factors:
            self.nested.append((left[0], right[0]))
        elif symbol == "-":
            if any(key in term for key in self.offsets for term in right):
                raise ValueError(f"Subtracting an offset would drop it from {self.text!r}. Write + offset(-x).")
            present = [set(term.split(":")) for term in left]
            for term in right:
                if term != "1" and set(term.split(":")) not in present:
                    yield f"- {term} removes a term that is not there. For a difference, write I(x - {term})."

    def side(self, tokens: list[Token]) -> Side:
        if any(_is_operator(token, "|") for token in tokens):
            raise ValueError(
                f"{self.text!r} has several parts. Use the arguments dispersion, zero_inflation and hurdle; there "
                "are no random effects."
            )
        words = " ".join(map(self._word, tokens))
        try:
            terms = Formula(words)
            suspects = list(self._suspects(DefaultFormulaParser().get_ast(words)))
        except (FormulaicError, SyntaxError) as error:
            cause = _spell(str(error).split("\n")[0], self.factors | self.offsets)
            raise ValueError(f"Cannot parse the formula {self.text!r}: {cause}") from None
        if not isinstance(terms, SimpleFormula):
            raise ValueError(f"Cannot parse the formula {self.text!r}: it has more than one ~.")
        for suspect in suspects:
            warn_of_formula(f"In {self.text!r}, {_spell(suspect, self.factors)}")
        kept, offsets = [], []
        for term in terms:
            keys = [factor.expr for factor in term.factors]
            if not self.offsets.keys() & keys:
                kept.append(term)
            elif len(keys) == 1:
                offsets.append(self.offsets[keys[0]])
            else:
                raise ValueError(f"An offset cannot be part of an interaction, as it is in {self.text!r}.")
        used = {factor.expr for term in kept for factor in term.factors}
        factors = {key: factor for key, factor in self.factors.items() if key in used}
        return Side(SimpleFormula(kept), factors, offsets, [pair for pair in self.nested if used.issuperset(pair)])


def _sides(text: str) -> tuple[list[Token], list[Token]]:
    """The tokens on either side of the ~. With none, all are on the right."""
    if not isinstance(text, str):
        raise TypeError(f"A formula must be a string such as '~ x'; got {type(text).__name__}.")
    try:
        tokens = list(tokenize(text))
    except FormulaicError as error:
        raise ValueError(f"Cannot parse the formula {text!r}: {_spell(str(error), {})}") from None
    for i, token in enumerate(tokens):
        if _is_operator(token, "~"):  # which is one token with any sign beside it
            before, after = ([Token(x, kind="operator")] if x else [] for x in token.token.split("~", 1))
            return tokens[:i] + before, after + tokens[i + 1 :]
    return [], tokens


def is_empty(text: str | None) -> bool:
    """Whether a right-hand side has no term and no offset, as "~ 0" and "~ -1"."""
    if not isinstance(text, str) or not re.fullmatch(r"[\s~()01+-]+", text):
        return False
    left, right = _sides(text)
    return not left and not _Reader(text, Scope([], frozenset(), {}, False), []).side(right).terms


def read_outcome(text: str, scope: Scope) -> Expression:
    left = [token for token in _sides(text)[0] if token.kind is not Token.Kind.CONTEXT]
    if len(left) != 1 or left[0].kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
        spaced = " ".join(token.token for token in left) in scope.columns
        raise ValueError(
            f"{text!r} must name one outcome left of the ~, as in 'y ~ x' or 'I(y - 1) ~ x'."
            + " Put a name with spaces in backticks." * spaced
        )
    return (Expression.of_column if left[0].kind is Token.Kind.NAME else Expression.of_code)(left[0].token, scope)


def read_side(text: str, scope: Scope, outcome: Expression, *, has_outcome: bool) -> Side:
    """The right-hand side of the location's formula, which `has_outcome`, or of another part's."""
    left, right = _sides(text)
    if left and not has_outcome:
        raise ValueError(f"{text!r} must have nothing left of the ~.")
    side = _Reader(text, scope, [name for name in scope.columns if name not in outcome.columns]).side(right)
    if any(factor.name == outcome.name for factor in side.factors.values()):
        warn_of_formula(f"The outcome {outcome.name!r} is also a term of {text!r}, so it predicts itself. Remove it.")
    return side
