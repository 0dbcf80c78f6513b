"""What a Hessian gives: a safe Newton step, the sign of a minimum, and the covariance. Each takes a batch."""

import numpy as np

from comjax.arrays.either import Array, on_host, total, xp
from comjax.arrays.elementary import is_double
from comjax.optimisers.newton import Point

_LONGEST_STEP = 2.0  # as a root mean square change of a linear predictor
# The least curvature on a unit diagonal, in float64 and in float32: that a step takes as it is, and that gives errors.
_FLATTEST, _TRUSTED = {True: 1e-13, False: 1e-6}, {True: 1e-13, False: 2e-5}
_PLAINLY_CURVED = 1e-11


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


def _cholesky_root(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """For a long batch of small matrices, R with R R' for each inverse, and which members are curved enough for it.

    LAPACK takes microseconds to set up each matrix. Here the members are the last axis of every step instead.
    """
    if not on_host(hessian) or hessian.ndim != 3 or len(hessian) < (size := hessian.shape[-1]) ** 2 * 8:
        return None
    matrix = np.ascontiguousarray(np.moveaxis(hessian, 0, -1))
    root, scales = np.zeros_like(matrix), np.diagonal(matrix).T
    for j in range(size):  # Gram and Schmidt's process, in the inner product of the Hessian
        shares = np.einsum("ikm,im->km", root[:j, :j], matrix[:j, j])
        root[:j, j], root[j, j] = -np.einsum("ikm,km->im", root[:j, :j], shares), 1
        root[: j + 1, j] /= np.sqrt(matrix[j, j] - (shares * shares).sum(0))
    # On a unit diagonal, the trace of the inverse bounds the inverse of the least curvature.
    return np.moveaxis(root, -1, 0), np.einsum("ikm,ikm,im->m", root, root, scales) < _PLAINLY_CURVED**-1


def _newton_step(hessian: Array, gradient: Array) -> Array:
    def by_eigenvalues(hessian: Array, gradient: Array) -> Array:
        vectors, values = balanced_eigen(hessian)
        return -(vectors * (gradient[..., None, :] @ vectors / values[..., None, :])).sum(-1)

    if (found := _cholesky_root(hessian)) is None:
        return by_eigenvalues(hessian, gradient)
    root, rest = found[0], ~found[1]
    step = -np.einsum("mik,mk->mi", root, np.einsum("mik,mi->mk", root, gradient))
    step[rest] = by_eigenvalues(hessian[rest], gradient[rest])
    return step


def _length(vector: Array) -> Array:
    return xp.sqrt(total(vector * vector)[..., None])


def damped_step(point: Point, location_size: int) -> Array:
    """A Newton step that goes downhill, and is short enough to keep the predictors from overflowing."""
    step = _newton_step(point.hessian, point.gradient)
    # A log rate is proportional to the shape, so the location may move by its own size.
    is_location = np.arange(step.shape[-1]) < location_size
    reach = _LONGEST_STEP + is_location * _length(point.x * is_location)
    return step / xp.maximum(_length(step / reach), 1)


def is_minimum(hessian: Array) -> Array:
    if (found := _cholesky_root(hessian)) is not None and (is_plain := found[1]).any():
        is_plain[~is_plain] = is_minimum(hessian[~is_plain])
        return is_plain
    is_curved = _eigh(_balanced(hessian)[0])[0] > _TRUSTED[is_double(hessian)]
    return (xp.diagonal(hessian, 0, -2, -1) > 0).all(-1) & is_curved.all(-1)


def covariance_root(hessian: Array) -> Array:
    """R, where R R' is the inverse. Unless it is traced, a direction that is flat to rounding gets a huge variance. One
    that curves the wrong way gets NaN."""
    if (found := _cholesky_root(hessian)) is not None and found[1].any():
        found[0][~found[1]] = covariance_root(hessian[~found[1]])
        return found[0]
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
