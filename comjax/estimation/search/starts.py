"""Starting values, from a Poisson regression and the method of moments.

The columns of the data are orthonormal under its weights. All but `fallback_points` take a batch, and either library.
"""

from typing import Any, NamedTuple

import numpy as np

from comjax.estimation.families.family import weighted_mean
from comjax.estimation.likelihood.row_derivatives import cross_product, total_along
from comjax.estimation.likelihood.structure import DISPERSION, LOCATION, ZERO, Data, Structure
from comjax.series.arrays import Array, special, while_loop, xp
from comjax.series.elementary import is_double

_POISSON_STEPS = 8
_RIDGE = {True: 1e-9, False: 1e-5}  # for float64 and float32


class Pilot(NamedTuple):
    """A rough mean for each row, and one rough shape."""

    mean: Array
    shape: Array


def _shares(weights: Array) -> Array:
    return weights / weights.sum(-1, keepdims=True)


def _typical_counts(data: Data) -> Array:
    """The middle of a band, and a little above a count with no upper end."""
    return (
        data.y if data.upper is None else xp.where(data.upper < np.inf, (data.y + data.upper) / 2, 1.25 * data.y + 0.5)
    )


def pilot(structure: Structure, data: Data, positives_only: bool = False) -> Pilot:
    """A few steps of a Poisson regression, kept finite under separation by a small ridge and a short step."""
    y, matrix, offset = _typical_counts(data), data.matrices[0], data.offsets[0]
    shares = _shares(xp.where(y == 0, 1e-3 * data.weights, data.weights) if positives_only else data.weights)
    level, ridge = weighted_mean(y, shares), _RIDGE[is_double(y)] * np.eye(matrix.shape[1], dtype=y.dtype)
    floor = 0.1 * xp.minimum(level, 5.0) + 1e-3
    lowest, highest = xp.log(floor) - 5, xp.log(y.max(-1, keepdims=True) + 1) + 2

    def step(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        steps, last, goes_on = state
        mean = xp.exp(last)
        gram = cross_product(matrix, shares * mean, matrix) + weighted_mean(mean, shares)[..., None] * ridge
        pull = total_along(shares * mean * (last - offset + xp.minimum(y / mean - 1, 20)), matrix)
        linear = xp.clip(xp.linalg.solve(gram, pull[..., None])[..., 0] @ matrix.T + offset, lowest, highest)
        linear = xp.where(goes_on, linear, last)
        return steps + 1, linear, xp.abs(linear - last).max(-1, keepdims=True) >= 0.02

    start = np.int32(0), xp.log((y + level) / 2 + floor), xp.ones_like(level, bool)
    mean = xp.exp(while_loop(lambda state: (state[0] < _POISSON_STEPS) & state[2].any(), step, start)[1])
    return Pilot(mean, structure.family.shape_at(mean, y, shares))


def _nearest(data: Data, shares: Array, part: int, target: Array) -> Array:
    """The part's coefficients whose predictor is nearest to `target`. An infinite offset has only fixed ones."""
    offset = xp.where(xp.isfinite(data.offsets[part]), data.offsets[part], 0.0)
    return total_along(shares * (target - offset), data.matrices[part])


def _start(structure: Structure, data: Data, shares: Array, mean: Array, shape: Array, logits: Array) -> Array:
    parts, shapes = {}, 1.0
    if DISPERSION in structure.parts:
        parts[DISPERSION] = _nearest(data, shares, 1, xp.log(shape))
        shapes = xp.exp(parts[DISPERSION] @ data.matrices[1].T + data.offsets[1])
    if ZERO in structure.parts:
        parts[ZERO] = _nearest(data, shares, -1, logits)
    parts[LOCATION] = _nearest(data, shares, 0, structure.family.predictor_at(mean, shapes))
    return xp.concatenate([parts[part] for part in structure.parts], -1)


def _share_of_zeros(data: Data) -> Array:
    return xp.clip(weighted_mean(data.y == 0, _shares(data.weights)), 0.02, 0.98)


def starting_points(structure: Structure, data: Data, weights: Array | None = None) -> list[Array]:
    """Starts that are all tried, since zero inflation can have two maxima.

    `weights` are those under which the columns are orthonormal, if some members of a batch have others.
    """
    shares, gate, logits = _shares(data.weights if weights is None else weights), structure.gate, None
    if gate is not None:  # one scoring step of a logistic regression for the zeros
        zeros = _share_of_zeros(data)
        logits = special.logit(zeros) + (data.weights > 0) * ((data.y == 0) - zeros) / xp.maximum(
            zeros * (1 - zeros), 0.1
        )
        logits = logits - 0.5 * (gate == "zero_inflation")
    first = [_start(structure, data, shares, *pilot(structure, data, positives_only=gate is not None), logits)]
    if gate == "zero_inflation":
        mean, shape = pilot(structure, data)
        first.append(_start(structure, data, shares, mean, xp.maximum(shape, 0.3), special.logit(zeros) - 2))
    return first


def fallback_points(structure: Structure, data: Data) -> list[np.ndarray]:
    """Starts for when those lead to no maximum."""
    shares, logits, offset = _shares(data.weights), special.logit(_share_of_zeros(data)), data.offsets[0]
    mean = pilot(structure, data, positives_only=structure.gate == "hurdle").mean
    flat = _start(structure, data, shares, weighted_mean(data.y, shares) + 0.1, 1.0, logits)
    below = flat.copy()  # at shape 0 only negative log rates have a likelihood at all
    below[: data.matrices[0].shape[1]] = _nearest(data, shares, 0, offset - offset.max() - 1)
    return [_start(structure, data, shares, mean, 1.0, logits), flat, below]
