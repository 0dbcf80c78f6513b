"""The text of a formula as its outcome, its terms, its offsets and its random terms.

formulaic works out the terms, but sees only a placeholder for each column or expression. So it evaluates nothing,
and no name of a user's can be taken for one of its own.
"""

import ast
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from comjax.design.blocks import warn_of_formula
from comjax.design.formulas.algebra import expand
from comjax.design.formulas.arguments import series_arguments, smooth_arguments
from comjax.design.formulas.expression import READING, Expression, Scope
from comjax.design.formulas.sides import Autoregression, Bar, Curve, Side, spell
from comjax.design.formulas.spelling import advice_on_name, read_code, refuse_other_structure
from comjax.design.parts import LOCATION
from comjax.notices import quietly

_NEEDS = "needs terms left of its bar and a column right of it, and no offset."


def _is_operator(token: Token, symbol: str) -> bool:
    return token.kind is Token.Kind.OPERATOR and symbol in token.token


def _is_dot(token: Token) -> bool:
    return token.token == "." and token.kind is Token.Kind.VALUE


def _enclosing(tokens: list[Token], place: int, direction: int) -> int | None:
    """The nearest bracket in that direction that is open at `place`."""
    depth = 0
    while 0 <= (place := place + direction) < len(tokens):
        if tokens[place].kind is Token.Kind.CONTEXT:
            depth += direction if tokens[place].token in "([" else -direction
        if depth < 0:
            return place
    return None


def _term_sets(terms: Any) -> set[frozenset[str]]:
    return {frozenset(factor.expr for factor in term.factors) for term in terms}


