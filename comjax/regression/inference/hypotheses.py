"""Chi-squared tests."""

from typing import Any, NamedTuple

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy.special import chdtrc

from comjax.estimation.families import suggestion


class ChiSquaredTest(NamedTuple):
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        return f"chi-squared = {self.statistic:.4f}, df = {self.df}, p = {self.pvalue:.4g}"


def chi_squared(statistic: float, df: int) -> ChiSquaredTest:
    return ChiSquaredTest(float(statistic), int(df), float(chdtrc(df, max(statistic, 0))))


def _restrictions(hypothesis: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(listed, list | tuple) and len(listed) and all(isinstance(item, str) for item in listed):
        hypothesis = ", ".join(f"`{item}`" if item in names else item for item in listed)
    try:
        constraints = LinearConstraints.from_spec(hypothesis, names)
    except KeyError as error:
        raise ValueError(
            f"Unknown coefficient {error} in the hypothesis; the model has {names}.{suggestion(error.args[0], names)}"
        ) from None
    except (FormulaicError, RuntimeError, SyntaxError) as error:
        raise ValueError(f"Cannot read the hypothesis {hypothesis!r}: {error}") from None
    return np.asarray(constraints.constraint_matrix, float), np.asarray(constraints.constraint_values, float)


def wald_test(
    hypothesis: Any, names: list[str], coefficients: np.ndarray, root: np.ndarray, estimated: np.ndarray
) -> ChiSquaredTest:
    matrix, values = _restrictions(hypothesis, names)
    for j in np.flatnonzero(matrix.any(0) & ~estimated):
        raise ValueError(f"{names[j]!r} is fixed or on its boundary, so it has no standard error to test with.")
    spread = matrix @ root
    sizes = np.linalg.norm(spread, axis=1)
    if not sizes.all() or np.linalg.matrix_rank(spread / sizes[:, None]) < len(matrix):
        raise ValueError(
            "The restrictions are not independent, or there are more of them than the covariance has dimensions."
        )
    gap = (matrix[:, estimated] @ coefficients[estimated] - values) / sizes
    standard = np.linalg.lstsq(spread / sizes[:, None], gap, rcond=None)[0]
    return chi_squared(standard @ standard, len(matrix))
