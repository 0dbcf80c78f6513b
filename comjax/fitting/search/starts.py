"""Starting values, from a Poisson or a logistic regression and the method of moments.

The columns of the data are orthonormal under its weights. All of it takes a batch, and either array library.
"""

from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from comjax.arrays.either import Array, special, while_loop, xp
from comjax.arrays.elementary import is_double
from comjax.model.families.links import weighted_mean
from comjax.model.row_derivatives import cross_product, total_along
from comjax.model.structure import DISPERSION, LOCATION, ZERO, Data, Structure

_PILOT_STEPS = 8
_RIDGE = {True: 1e-9, False: 1e-5}  # for float64 and float32


class Pilot(NamedTuple):
    """A rough mean for each row, and one rough shape."""

    mean: Array
    shape: Array


def _shares(weights: Array) -> Array:
    return weights / weights.sum(-1, keepdims=True)


def _typical_counts(data: Data) -> Array:
    """The middle of a band, and a little above a count with no upper end."""
    if data.upper is None:
        return data.y
    return reduce(
        xp.minimum, data.trials, xp.where(data.upper < np.inf, (data.y + data.upper) / 2, 1.25 * data.y + 0.5)
    )


def pilot(structure: Structure, data: Data, positives_only: bool = False) -> Pilot:
    """A few steps of the link's own regression, kept finite under separation by a small ridge and a short step."""
    family, link, trials = structure.family, structure.family.link, data.trials
    y, matrix, offset = _typical_counts(data), data.matrices[0], data.offsets[0]
    shares = _shares(xp.where(y == 0, 1e-3 * data.weights, data.weights) if positives_only else data.weights)
    level, ridge = link.level(y, shares, *trials), _RIDGE[is_double(y)] * np.eye(matrix.shape[1], dtype=y.dtype)
    if matrix.shape[0] == offset.shape[-1] == matrix.shape[1] == 1:  # a constant, which the mean count gives at once
        return Pilot(level, family.shape_at(level, y, shares, *trials))
    first, lowest, highest = link.start(y, level, *trials)

    def step(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        steps, last, goes_on = state
        variance = link.variance(mean := link.mean(last, *trials), *trials)
        gram = cross_product(matrix, shares * variance, matrix) + weighted_mean(variance, shares)[..., None] * ridge
        pull = total_along(shares * variance * (last - offset + xp.clip((y - mean) / variance, -20, 20)), matrix)
        linear = xp.clip(xp.linalg.solve(gram, pull[..., None])[..., 0] @ matrix.T + offset, lowest, highest)
        linear = xp.where(goes_on, linear, last)
        return steps + 1, linear, xp.abs(linear - last).max(-1, keepdims=True) >= 0.02

    start = np.int32(0), first, xp.ones_like(first[..., :1], bool)
    mean = link.mean(while_loop(lambda state: (state[0] < _PILOT_STEPS) & state[2].any(), step, start)[1], *trials)
    return Pilot(mean, family.shape_at(mean, y, shares, *trials))


def nearest(data: Data, shares: Array, part: int, target: Array) -> Array:
    """The part's coefficients whose predictor is nearest to `target`. An infinite offset has only fixed ones."""
    offset = xp.where(xp.isfinite(data.offsets[part]), data.offsets[part], 0.0)
    return total_along(shares * (target - offset), data.matrices[part])


def _start(structure: Structure, data: Data, shares: Array, mean: Array, shape: Array, logits: Array) -> Array:
    parts, shapes = {}, 1.0
    if DISPERSION in structure.parts:
        parts[DISPERSION] = nearest(data, shares, 1, xp.log(shape))
        shapes = xp.exp(parts[DISPERSION] @ data.matrices[1].T + data.offsets[1])
    if ZERO in structure.parts:
        parts[ZERO] = nearest(data, shares, -1, logits)
    parts[LOCATION] = nearest(data, shares, 0, structure.family.predictor_at(mean, shapes, *data.trials))
    return xp.concatenate([parts[part] for part in structure.parts], -1)


class Starts:
    """`weights` are those under which the columns are orthonormal, if some members of a batch have others."""

    def __init__(self, structure: Structure, data: Data, weights: Array | None = None) -> None:
        self._structure, self._data = structure, data
        self._at = partial(_start, structure, data, _shares(data.weights if weights is None else weights))
        self._zeros = xp.clip(weighted_mean(data.y == 0, _shares(data.weights)), 0.02, 0.98)

    @cached_property
    def _pilot(self) -> Pilot:
        return pilot(self._structure, self._data, positives_only=self._structure.gate is not None)

    @cached_property
    def _pilot_of_all(self) -> Pilot:
        return pilot(self._structure, self._data) if self._structure.gate == "zero_inflation" else self._pilot

    def usual(self) -> list[Array]:
        """Starts that are all tried, since zero inflation can have two maxima."""
        data, gate, zeros, logits = self._data, self._structure.gate, self._zeros, None
        if gate is not None:  # one scoring step of a logistic regression for the zeros
            logits = special.logit(zeros) + (data.weights > 0) * ((data.y == 0) - zeros) / xp.maximum(
                zeros * (1 - zeros), 0.1
            )
            logits = logits - 0.5 * (gate == "zero_inflation")
        first = [self._at(*self._pilot, logits)]
        if gate == "zero_inflation":
            mean, shape = self._pilot_of_all
            first.append(self._at(mean, xp.maximum(shape, 0.3), special.logit(zeros) - 2))
        return first

    def at_shape(self, shape: float) -> Array:
        return self._at(self._pilot_of_all.mean, shape + 0 * self._zeros, special.logit(self._zeros))

    def fallbacks(self) -> list[Array]:
        """Starts for when the usual ones lead to no maximum."""
        data, offset = self._data, self._data.offsets[0]
        level = self._structure.family.link.level(data.y + 0.1, _shares(data.weights), *data.trials)
        flat = self._at(level, 1 + 0 * self._zeros, special.logit(self._zeros))
        # At shape 0 only negative log rates have a likelihood at all.
        below = nearest(data, self._at.args[-1], 0, offset - offset.max() - 1 + 0 * self._zeros)
        return [self.at_shape(1.0), flat, xp.concatenate([below, flat[..., below.shape[-1] :]], -1)]
