"""A formula's terms as a block of the design, with what formulaic lacks: offsets, a size limit, checks of new data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.errors import FormulaicError

from comjax.checks import as_numbers, require
from comjax.design.blocks import MOST_CELLS, Block, check_size, make_block, warn_of_formula
from comjax.design.formulas.differences import slopes
from comjax.design.formulas.expression import Expression, unwrapped
from comjax.design.formulas.sides import Side
from comjax.design.levels import known_codes
from comjax.design.table import in_days

_PROBED_ROWS = 64
_NO_LEVEL = "which is not one of its levels. Give the row one, or drop it"


def is_factor(value: Any) -> bool:
    """Whether formulaic will take an evaluated expression as levels."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    marked = metadata is not None and metadata.kind.value == "categorical"
    return marked or getattr(getattr(unwrapped(value), "dtype", None), "kind", "f") in "OUS"


def _as_matrix(value: Any) -> np.ndarray:
    value = unwrapped(value)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else np.asarray(value)


def _width(value: Any) -> int:
    if is_factor(value):
        return int(pd.Series(unwrapped(value)).nunique())
    value = unwrapped(value)
    return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])


def _goes_row_by_row(expression: Expression, value: Any, frame: pd.DataFrame, labels: pd.Index) -> bool:
    """Whether a few of the fit's rows, alone, give what they gave among the others. A rank does not."""
    if expression.is_column or len(frame) < 2 or (whole := _as_matrix(value)).shape[:1] != (len(frame),):
        return True
    is_number, rows = whole.dtype.kind in "fiub", np.arange(len(frame))
    first = whole.reshape(len(frame), -1)[:, 0] if is_number else pd.factorize(whole.reshape(len(frame), -1)[:, 0])[0]
    probes = rows[1 :: max(len(frame) // _PROBED_ROWS, 2)], rows[:-4:-1], [first.argmin()], [first.argmax()]
    for probe in probes:
        try:
            alone = _as_matrix(expression.evaluate(frame.iloc[probe].reset_index(drop=True), labels[probe]))
            if whole.dtype.kind == "f":
                slack = 1e-9 * np.abs(np.nan_to_num(whole, posinf=0, neginf=0)).max()
                agree = np.isclose(alone, whole[probe], rtol=0, atol=slack, equal_nan=True)
            else:
                agree = alone == whole[probe]
        except (TypeError, ValueError):
            return False
        if not np.all(agree):
            return False
    return True


def _slopes_of(
    expression: Expression, frame: pd.DataFrame, labels: pd.Index, name: str, ends: tuple[float, float]
) -> np.ndarray | None:
    """Of each of its columns in the variable `name`. None if it has levels or is True or False, and so only steps."""
    if name not in expression.columns or is_factor(own := expression.evaluate(frame, labels)):
        return None
    if expression.is_column:
        return np.ones((len(frame), 1))
    if (own := _as_matrix(own)).dtype.kind == "b" or own.shape[:1] != (len(frame),):
        return None
    dtype, changed = own.dtype if own.dtype.kind == "f" else float, frame[expression.columns].copy()

    def function(x: np.ndarray) -> np.ndarray:
        changed[name] = x
        try:
            return _as_matrix(expression.evaluate(changed, labels)).astype(dtype).reshape(len(x), -1)
        except (TypeError, ValueError):  # as a spline does outside its knots
            return np.full((len(x), own.size // len(x)), np.nan, dtype)

    x = frame[name].to_numpy(float)
    return None if np.isnan(function(x)).all() else slopes(function, x, *ends)  # it takes only whole numbers


def _like(value: Any, matrix: np.ndarray) -> Any:
    """Other numbers in the form of an evaluated factor."""
    inner = unwrapped(value)
    if isinstance(inner, dict | pd.DataFrame):
        return dict(zip(inner, matrix.T, strict=True))
    numbers, marks = matrix.reshape(np.shape(inner)), getattr(value, "__formulaic_metadata__", None)
    return numbers if marks is None else FactorValues(numbers, metadata=marks)  # the marks name poly's columns


class Predictor:
    """The right-hand side of a formula. The first call of `block` fixes its levels and the state of its transforms.

    Attributes:
        levels: The levels of each factor that has them, by its placeholder.
    """

    def __init__(self, side: Side, takes_dates: bool = False) -> None:
        self.side, self._spec, self._takes_dates = side, side.terms, takes_dates
        self._kinds: dict[str, str] = {}
        self.levels: dict[str, list[Any]] = {}
        self._depend_on_other_rows: list[str] = []

    def _as_number(self, key: str, value: Any) -> Any:
        """Where dates are taken, they count in days. New data must hold the kind of value that the fit's did."""
        if not self._takes_dates or np.ndim(value) != 1:
            return value
        kind, days = in_days(unwrapped(value))
        if self._kinds.setdefault(key, kind) != kind:
            raise TypeError(
                f"Column {self.side.spell(key)!r} held {self._kinds[key]} in the fit, but now holds {kind}."
            )
        return value if days is None else days

    def _check_size(self, rows: int, widths: Mapping[str, int], factors: set[str]) -> None:
        columns = sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in self.side.terms)
        widest = max(widths, key=lambda key: widths[key], default="")
        name, width = self.side.spell(widest), widths.get(widest, 1)
        cause = f"Column {name!r} has {width:,} levels: is it an ID?" if widest in factors else f"It is {name}."
        check_size(rows, columns, cause * (width > 1))
        if widest in factors and width >= max(rows, 2):
            raise ValueError(f"The model has as many coefficients as rows, or more. {cause}")

    def _first_values(self, frame: pd.DataFrame, labels: pd.Index) -> dict[str, Any]:
        widths = {key: factor.least_width() for key, factor in self.side.factors.items()}
        self._check_size(len(frame), widths, set())
        values = {}
        for key, factor in self.side.factors.items():
            value = values[key] = self._as_number(key, own := factor.evaluate(frame, labels))
            if getattr(getattr(value, "dtype", None), "kind", "f") in "mMc" and not is_factor(value):
                as_numbers(np.asarray(value), f"Column {factor.name!r}", labels)
            if type(value) is np.ndarray and value.dtype.kind in "US":
                raise TypeError(f"{factor.name} gives an array of text. Write C({factor.name}) to use it as a factor.")
            if factor.listed_levels is not None and is_factor(value):  # formulaic would only warn
                known_codes(unwrapped(value), list(factor.listed_levels), f"Column {factor.name!r}", labels, _NO_LEVEL)
            widths[key] = _width(value)
            if is_factor(value) and widths[key] == 1:
                raise ValueError(
                    f"Column {factor.name!r} has the single level {pd.Series(unwrapped(value)).iloc[0]!r}, so its "
                    "effect cannot be estimated. Remove it."
                )
            if not _goes_row_by_row(factor, own, frame, labels):
                self._depend_on_other_rows.append(factor.name)
        factors = {key for key, value in values.items() if is_factor(value)}
        self._check_size(len(frame), widths, factors)
        for a, b in self.side.nested:
            if not any(key in factors or np.isin(_as_matrix(values[key]), (0, 1)).all() for key in (a, b)):
                warn_of_formula(self.side.spell(f"{a} / {b} means {a} + {a}:{b}. For the ratio, write I({a} / {b})."))
        return values

    def _new_values(self, frame: pd.DataFrame, labels: pd.Index) -> dict[str, Any]:
        values = {}
        for key, factor in self.side.factors.items():
            value, name = self._as_number(key, factor.evaluate(frame, labels)), f"Column {factor.name!r}"
            if key in self.levels:  # formulaic would take a value that is no level as the baseline
                codes = known_codes(unwrapped(value), self.levels[key], name, labels, "which the fit has not seen")
                coded = pd.Series(pd.Categorical.from_codes(codes, self.levels[key]))
                marks = getattr(value, "__formulaic_metadata__", None)
                value = coded if marks is None else FactorValues(coded, metadata=marks)
            elif is_factor(value):
                value = as_numbers(unwrapped(value), name, labels)
            values[key] = value
        return values

    def learn(self, frame: pd.DataFrame, labels: pd.Index, repeats: np.ndarray, leaves_rows_out: bool) -> None:
        """As `Expression.learn`, before the first call of `block`."""
        widths = {key: factor.least_width() for key, factor in self.side.factors.items()}
        self._check_size(len(frame), widths, set())
        if len(repeats) * max(widths.values(), default=1) > MOST_CELLS:
            repeats = np.arange(len(frame))
        for expression in [*self.side.factors.values(), *self.side.offsets]:
            expression.learn(frame, labels, repeats, leaves_rows_out)

    def warn_of_new_rows(self) -> None:
        for name in self._depend_on_other_rows:
            warn_of_formula(
                f"{name} depends on the other rows, so new data are not encoded as the fit's were. Compute it as a "
                "column, or use center or scale."
            )

    def baseline(self, key: str) -> Any:
        """The level that a factor's treatment contrasts compare with, or else its first."""
        contrasts = getattr(self._spec.encoder_state[key][1].get("contrasts"), "contrasts", None)
        base = getattr(contrasts, "base", None)
        return base if any(base == level for level in self.levels[key]) else self.levels[key][0]

    def _offsets(self, frame: pd.DataFrame, labels: pd.Index, first: bool) -> dict[str, np.ndarray]:
        offsets = {}
        for offset in self.side.offsets:
            name = f"offset({offset.name})"
            offsets[name] = offset.numbers(name, frame, labels)
            if first and offset.columns and not _goes_row_by_row(offset, offsets[name], frame, labels):
                self._depend_on_other_rows.append(name)
        return offsets

    def _matrix(self, frame: pd.DataFrame, values: Mapping[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._spec.get_model_matrix(frame[[]], context=values, na_action="ignore", output="numpy")
        except FormulaicError as error:
            raise ValueError(f"Cannot build the design: {self.side.spell(str(error))}") from error

    def slopes(
        self, frame: pd.DataFrame, labels: pd.Index, name: str, ends: tuple[float, float], own_offsets: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the matrix and the offset in a number. A column is a product of factors, so the product rule gives it."""
        values, terms = self._new_values(frame, labels), [row.term for row in self._spec.structure for _ in row.columns]
        matrix, offset = np.zeros((len(frame), len(terms))), np.zeros(len(frame))
        for key, factor in self.side.factors.items():
            if key not in self.levels and (own := _slopes_of(factor, frame, labels, name, ends)) is not None:
                has_factor = [key in (x.expr for x in term.factors) for term in terms]
                product = np.asarray(self._matrix(frame, values | {key: _like(values[key], own)}), np.float64)
                matrix[:, has_factor] += product[:, has_factor]
        for expression in self.side.offsets if own_offsets else ():
            if (own := _slopes_of(expression, frame, labels, name, ends)) is not None:
                offset += own[:, 0]
        return matrix, offset

    def block(
        self,
        frame: pd.DataFrame,
        labels: pd.Index,
        offsets: Mapping[str, np.ndarray],
        compact: bool,
        own_offsets: bool = True,
    ) -> tuple[Block, dict[str, np.ndarray]]:
        """The block, and all its offsets by name: those given, and the formula's."""
        for name in (
            self.side.columns if own_offsets else self.side.variables
        ):  # before a transform spreads it to every row
            if (column := frame[name]).dtype.kind == "f":
                require(np.isfinite(column.to_numpy()), column.to_numpy(), f"Column {name!r}", "be finite", labels)
        first = self._spec is self.side.terms
        values = (self._first_values if first else self._new_values)(frame, labels)
        offsets = {**offsets, **(self._offsets(frame, labels, first) if own_offsets else {})}
        matrix = self._matrix(frame, values)
        self._spec = matrix.model_spec
        for key, (_, state) in self._spec.encoder_state.items() if first else ():
            if "categories" in state:  # an expression can give a missing value
                self.levels[key], name = list(state["categories"]), f"Column {self.side.spell(key)!r}"
                known_codes(unwrapped(values[key]), self.levels[key], name, labels, _NO_LEVEL)
        names = [self.side.spell(name) for row in self._spec.structure for name in row.columns]
        terms = [self.side.spell(str(row.term)) for row in self._spec.structure for _ in row.columns]
        block = make_block(names, np.asarray(matrix, np.float64), offsets, labels, compact)
        return block._replace(terms=tuple(terms)), offsets
