"""Intervals and tests of marginal means and their contrasts, from the likelihood.

An interval's ends are the least and the greatest value that the quantity takes where the likelihood is within its
limit. At the fit all slopes have vanished, so each search starts from a point whose runaways have been drawn back.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq, minimize

from comjax.design.blocks import Predictors
from comjax.fitting.boundary import finite_start
from comjax.model.row_derivatives import loss_at
from comjax.model.row_laws import in_float64
from comjax.model.scaling import in_part
from comjax.model.structure import DISPERSION
from comjax.optimisers.newton import Point
from comjax.progress import with_progress
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.integral import Integral
from comjax.random_effects.mode import Joint
from comjax.regression.inference.hypotheses import pvalue_of
from comjax.regression.inference.marginal.uncertainty import DeltaMethod, Totals
from comjax.regression.inference.prediction import student_quantile
from comjax.regression.inference.separation.runaways import Runaways

_MOST_TOTALS = 2**30
_FLAT = 1e-2  # the curvature below which a direction has run away
_REACH, _ENDLESS = 60.0, 14.0  # of a search, in errors at its start; and the log of a ratio that stands for no limit

Function = Callable[[np.ndarray], tuple[Any, np.ndarray]]  # a value and its gradient
Answers = Callable[[Predictors, np.ndarray], tuple[np.ndarray, np.ndarray]]  # those of each row, at some coefficients


class _Region:
    """The likelihood in coordinates z, in which its curvature at the start is about 1."""

    @in_float64()
    def __init__(self, runaways: Runaways) -> None:
        self._scaled, self._fit = (scaled := runaways.scaled), (fit := runaways.fit)
        entries, self._at = np.zeros(0), partial(loss_at, scaled.structure, scaled.data)
        moves = np.zeros(0, bool)
        if (effects := fit.effects) is not None:
            joint = Joint(scaled.structure, scaled.data, layout := Layout(scaled.design))
            entries, self._at = effects.entries, partial(Integral(joint, effects.quadrature, effects.modes).at)
            moves = (np.arange(len(entries)) < len(layout.entries)) & (entries != 0) & (not effects.held)
        top, self._count = np.r_[entries, scaled.theta(finite_start(fit.coefficients))], len(entries)
        free, of_mean = (
            np.r_[moves, scaled.free],
            np.r_[moves & False, scaled.free & ~in_part(scaled.design, DISPERSION)],
        )
        point = self._at(top)
        values, vectors = np.linalg.eigh(point.hessian[np.ix_(of_mean, of_mean)])
        back, far = np.zeros(len(top)), vectors[:, values < _FLAT]
        back[of_mean] = -far @ far.T @ top[of_mean]

        def excess(share: float) -> float:
            return float(np.fmin(self._at(top + share * back).value - point.value, 1e6)) - 0.5

        self._start = top + back * (brentq(excess, 0, 1, xtol=1e-3) if excess(1) > 0 else 1)
        values, vectors = np.linalg.eigh(np.nan_to_num(self._at(self._start).hessian[np.ix_(free, free)]))
        self._basis = np.eye(len(top))[:, free] @ vectors / np.sqrt(np.abs(values) + 0.25)

    def _ratio(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        point: Point = self._at(self._start + self._basis @ z)
        if not np.isfinite(point.value + point.gradient.sum()):
            return 1e6, 0 * z
        return 2 * (float(point.value) + self._fit.llf), 2 * point.gradient @ self._basis

    def _in_z(self, function: Function) -> tuple[Function, float]:
        """With a gradient of length 1 at the start, and the factor that takes it back."""

        def own(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = function(self._scaled.coefficients((self._start + self._basis @ z)[self._count :]))
            return np.nan_to_num(value), np.nan_to_num(gradient) @ self._scaled.transform @ self._basis[self._count :]

        size = float(np.linalg.norm(own(np.zeros(self._basis.shape[1]))[1])) or 1.0
        return lambda z: ((found := own(z))[0] / size, found[1] / size), size

    @in_float64()
    def _least(self, objective: Function, kind: str, constraint: Function) -> float:
        """NaN if the search does not keep to the constraint."""
        start, once = np.zeros(self._basis.shape[1]), lru_cache(1)(lambda z: constraint(np.array(z)))
        rule = {"type": kind, "fun": lambda z: once(tuple(z))[0], "jac": lambda z: once(tuple(z))[1]}
        bounds = [(-_REACH, _REACH)] * len(start)
        found = minimize(objective, start, method="SLSQP", jac=True, bounds=bounds, constraints=rule, tol=1e-8)
        miss = constraint(found.x)[0]
        return float(found.fun) if (abs(miss) if kind == "eq" else -miss) < 1e-2 else np.nan

    def ends(self, function: Function, limit: float) -> list[float]:
        own, size = self._in_z(function)

        def room(z: np.ndarray) -> tuple[float, np.ndarray]:
            ratio, gradient = self._ratio(z)
            return limit - ratio, -gradient

        def signed(sign: int, z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = own(z)
            return sign * value, sign * gradient

        return [sign * size * self._least(partial(signed, sign), "ineq", room) for sign in (1, -1)]

    def ratio_at_zero(self, function: Function) -> float:
        return self._least(self._ratio, "eq", self._in_z(function)[0])


class _Ratio(NamedTuple):
    top: sparse.csr_array
    bottom: sparse.csr_array
    of_odds: bool


@dataclass
class _Asked:
    """The totals so far: for each call its rows and weights, and what the delta method makes of them."""

    calls: list[tuple[Predictors, sparse.csr_array]] = field(default_factory=list)
    usual: list[sparse.csr_array] = field(default_factory=list)
    places: list[tuple[int, int]] = field(default_factory=list)
    is_far: list[bool] = field(default_factory=list)


class _Searches:
    def __init__(self, runaways: Runaways, answers: Answers) -> None:
        self.runaways, self._answers, self.asked = runaways, answers, _Asked()

    @cached_property
    def _region(self) -> _Region:
        return _Region(self.runaways)

    def _total(self, row: sparse.csr_array, coefficients: np.ndarray) -> np.ndarray:
        """Its value, and then its gradient."""
        found = np.zeros(1 + len(coefficients))
        for column, share in zip(row.indices, row.data, strict=True):
            call, place = self.asked.places[column]
            rows, weights = self.asked.calls[call]
            found += share * (weights[[place]] @ np.column_stack(self._answers(rows, coefficients)))[0]
        return found

    def _log_ratio(self, own: _Ratio, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        def log(total: np.ndarray) -> np.ndarray:
            value, rest = max(total[0], 1e-300), max(1 - total[0], 1e-16) if own.of_odds else 1.0
            return np.r_[np.log(value / rest), total[1:] / value / rest]

        found = log(self._total(own.top, coefficients)) - log(self._total(own.bottom, coefficients))
        return found[0], found[1:]

    def _value(self, row: sparse.csr_array, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        return (found := self._total(row, coefficients))[0], found[1:]

    def row(self, total: Any, estimate: float, alpha: float, is_tested: bool) -> list[float]:
        """The error, which is the one that the interval's width implies, the interval and the p-value."""
        runaways, is_ratio = self.runaways, isinstance(total, _Ratio)
        function = null = partial(self._log_ratio if is_ratio else self._value, total)
        ends = np.array(self._region.ends(function, runaways.limit(alpha)))
        if is_ratio:
            ends = np.exp(np.where(np.abs(ends) > _ENDLESS, ends * np.inf, ends))
        elif (
            total.data.min() < 0 < total.data.max()
        ):  # a difference is 0 where a log ratio is, which is nearer to linear
            null = partial(self._log_ratio, _Ratio(total.maximum(0), (-total).maximum(0), False))
        low, high = np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)
        ratio = self._region.ratio_at_zero(null) if is_tested else np.nan
        pvalue = pvalue_of(runaways.as_wald(ratio) + 0 * ratio, 1, runaways.df)
        return [(high - low) / 2 / student_quantile(alpha, runaways.df), low, high, pvalue]


