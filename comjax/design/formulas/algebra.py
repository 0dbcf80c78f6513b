"""formulaic's algebra of terms, with a limit on how far it expands and a look at each operation."""

from collections.abc import Callable
from functools import partial
from typing import Any

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from comjax.design.blocks import MOST_COLUMNS

_MOST_PRODUCTS = 100_000  # of pairs of terms in one operation, which then takes under a second

Watcher = Callable[[str, Any, Any], None]  # is shown an operator's symbol and its two sets of terms


def _check(terms: int, products: int = 0) -> None:
    if terms > MOST_COLUMNS or products > _MOST_PRODUCTS:
        raise ValueError(
            f"The formula is too large: it expands to {max(terms, products):,} terms or more, where the limit is "
            f"{MOST_COLUMNS:,} columns. For interactions up to an order, write (a + b + c)**2."
        )


def _power(base: Any, exponent: int) -> Any:
    """One factor at a time. formulaic would list all products first, which for (a + b)**30 are a billion."""
    terms = base
    for _ in range(exponent - 1):
        _check(len(terms), len(terms) * len(base))
        terms, last = OrderedSet(a * b for a in terms for b in base), terms
        if list(terms) == list(last):
            break
    return terms


def _apply(operator: Operator, watch: Watcher, left: Any, right: Any) -> Any:
    symbol, exponent = operator.symbol, str(next(iter(right), ""))
    watch(symbol, left, right)
    _check(0, len(left) * len(right) * (symbol in "*:"))
    is_power = symbol in ("**", "^") and exponent.isdecimal() and int(exponent) > 0
    terms = _power(left, int(exponent)) if is_power else operator.to_terms(left, right)
    _check(len(terms))
    return terms


def expand(words: str, watch: Watcher = lambda *_: None) -> Any:
    """The terms of a right-hand side."""

    def guarded(x: Operator) -> Operator:
        if x.structural or x.arity != 2:
            return x
        apply = partial(_apply, x, watch)
        return Operator(x.symbol, arity=2, precedence=x.precedence, associativity=x.associativity, to_terms=apply)

    class Resolver(DefaultOperatorResolver):
        @property
        def operators(self) -> list[Operator]:
            return list(map(guarded, super().operators))

    return Formula(words, _parser=DefaultFormulaParser(operator_resolver=Resolver()))
