"""A look at the likelihood along the variance of a smooth, which can have more than one maximum.

That is usual for a skewed covariate: one variance suits the gentle bend over its long tail, and a far larger one the
sharp bends where most rows lie. Each row's log-likelihood is taken as a parabola about the fit, with the other effects
held, and the likelihood of the variance then has a closed form.
"""

import numpy as np

_GRID = 10.0 ** np.arange(-1, 8, 0.125)  # standard deviations, in units of the best-known direction's error
_WORTH_A_LOOK = 2.0  # how far below the fit another maximum of the parabolas' likelihood may be


def other_maximum(
    basis: np.ndarray, fixed: np.ndarray, residuals: np.ndarray, u: np.ndarray, sd: float
) -> float | None:
    """The standard deviation of the highest other maximum, if there is one that may beat the fit's `sd`.

    The rows of the `basis` and the working `residuals` are scaled by the roots of their information, and `fixed` is an
    orthonormal basis of the fixed columns in the same scale.
    """
    rest, sizes = basis - fixed @ (fixed.T @ basis), np.linalg.eigvalsh(basis.T @ basis).clip(0)
    values, vectors = np.linalg.eigh(rest.T @ rest)
    scores = (residuals + sd * basis @ u) @ rest @ vectors
    variances = np.r_[sd**2, _GRID**2 / sizes.max(initial=1e-300)][:, None]
    gains = (scores**2 * variances / (1 + variances * values.clip(0)) - np.log1p(variances * sizes)).sum(1) / 2
    own, gains, sds = gains[0], gains[1:], np.sqrt(variances[1:, 0])
    is_peak = (gains >= np.r_[-np.inf, gains[:-1]]) & (gains > np.r_[gains[1:], np.inf])
    is_other = is_peak & (np.abs(np.log(sds / max(sd, sds[0]))) > 1) & (gains > own - _WORTH_A_LOOK)
    return float(sds[np.where(is_other, gains, -np.inf).argmax()]) if is_other.any() else None