class _Reader:
    """Reads one right-hand side. A dot stands for the columns `others`."""

    def __init__(self, text: str, scope: Scope, others: list[str]) -> None:
        self.text, self.scope, self.others = text, scope, others
        self.factors: dict[str, Expression] = {}
        self.offsets: dict[str, Expression] = {}
        self.nested: list[tuple[str, str]] = []
        self.bars: dict[str, list[Any]] = {}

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

    def _inner(self, tokens: list[Token] | str) -> Side:
        side = _Reader(self.text, self.scope, []).side(
            tokens := _sides(tokens)[1] if isinstance(tokens, str) else tokens
        )
        if side.bars or side.curves or any(token.token in self.bars for token in tokens):
            raise ValueError(f"A random term, a series or a smooth cannot stand inside another, as in {self.text!r}.")
        return side

    def _placeholder(self, terms: list[Any]) -> Token:
        self.bars[key := f"_bar_{len(self.bars)}_"] = terms
        return Token(key)

    def _groups(self, tokens: list[Token]) -> list[list[Expression]]:
        """The factors of each group that stands right of a bar."""
        if self.scope.reading >= 3:  # formulaic reads b %in% a as a / b, and R as a:b
            tokens = [Token(":", kind="operator") if _is_operator(token, "in") else token for token in tokens]
        if not tokens or (groups := self._inner(tokens)).offsets or not groups.factors:
            raise ValueError(f"A random term of {self.text!r} {_NEEDS}")
        self.others = [name for name in self.others if name not in groups.columns]
        return [[groups.factors[x.expr] for x in term.factors] for term in groups.terms if str(term) != "1"]

    def _bar(self, left: list[Token], right: list[Token], is_correlated: bool) -> Token:
        """The placeholder of a random term."""
        label = None
        if (
            is_correlated
            and len(right) > 2
            and right[1].token == "|"
            and right[0].kind in (Token.Kind.NAME, Token.Kind.VALUE)
        ):
            label, right = right[0].token, right[2:]
        if any(_is_operator(token, "|") for token in left + right) or not left or not right:
            raise ValueError(
                f"A random term of {self.text!r} must have one bar, as in (1 | group) or (1 + x | group), or a label "
                "between two, as in (1 | p | group)."
            )
        if (columns := self._inner(left)).offsets or not columns.terms:
            raise ValueError(f"A random term of {self.text!r} {_NEEDS}")
        return self._placeholder([Bar(columns, factors, is_correlated, label) for factors in self._groups(right)])

    def _structured(self, token: Token) -> Token:
        """The placeholder of a series or a smooth, unless the user has a function of that name."""
        name = token.token.split("(")[0].strip()
        if token.kind is Token.Kind.PYTHON and name not in self.scope.context and "|" in token.token:
            refuse_other_structure(name)
        if token.kind is not Token.Kind.PYTHON or name not in ("ar1", "s") or name in self.scope.context:
            return token
        if name == "s":
            spelling = read_code(token.token, self.scope.booleans, self.scope.as_python)
            if not isinstance(spelling.tree, ast.Call) or not isinstance(spelling.tree.func, ast.Name):
                return token
            x, by, k, cyclic = smooth_arguments(spelling, self.scope)
            return self._placeholder(
                [Curve(self._inner(f"0 + {x}"), None if by is None else self._inner(f"0 + {by}"), k, cyclic)]
            )
        time, group = series_arguments(token.token)
        side = self._inner(f"0 + {time}") if time.strip() else None
        if side is None or len(side.terms) != 1 or len(side.factors) != 1 or side.offsets:
            raise ValueError(f"{token.token} must have one time, as in ar1(time | group) or ar1(time).")
        self.others = [name for name in self.others if name not in side.columns]
        groups = [[]] if group is None or group.strip() == "1" else self._groups(_sides(group)[1])
        return self._placeholder([Autoregression(next(iter(side.factors.values())), factors) for factors in groups])

    def _without_bars(self, tokens: list[Token]) -> list[Token]:
        tokens = list(map(self._structured, tokens))
        while (bar := next((i for i, token in enumerate(tokens) if _is_operator(token, "|")), None)) is not None:
            first, last = _enclosing(tokens, bar, -1), _enclosing(tokens, bar, 1)
            if first is None or last is None:
                raise ValueError(
                    f"{self.text!r} has several parts. Use the arguments dispersion, zero_inflation and hurdle, and "
                    "put a random term in brackets, as in (1 | group)."
                )
            if tokens[bar].token not in ("|", "||"):
                raise ValueError(f"Cannot parse the formula {self.text!r}: it has {tokens[bar].token}.")
            placeholder = self._bar(tokens[first + 1 : bar], tokens[bar + 1 : last], tokens[bar].token == "|")
            tokens = [*tokens[:first], placeholder, *tokens[last + 1 :]]
        return tokens

    def _word(self, token: Token) -> str:
        if _is_dot(token):
            keys = [self._key(Expression.of_column(name, self.scope)) for name in self.others]
            return f"({' + '.join(keys)})" if keys else "1"
        if token.kind is Token.Kind.NAME:
            return self._key(Expression.of_column(token.token, self.scope))
        if token.kind is Token.Kind.PYTHON:
            return self._code(token.token)
        return "%in%" if _is_operator(token, "in") else token.token

    def _suspects(self, symbol: str, *operands: Any) -> Iterator[str]:
        """Operators that read as arithmetic but act on terms, where they change nothing."""
        if symbol == "+":
            return
        left, right = ([str(term) for term in terms] for terms in operands)
        single = len(left) == len(right) == 1 and left[0] in self.factors
        if single and symbol in ("**", "^") and right != ["1"]:
            yield f"{left[0]}{symbol}{right[0]} is only {left[0]}. For the power, write I({left[0]}**{right[0]})."
        elif single and symbol in ("*", ":") and left == right:
            yield f"{left[0]}{symbol}{left[0]} is only {left[0]}. For the square, write I({left[0]}**2)."
        elif single and symbol == "/" and right[0] in self.factors:
            self.nested.append((left[0], right[0]))
        elif symbol == "-":
            if any(key in term for key in self.offsets for term in right):
                raise ValueError(f"Subtracting an offset would drop it from {self.text!r}. Write + offset(-x).")
            if any(key in term for key in self.bars for term in right):
                raise ValueError(f"A random term cannot be subtracted, as it is in {self.text!r}.")
            present = [set(term.split(":")) for term in left]
            for term in right:
                if term != "1" and set(term.split(":")) not in present:
                    yield f"- {term} removes a term that is not there. For a difference, write I(x - {term})."

    def side(self, tokens: list[Token]) -> Side:
        words = " ".join(map(self._word, self._without_bars(tokens)))
        suspects: list[str] = []
        try:
            terms = expand(words, lambda *operation: suspects.extend(self._suspects(*operation)))
        except (FormulaicError, SyntaxError) as error:
            cause = spell(str(error).split("\n")[0], self.factors | self.offsets)
            cause = re.sub(r"_bar_\d+_", "(... | ...)", cause)
            raise ValueError(f"Cannot parse the formula {self.text!r}: {cause}") from None
        if not isinstance(terms, SimpleFormula):
            raise ValueError(f"Cannot parse the formula {self.text!r}: it has more than one ~.")
        if "%in%" in words and _term_sets(terms) != _term_sets(expand(words.replace("%in%", ":"))):
            suspects.append("b %in% a gives the terms a + a:b, where R gives a:b alone. Write the one that you mean.")
        for suspect in suspects:
            warn_of_formula(f"In {self.text!r}, {spell(suspect, self.factors)}")
        kept, offsets, bars = [], [], []
        for term in terms:
            keys = [factor.expr for factor in term.factors]
            if not (self.offsets.keys() | self.bars.keys()) & set(keys):
                kept.append(term)
            elif len(keys) > 1:
                kind = "An offset" if self.offsets.keys() & keys else "A random term"
                advice = " For a curve in each level of g, write g + s(x, by=g)." * ("s(" in self.text)
                raise ValueError(f"{kind} cannot be part of an interaction, as it is in {self.text!r}.{advice}")
            elif keys[0] in self.bars:
                bars += self.bars[keys[0]]
            else:
                offsets.append(self.offsets[keys[0]])
        used = {factor.expr for term in kept for factor in term.factors}
        factors = {key: factor for key, factor in self.factors.items() if key in used}
        nested = [pair for pair in self.nested if used.issuperset(pair)]
        curves = [x for x in bars if isinstance(x, Curve)]
        return Side(
            SimpleFormula(kept), factors, offsets, nested, [x for x in bars if not isinstance(x, Curve)], curves
        )


