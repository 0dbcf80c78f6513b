"""A formula's term s(x): for each level of `by`, a fixed straight line and a random term for what bends it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from comjax.design.aliasing import find_aliases
from comjax.design.blocks import INTERCEPT, Block, RandomTerm, check_size, warn_of_formula
from comjax.design.formulas.sides import Curve
from comjax.design.formulas.terms import Predictor
from comjax.design.random_terms.splines import Spline, distinct


def _step(x: np.ndarray) -> float:
    """That of values on a regular schedule, of which some may be absent, and 0 for any others. Months as dates are
    regular too."""
    if not (gaps := np.diff(np.unique(x))).size:
        return 0.0
    if gaps.max() < 1.2 * gaps.min():
        return float(gaps.mean())
    return float(gaps.min()) * np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), 0, 0.02)


class Smooth:
    """The first call of `added_to` fixes the knots, and which lines are not in the formula already.

    `splines` has the fields of each `Spline` by name. Those that are there from a stored model are used as they are,
    since another linear algebra library may choose another basis.
    """

    def __init__(self, curve: Curve, splines: dict[str, dict[str, Any]], reading: int) -> None:
        self._curve, self._splines, self._reading = curve, splines, reading
        self.predictors = [Predictor(curve.x, takes_dates=True), *([Predictor(curve.by)] if curve.by else [])]
        self._name = f"s({next(iter(curve.x.factors.values())).name})"
        self._lines: np.ndarray | None = None
        self.unpenalised: dict[str, int] = {}  # by curve, the number of its lines

    @property
    def _is_centred(self) -> bool:
        """A curve that multiplies a number has a level of its own."""
        return self._curve.by is None or bool(self.predictors[1].levels)

    def _read(self, frame: pd.DataFrame, labels: pd.Index) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """x, and by the name of each curve what it is multiplied by."""
        x, *by = (predictor.block(frame, labels, {}, compact=False)[0] for predictor in self.predictors)
        if len(x.names) != 1 or self.predictors[0].levels:
            raise TypeError(f"{self._name} needs one number a row. For a curve in each level of g, write s(x, by=g).")
        named = {f"{self._name}:{name}": own for y in by for name, own in zip(y.names, y.matrix.T, strict=True)}
        return x.matrix[:, 0], named or {self._name: np.ones(len(frame))}

    def _learn(self, name: str, x: np.ndarray, weights: np.ndarray, ends: tuple[float, float]) -> dict[str, Any]:
        """`ends` are those of the period that all the levels share."""
        k, cyclic = self._curve.k, self._curve.cyclic
        if len(np.unique(x)) < (3 if cyclic else 2):
            raise ValueError(f"{name} has too few distinct values for a curve: {np.unique(x).tolist()}.")
        period = ends if cyclic is True else cyclic or None
        if (count := len(distinct(x, period))) < k:
            outcome = "it is a straight line" if count == 2 else f"k is lowered from {k} to {count}"
            warn_of_formula(f"{name} has only {count} distinct values, so {outcome}.")
        return Spline.of(x, weights, min(k, count), period)._asdict()

    def _columns(
        self, x: np.ndarray, multiples: dict[str, np.ndarray], order: int = 0
    ) -> Iterator[tuple[str, dict[str, Any], np.ndarray]]:
        """Each curve's name, its lines by name and its basis, or their slopes in x."""
        for name, multiple in multiples.items():
            spline = Spline(**self._splines[name])
            lines = {} if self._is_centred else {f"{name}[constant]": multiple * (order == 0)}
            lines |= {} if spline.is_cyclic else {f"{name}[linear]": multiple * (1 if order else x - spline.centre)}
            basis, rows = np.zeros((len(x), spline.values.shape[1])), multiple != 0
            basis[rows] = multiple[rows, None] * spline.at(x[rows], order)
            yield name, lines, basis

    def added_to(self, block: Block, frame: pd.DataFrame, labels: pd.Index, weights: np.ndarray) -> Block:
        (x, multiples), rows = self._read(frame, labels), len(frame)
        check_size(rows, len(multiples) * self._curve.k, f"It is {self._name}.")
        for name, multiple in ((name, x) for name, x in multiples.items() if name not in self._splines):
            used, seen = (multiple != 0) & (weights > 0), x[weights > 0]
            ends = seen.min() - _step(seen) * (self._reading >= 5), seen.max()
            self._splines[name] = self._learn(name, x[used], weights[used], ends)
        curves = list(self._columns(x, multiples))
        lines = {name: column for _, own, _ in curves for name, column in own.items()}
        matrix = np.column_stack([np.broadcast_to(block.matrix, (rows, len(block.names))), *lines.values()])
        if self._lines is None:
            self.unpenalised = {name: len(own) for name, own, _ in curves}
            self._lines = find_aliases(block._replace(matrix=matrix), weights).kept[len(block.names) :]
        if names := tuple(name for name, is_kept in zip(lines, self._lines, strict=True) if is_kept):
            matrix = matrix[:, np.r_[np.ones(len(block.names), bool), self._lines]]
            block = block._replace(names=block.names + names, matrix=matrix, terms=block.terms + names)
        codes, ones = np.zeros(rows, np.intp), np.ones((rows, 1))
        terms = (
            RandomTerm(name, pd.RangeIndex(basis.shape[1]), codes, (INTERCEPT,), ones, basis=basis)
            for name, _, basis in curves
            if basis.shape[1]
        )
        return block._replace(random=(*block.random, *terms))

    def slopes(self, frame: pd.DataFrame, name: str, ends: tuple[float, float]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Of the lines and of each basis in a number, by the product rule."""
        x, multiples = self._read(frame, frame.index)
        of_x, *of_by = (own.slopes(frame, frame.index, name, ends, own_offsets=False)[0] for own in self.predictors)
        through_x = self._columns(x, {key: own * of_x[:, 0] for key, own in multiples.items()}, order=1)
        through_by = self._columns(x, dict(zip(multiples, of_by[0].T if of_by else [0 * x], strict=True)))
        lines, bases = [np.zeros((len(x), 0))], []
        for (_, first, a), (_, second, b) in zip(through_x, through_by, strict=True):
            lines += [first[key] + second[key] for key in first]
            bases += [a + b] * bool(a.shape[1])
        return np.column_stack(lines)[:, self._lines], bases
