"""The last test of an ending: the public distribution must give the likelihood that the search has found."""

from collections.abc import Sequence

import numpy as np

from comjax.arrays.dispatch import MOST_ON_HOST
from comjax.arrays.either import Array, on_host, xp
from comjax.arrays.elementary import epsilon
from comjax.model.structure import Data, Structure, log_chance


def _log_likelihood(structure: Structure, data: Data, predictors: Sequence[Array]) -> Array:
    """Known rows go a part at a time, so that nothing is compiled."""

    def total(cells: list[Array | None]) -> Array:
        y, upper, weights, *linear = cells
        logs = log_chance(structure.distribution(linear), y, upper)  # type: ignore[arg-type]
        return xp.where(weights > 0, weights * (np.asarray(logs) if on_host(cells) else logs), 0.0).sum(-1)  # type: ignore[operator]

    cells, (*batch, rows) = [data.y, data.upper, data.weights, *predictors], data.y.shape
    if not on_host(cells):
        return total(cells)
    step = max(MOST_ON_HOST // max(batch, default=1), 1)
    parts = (slice(first, first + step) for first in range(0, rows, step))
    return sum(total([x if x is None or x.shape[-1] == 1 else x[..., part] for x in cells]) for part in parts)


def is_verified(structure: Structure, data: Data, predictors: Sequence[Array], loss: Array, noise: Array) -> Array:
    """`predictors` are those of the coefficients that will be reported. The two likelihoods come from separate code,
    and part only where one of them has lost its digits."""
    slack = epsilon(loss) ** 0.45 * (1 + xp.abs(loss)) + 8 * noise
    return xp.abs(_log_likelihood(structure, data, predictors) + loss) <= slack
