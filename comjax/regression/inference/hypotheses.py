"""Chi-squared tests."""

from typing import Any, NamedTuple

import numpy as np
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
        raise ValueError(f"{names[j]!r} is fixed or on its boundary, so it has no standard error to test with.")
    spread = matrix @ root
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
