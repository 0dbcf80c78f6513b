"""Chi-squared tests, and the adjustment of p-values for their number."""

import re
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, comb, fdtrc

from comjax.design.blocks import Design, warn_of_formula
from comjax.fitting.adjusted.clusters import ClusterFreedom
from comjax.fitting.adjusted.freedom import Freedom
from comjax.fitting.adjusted.log_rate import LogRate
from comjax.regression.inference.restrictions import read_restrictions


class ChiSquaredTest(NamedTuple):
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float

    @property
    def df_denom(self) -> float:
        """If this is finite, the statistic over `df` was referred to the F law with these second degrees of freedom."""
        return float(getattr(self, "_df_denom", np.inf))

    def __str__(self) -> str:
        if self.df_denom == np.inf:
            return f"chi-squared = {self.statistic:.4f}, df = {self.df}, p = {self.pvalue:.4g}"
        return f"F = {self.statistic / self.df:.4f}, df = {self.df} and {self.df_denom:.1f}, p = {self.pvalue:.4g}"


class FTest(ChiSquaredTest):
    """It unpacks to the same three numbers."""

    _df_denom: float


def pvalue_of(statistic: Any, df: Any, known_to: Any = np.inf) -> Any:
    """By the chi-squared law or, if the dispersion is `known_to` only so many degrees of freedom, by the F law."""
    statistic, is_known = np.maximum(statistic, 0), np.asarray(known_to) == np.inf
    by_f = fdtrc(df, np.where(is_known, 1.0, known_to), statistic / np.maximum(df, 1))
    return np.where(is_known, chdtrc(df, statistic), by_f)[()]


def chi_squared(statistic: float, df: int, known_to: Any = np.inf, on_boundary: int = 0) -> ChiSquaredTest:
    """Each parameter whose null value is `on_boundary` is estimated there half the time, and then adds nothing."""
    inside = df - np.arange(on_boundary + 1)
    tails = np.where(inside > 0, pvalue_of(statistic, np.maximum(inside, 1), known_to), statistic <= 0)
    numbers = float(statistic), int(df), float(comb(on_boundary, df - inside) @ tails / 2**on_boundary)
    if known_to == np.inf:
        return ChiSquaredTest(*numbers)
    test = FTest(*numbers)
    test._df_denom = float(known_to)
    return test


def ratio_as_wald(ratio: Any, left: Any, used: Any) -> Any:
    """Twice the log of a ratio of maximum likelihoods, on the scale of an F test, where the dispersion has so many
    degrees of freedom `left` beside those `used` by the mean. It is exact for normal errors."""
    with np.errstate(all="ignore"):
        return np.where(left == np.inf, ratio, left * np.expm1(np.minimum(ratio / (left + used), 500)))[()]


class Estimates(NamedTuple):
    """What a Wald test needs: the `centres` of the coefficients, and a root of the covariance of those `estimated`.
    Any `Runaways` test what they reach."""

    centres: np.ndarray
    root: np.ndarray
    estimated: np.ndarray
    freedom: Freedom | ClusterFreedom
    log_rate: LogRate
    runaways: Any = None

    def test(self, matrix: np.ndarray, values: Any = 0.0, given: int = 0) -> ChiSquaredTest:
        """Of R b = q, for what the other rows add to the first `given` ones."""
        if self.runaways is not None and self.runaways.reach(matrix).any():
            return self.runaways.test(matrix, values, given)
        found = matrix[:, self.estimated] @ self.centres[self.estimated]
        tested = self.log_rate.at_null(matrix, found, values)
        spread = tested[:, tested.any(0)] @ self.root[tested.any(0)]
        sizes = np.linalg.norm(spread, axis=1)
        if not np.isfinite(sizes).all():
            raise ValueError("The fit has no covariance to test with, because it did not reach a maximum.")
        if not sizes.all() or np.linalg.matrix_rank(spread / sizes[:, None]) < len(matrix):
            raise ValueError(
                "The restrictions are not independent, or there are more of them than the covariance has dimensions."
            )
        gaps, spread = (found - values) / sizes, spread / sizes[:, None]
        shares = spread[given:] @ np.linalg.pinv(spread[:given])
        gaps, spread = gaps[given:] - shares @ gaps[:given], spread[given:] - shares @ spread[:given]
        factor, known_to = self.freedom.joint(spread)
        return chi_squared(factor * float(_wald_statistic(gaps, spread)), len(gaps), known_to)


