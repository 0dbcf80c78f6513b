"""Chi-squared tests, and the adjustment of p-values for their number."""

import re
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from comjax.design.blocks import Design, warn_of_formula
from comjax.regression.inference.restrictions import read_restrictions


class ChiSquaredTest(NamedTuple):
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        return f"chi-squared = {self.statistic:.4f}, df = {self.df}, p = {self.pvalue:.4g}"


def pvalue_of(statistic: Any, df: Any, known_to: Any = np.inf) -> Any:
    """By the chi-squared law or, if the dispersion is `known_to` only so many degrees of freedom, by the F law."""
    statistic = np.maximum(statistic, 0)
    return chdtrc(df, statistic) if np.all(known_to == np.inf) else fdtrc(df, known_to, statistic / np.maximum(df, 1))


def chi_squared(statistic: float, df: int, known_to: float = np.inf) -> ChiSquaredTest:
    return ChiSquaredTest(float(statistic), int(df), float(pvalue_of(statistic, df, known_to)))


def wald_test(
    hypothesis: Any, names: list[str], coefficients: np.ndarray, root: np.ndarray, estimated: np.ndarray
) -> ChiSquaredTest:
    matrix, values = read_restrictions(hypothesis, names)
    for j in np.flatnonzero(matrix.any(0) & ~estimated):
        raise ValueError(
            f"{names[j]!r} is fixed or on its boundary, or rests on one cluster, so it has no standard error."
        )
    return _wald(matrix, values, coefficients, root, estimated)


def wald_statistic(gaps: np.ndarray, root: np.ndarray) -> np.ndarray:
    """For estimates that are `gaps` from the hypothesis, and a root of their covariance. It takes a batch."""
    errors = np.linalg.norm(root, axis=-1, keepdims=True)
    return ((np.linalg.pinv(root / errors) @ (gaps[..., None] / errors)) ** 2).sum((-2, -1))


def _wald(
    matrix: np.ndarray, values: Any, coefficients: np.ndarray, root: np.ndarray, estimated: np.ndarray
) -> ChiSquaredTest:
    spread = matrix[:, matrix.any(0)] @ root[matrix.any(0)]
    sizes = np.linalg.norm(spread, axis=1)
    if not np.isfinite(sizes).all():
        raise ValueError("The fit has no covariance to test with, because it did not reach a maximum.")
    if not sizes.all() or np.linalg.matrix_rank(spread / sizes[:, None]) < len(matrix):
        raise ValueError(
            "The restrictions are not independent, or there are more of them than the covariance has dimensions."
        )
    return chi_squared(
        float(wald_statistic(matrix[:, estimated] @ coefficients[estimated] - values, spread)), len(matrix)
    )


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


def wald_test_terms(
    terms: list[str], coefficients: np.ndarray, root: np.ndarray, estimated: np.ndarray, over: list[np.ndarray] | None
) -> pd.DataFrame:
    """`terms` gives each coefficient's term. One that cannot be tested, as with too few clusters, has NaN.

    With `interactions_over`, a term is tested for what it adds to the statistic of the interactions that contain it.
    """

    def statistic(chosen: np.ndarray) -> float:
        return _wald(np.eye(len(terms))[chosen], 0, coefficients, root, estimated).statistic if chosen.any() else 0.0

    tests = {}
    for term in dict.fromkeys(terms):
        own = (np.array(terms, object) == term) & estimated
        others = estimated & (False if over is None else over[terms.index(term)])
        tests[term] = ChiSquaredTest(np.nan, int(own.sum()), np.nan)
        if own.any():
            with suppress(ValueError):
                tests[term] = chi_squared(statistic(own | others) - statistic(others), own.sum())
    return pd.DataFrame(list(tests.values()), list(tests))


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