def _sides(text: str) -> tuple[list[Token], list[Token]]:
    """The tokens on either side of the ~. With none, all are on the right."""
    if not isinstance(text, str):
        raise TypeError(f"A formula must be a string such as '~ x'; got {type(text).__name__}.")
    try:
        tokens = list(tokenize(text))
    except FormulaicError as error:
        raise ValueError(f"Cannot parse the formula {text!r}: {spell(str(error), {})}") from None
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
    return not left and not _Reader(text, Scope([], frozenset(), {}, READING), []).side(right).terms


def right_side(text: str) -> str:
    """The text after the ~, or all of it. A ~ in backticks, quotes or brackets is part of a name or of code."""
    tilde = next((token for token in tokenize(text) if _is_operator(token, "~")), None)
    return text if tilde is None else text[text.index("~", tilde.source_start) + 1 :]


def has_outcome(text: str) -> bool:
    return bool(_sides(text)[0])


def read_outcome(text: str, scope: Scope) -> Expression:
    left = [token for token in _sides(text)[0] if token.kind is not Token.Kind.CONTEXT]
    if len(left) != 1 or left[0].kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
        spaced = " ".join(token.token for token in left) in scope.columns
        extras = dict.fromkeys(advice_on_name(x.token.split("(")[0]) for x in left if x.kind is Token.Kind.PYTHON)
        raise ValueError(
            f"{text!r} must name one outcome left of the ~, as in 'y ~ x' or 'I(y - 1) ~ x'."
            + " Put a name with spaces in backticks." * spaced
            + " For a proportion, write its count as the outcome, and pass trials='n'."
            * any(x.token == "/" for x in left)
            + "".join(extras)
        )
    return (Expression.of_column if left[0].kind is Token.Kind.NAME else Expression.of_code)(left[0].token, scope)


def read_sides(formulas: Mapping[str, str], scope: Scope, outcome: Expression) -> dict[str, Side]:
    """The right-hand side of each part's formula. A dot leaves out the outcome and the groups of all of them."""
    tokens, others = {}, [name for name in scope.columns if name not in outcome.columns]
    for part, text in formulas.items():
        left, tokens[part] = _sides(text)
        if left and part != LOCATION:
            raise ValueError(f"{text!r} must have nothing left of the ~.")
    dotted = [part for part, own in tokens.items() if any(map(_is_dot, own))]
    with quietly():  # any warning comes again below
        for part, text in formulas.items() if dotted and scope.reading >= 3 else ():
            (reader := _Reader(text, scope, others))._without_bars(tokens[part])
            others = reader.others
    sides = {part: _Reader(text, scope, others).side(tokens[part]) for part, text in formulas.items()}
    labels = Counter(x.label for side in sides.values() for x in side.bars if isinstance(x, Bar) and x.label)
    for label in (label for label, count in labels.items() if count == 1 and label in scope.columns):
        raise ValueError(
            f"A random term has one bar before its group. The column {label!r} stands between two, as a label would, "
            f"but no other term has that label. For an interaction, write (1 | {label}:group)."
        )
    for part, side in sides.items():
        text, location = formulas[part], sides[LOCATION]
        if any(factor.name == outcome.name for factor in side.factors.values()):
            warn_of_formula(
                f"The outcome {outcome.name!r} is also a term of {text!r}, so it predicts itself. Remove it."
            )
        is_location = {side.spell(str(x)) for x in side.terms} == {location.spell(str(x)) for x in location.terms}
        if part in dotted and part != LOCATION and (location.bars or not is_location):
            warn_of_formula(
                f"The dot in {text!r} stands for the table's other columns, {others}, and not for the formula of the "
                "counts, as it does in glmmTMB. Write out the terms that you mean."
            )
    return sides