def wald_test(hypothesis: Any, names: list[str], estimates: Estimates) -> ChiSquaredTest:
    matrix, values = read_restrictions(hypothesis, names)
    for j in np.flatnonzero(matrix.any(0) & ~estimates.estimated):
        raise ValueError(
            f"{names[j]!r} is fixed or on its boundary, or rests on one cluster, so it has no standard error."
        )
    return estimates.test(matrix, values)


def _wald_statistic(gaps: np.ndarray, root: np.ndarray) -> np.ndarray:
    """For estimates that are `gaps` from the hypothesis, and a root of their covariance."""
    errors = np.linalg.norm(root, axis=-1, keepdims=True)
    return ((np.linalg.pinv(root / errors) @ (gaps[..., None] / errors)) ** 2).sum((-2, -1))


def _factors(term: str) -> frozenset[str]:
    """A colon inside brackets or backticks joins nothing."""
    hidden = re.sub(r"`[^`]*`", lambda x: "_" * len(x[0]), term)
    depths = np.cumsum([(x in "([{") - (x in ")]}") for x in hidden])
    cuts = [-1, *(i for i, x in enumerate(hidden) if x == ":" and not depths[i]), len(term)]
    return frozenset(term[a + 1 : b] for a, b in pairwise(cuts))


def interactions_over(design: Design) -> list[np.ndarray]:
    """For each coefficient, which coefficients are of an interaction that contains its term."""
    terms = [
        (part, _factors(x)) for part, block in design.blocks.items() for x in block.terms or [""] * len(block.names)
    ]
    over = {(part, own): np.array([p == part and own < other for p, other in terms]) for part, own in set(terms)}
    return [over[term] for term in terms]


def warn_of_main_effects(terms: list[str], advice: str) -> None:
    if terms:
        warn_of_formula(
            f"The test of {', '.join(map(repr, dict.fromkeys(terms)))} is of an effect under an interaction. "
            "It holds the other variables of that at their baseline or at 0, and is no test of an average effect. "
            f"{advice}"
        )


def wald_test_terms(terms: list[str], estimates: Estimates, over: list[np.ndarray] | None) -> dict[str, ChiSquaredTest]:
    """`terms` gives each coefficient's term. One that cannot be tested, as with too few clusters, has NaN.

    With `interactions_over`, a term is tested for what it adds to the statistic of the interactions that contain it.
    """
    tests, units = {}, np.eye(len(terms))
    for term in dict.fromkeys(terms):
        own = (np.array(terms, object) == term) & estimates.estimated
        others = estimates.estimated & (False if over is None else over[terms.index(term)])
        tests[term] = ChiSquaredTest(np.nan, int(own.sum()), np.nan)
        if own.any():
            with suppress(ValueError):
                tests[term] = estimates.test(np.vstack([units[others], units[own]]), given=others.sum())
    return tests


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Holm's adjustment, among those that are not NaN."""
    order, found = np.argsort(pvalues)[: np.isfinite(pvalues).sum()], np.full(len(pvalues), np.nan)
    found[order] = np.minimum(np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)), 1)
    return found


def q_values(pvalues: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, among those that are not NaN."""
    order, found = np.argsort(pvalues)[: np.isfinite(pvalues).sum()], np.full(len(pvalues), np.nan)
    found[order] = np.minimum.accumulate((pvalues[order] * len(order) / np.arange(1, len(order) + 1))[::-1])[::-1]
    return found
