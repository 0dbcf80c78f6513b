"""Chi-squared tests."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from comjax.regression.inference.restrictions import read_restrictions


class ChiSquaredTest(NamedTuple):
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        return f"chi-squared = {self.statistic:.4f}, df = {self.df}, p = {self.pvalue:.4g}"


def chi_squared(statistic: float, df: int) -> ChiSquaredTest:
    return ChiSquaredTest(float(statistic), int(df), float(chdtrc(df, max(statistic, 0))))


def wald_test(
    hypothesis: Any, names: list[str], coefficients: np.ndarray, root: np.ndarray, estimated: np.ndarray
) -> ChiSquaredTest:
    matrix, values = read_restrictions(hypothesis, names)
    for j in np.flatnonzero(matrix.any(0) & ~estimated):
        raise ValueError(
            f"{names[j]!r} is fixed or on its boundary, or rests on one cluster, so it has no standard error."
        )
    return _wald(matrix, values, coefficients, root, estimated)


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
    gap = (matrix[:, estimated] @ coefficients[estimated] - values) / sizes
    standard = np.linalg.lstsq(spread / sizes[:, None], gap, rcond=None)[0]
    return chi_squared(standard @ standard, len(matrix))


def wald_test_terms(
    terms: list[str], coefficients: np.ndarray, root: np.ndarray, estimated: np.ndarray
) -> pd.DataFrame:
    """`terms` gives each coefficient's term. One that cannot be tested, as with too few clusters, has NaN."""
    tests = {}
    for term in dict.fromkeys(terms):
        matrix = np.eye(len(terms))[(np.array(terms, object) == term) & estimated]
        tests[term] = ChiSquaredTest(np.nan, len(matrix), np.nan)
        if len(matrix):
            with suppress(ValueError):
                tests[term] = _wald(matrix, 0, coefficients, root, estimated)
    return pd.DataFrame(list(tests.values()), list(tests))