class ByLikelihood(NamedTuple):
    """A total is a combination of those that were asked for, so that it can be found at any coefficients. Those that
    no runaway reaches keep the delta method."""

    totals: Totals
    usual: DeltaMethod
    searches: _Searches

    @classmethod
    def of(cls, usual: DeltaMethod, runaways: Runaways, answers: Answers) -> "ByLikelihood":
        asked = (searches := _Searches(runaways, answers)).asked

        def totals(rows: Predictors, weights: sparse.csr_array) -> sparse.csr_array:
            first, count = len(asked.places), weights.shape[0]
            asked.places += [(len(asked.calls), i) for i in range(count)]
            asked.is_far += (abs(weights) @ runaways.reach_rows(rows) > 0).tolist()
            asked.calls.append((rows, weights))
            asked.usual.append(usual.totals(rows, weights))
            return sparse.csr_array(
                (np.ones(count), first + np.arange(count), np.arange(count + 1)), (count, _MOST_TOTALS)
            )

        return cls(totals, usual, searches)

    def stack(self, totals: Any) -> sparse.csr_array:
        return self.usual.stack(totals)

    def ratio(self, top: sparse.csr_array, bottom: sparse.csr_array, of_odds: bool) -> _Ratio:
        return _Ratio(top, bottom, of_odds)

    def _as_usual(self, totals: Any) -> tuple[sparse.csr_array, np.ndarray]:
        """With which of them a runaway reaches."""
        if isinstance(totals, _Ratio):
            (top, first), (bottom, second) = map(self._as_usual, totals[:2])
            return self.usual.ratio(top, bottom, totals.of_odds), first | second
        asked = self.searches.asked
        own = totals[:, : len(asked.places)]
        return own @ self.usual.stack(asked.usual), abs(own) @ np.array(asked.is_far) > 0

    def summarise(self, totals: Any, alpha: Any, low: Any, high: Any) -> np.ndarray:
        usual, is_far = self._as_usual(totals)
        table, is_ratio = self.usual.summarise(usual, alpha, low, high), isinstance(totals, _Ratio)
        for i in with_progress("Profiles", np.flatnonzero(is_far & ~np.isnan(table[:, 0]))):
            own = _Ratio(totals.top[[i]], totals.bottom[[i]], totals.of_odds) if is_ratio else totals[[i]]
            level = np.broadcast_to(alpha, len(table))[i]
            table[i, 1:] = self.searches.row(own, table[i, 0], level, is_ratio or bool(np.all(low < 0)))
        return table

    def directions(self, totals: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        usual, is_far = self._as_usual(totals)
        roots, df, _ = self.usual.directions(usual)
        return roots, np.where(is_far, self.searches.runaways.df, df), is_far
