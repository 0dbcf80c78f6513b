"""The right-hand side of a formula once it is read, and the kinds of random term in it."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from comjax.design.formulas.expression import Expression

_COLOURS = re.compile(r"\x1b\[[\d;]*m")  # formulaic marks its messages for a terminal
_PLACEHOLDER = re.compile(r"_factor_\d+_")


class Bar(NamedTuple):
    """A random term (columns | group). The group is the interaction of its `factors`."""

    columns: "Side"
    factors: list[Expression]
    is_correlated: bool
    label: str | None = None


class Autoregression(NamedTuple):
    """A term ar1(time | group)."""

    time: Expression
    factors: list[Expression]


class Curve(NamedTuple):
    """A term s(x). `cyclic` may give the two ends of the period."""

    x: "Side"
    by: "Side | None"
    k: int
    cyclic: bool | tuple[float, float]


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
    bars: list[Bar | Autoregression]
    curves: list[Curve]

    @property
    def columns(self) -> list[str]:
        """The columns that are read, but for those that only tell the groups."""
        return list(dict.fromkeys([*self.variables, *(name for x in self.offsets for name in x.columns)]))

    @property
    def variables(self) -> list[str]:
        """The columns that have an effect, which leaves out those that only an offset reads."""
        return self.fixed_variables + [name for x in self.bars if isinstance(x, Bar) for name in x.columns.variables]

    @property
    def fixed_variables(self) -> list[str]:
        """Those that have one in a typical group too."""
        own = [name for factor in self.factors.values() for name in factor.columns]
        return own + [name for curve in self.curves for side in (curve.x, curve.by) if side for name in side.variables]

    def spell(self, text: str) -> str:
        """formulaic's name of a column or term, or its message, in the user's words."""
        return spell(text, self.factors)


def spell(text: str, factors: dict[str, Expression]) -> str:
    return _PLACEHOLDER.sub(lambda key: factors[key[0]].name if key[0] in factors else key[0], _COLOURS.sub("", text))
