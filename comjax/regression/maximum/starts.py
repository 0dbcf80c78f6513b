"""Starting values, from a Poisson regression and the method of moments."""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from comjax.design.blocks import DISPERSION, LOCATION, ZERO
from comjax.regression.likelihood.scaling import Scaled

_POISSON_STEPS = 8


class Pilot(NamedTuple):
    """A rough mean for each row, and one rough shape."""

    mean: np.ndarray
    shape: float


def pilot(scaled: Scaled, positives_only: bool = False) -> Pilot:
    """A few steps of a Poisson regression, kept finite under separation by a small ridge and a short step."""
    y, matrix, offset = scaled.design.y, np.asarray(scaled.data.matrices[0]), np.asarray(scaled.data.offsets[0])
    weights = scaled.design.weights * np.where(positives_only & (y == 0), 1e-3, 1.0)
    weights = weights / weights.sum()
    floor = 0.1 * min(float(weights @ y), 5.0) + 1e-3
    lowest, highest = np.log(floor) - 5, np.log(y.max() + 1) + 2
    linear = np.log((y + weights @ y) / 2 + floor)
    for _ in range(_POISSON_STEPS):
        mean = np.exp(linear)
        weighted = matrix.T * (weights * mean)
        gram = weighted @ matrix + 1e-9 * float(weights @ mean) * np.eye(matrix.shape[1])
        theta = np.linalg.solve(gram, weighted @ (linear - offset + np.minimum(y / mean - 1, 20)))
        linear, last = np.clip(matrix @ theta + offset, lowest, highest), linear
        if np.abs(linear - last).max() < 0.02:
            break
    mean = np.exp(linear)
    return Pilot(mean, scaled.structure.family.shape_at(mean, y, weights))


def _start(scaled: Scaled, mean: np.ndarray | float, shape: float, gate: np.ndarray | float) -> np.ndarray:
    structure, parts = scaled.structure, {}
    shapes: np.ndarray | float = 1.0
    if DISPERSION in structure.parts:
        parts[DISPERSION] = scaled.project(DISPERSION, np.log(shape))
        shapes = np.exp(np.asarray(scaled.data.matrices[1]) @ parts[DISPERSION] + np.asarray(scaled.data.offsets[1]))
    if ZERO in structure.parts:
        parts[ZERO] = scaled.project(ZERO, gate)
    parts[LOCATION] = scaled.project(LOCATION, structure.family.predictor_at(mean, shapes))
    return np.concatenate([parts[part] for part in structure.parts])


def starting_points(scaled: Scaled) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Starts that are all tried, since zero inflation can have two maxima, and starts to fall back on."""
    y, weights, gate = scaled.design.y, scaled.design.weights, scaled.structure.gate
    zeros = float(np.clip(np.average(y == 0, weights=weights), 0.02, 0.98))
    # One scoring step of a logistic regression for the zeros.
    logits = logit(zeros) + ((y == 0) - zeros) / max(zeros * (1 - zeros), 0.1)
    mean, shape = pilot(scaled, positives_only=gate is not None)
    first = [_start(scaled, mean, shape, logits - 0.5 * (gate == "zero_inflation"))]
    if gate == "zero_inflation":
        mean, shape = pilot(scaled)
        first.append(_start(scaled, mean, max(shape, 0.3), logit(zeros) - 2))
    flat = _start(scaled, float(np.average(y, weights=weights)) + 0.1, 1.0, logit(zeros))
    # At shape 0 only negative log rates have a likelihood at all.
    below, offset = flat.copy(), np.asarray(scaled.data.offsets[0])
    below[: scaled.data.matrices[0].shape[1]] = scaled.project(LOCATION, offset - offset.max() - 1)
    return first, [_start(scaled, mean, 1.0, logit(zeros)), flat, below]
