"""What a Hessian gives: a safe Newton step, the sign of a minimum, and the covariance. Each takes a batch."""

import numpy as np

from comjax.estimation.newton import Point
from comjax.series.arrays import Array, on_host, xp
from comjax.series.elementary import is_double

_LONGEST_STEP = 2.0  # as a root mean square change of a linear predictor
# The least curvature on a unit diagonal, in float64 and in float32: that a step takes as it is, and that gives errors.
_FLATTEST, _TRUSTED = {True: 1e-13, False: 1e-6}, {True: 1e-13, False: 2e-5}


def _balanced(hessian: Array) -> tuple[Array, Array]:
    """The Hessian with a unit diagonal, and the factor of each coefficient that makes it so."""
    diagonal = xp.abs(xp.diagonal(hessian, 0, -2, -1))
    balance = xp.where(diagonal > 0, diagonal**-0.5, 0.0)  # a fixed coefficient has no curvature
    matrix = hessian * balance[..., None, :] * balance[..., None]
    return xp.where(xp.isfinite(matrix), matrix, 0.0), balance  # NumPy's eigh would raise on NaN


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """Traced matrices of one or two rows have a closed form, so that `fit` calls no library on any platform."""
    if on_host(matrix) or matrix.shape[-1] > 2:
        return xp.linalg.eigh(matrix)
    if matrix.shape[-1] == 1:
        return matrix[0], xp.ones_like(matrix)
    (a, b), (_, c) = matrix
    radius, angle = xp.hypot(b, (a - c) / 2), xp.arctan2(2 * b, a - c) / 2
    cosine, sine = xp.cos(angle), xp.sin(angle)
    return (a + c) / 2 + xp.array([-radius, radius]), xp.array([[-sine, cosine], [cosine, sine]])


def balanced_eigen(hessian: Array) -> tuple[Array, Array]:
    """V and w with inverse(H) = V diag(1 / w) V', where negative curvature counts as positive."""
    matrix, balance = _balanced(hessian)
    values, vectors = _eigh(matrix)
    return vectors * balance[..., None], xp.maximum(xp.abs(values), _FLATTEST[is_double(values)])


def _length(vector: Array) -> Array:
    return xp.sqrt((vector * vector).sum(-1, keepdims=True))


def damped_step(point: Point, location_size: int) -> Array:
    """A Newton step that goes downhill, and is short enough to keep the predictors from overflowing."""
    vectors, values = balanced_eigen(point.hessian)
    step = -(vectors * (point.gradient[..., None, :] @ vectors / values[..., None, :])).sum(-1)
    # A log rate is proportional to the shape, so the location may move by its own size.
    is_location = np.arange(step.shape[-1]) < location_size
    reach = _LONGEST_STEP + is_location * _length(point.x * is_location)
    return step / xp.maximum(_length(step / reach), 1)


def is_minimum(hessian: Array) -> Array:
    is_curved = _eigh(_balanced(hessian)[0])[0] > _TRUSTED[is_double(hessian)]
    return (xp.diagonal(hessian, 0, -2, -1) > 0).all(-1) & is_curved.all(-1)


def covariance_root(hessian: Array) -> Array:
    """R, where R R' is the inverse. Unless it is traced, a direction that is flat to rounding gets a huge variance. One
    that curves the wrong way gets NaN."""
    matrix, balance = _balanced(hessian)
    if not on_host(hessian):  # the eigenvectors have no derivative where two eigenvalues meet
        if len(matrix) > 2:
            return balance[:, None] * xp.linalg.inv(xp.linalg.cholesky(matrix)).T
        link = matrix[0, -1] * (len(matrix) == 2)
        root = xp.array([[1, -link], [0, 1]]) * xp.array([1, (1 - link * link) ** -0.5])
        return balance[:, None] * root[: len(matrix), : len(matrix)]
    values, vectors = np.linalg.eigh(matrix)
    values = np.where(values > -1e-6, np.maximum(values, 1e-15), np.nan)
    return vectors * np.where(balance > 0, balance, 1e150)[..., None] / np.sqrt(values)[..., None, :]
