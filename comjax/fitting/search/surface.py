"""A model's log-likelihood as the search sees it: its coordinates x, and what a climb may hold still.

The columns of each part are orthonormal, and a fixed coefficient keeps its place as a column of zeros. So a simpler
model is a subspace of x, and one program climbs on all of them.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from comjax.arrays.either import Array, on_host, xp
from comjax.arrays.elementary import epsilon
from comjax.fitting.search.ridge import Ridge, diagonal, dot, outer
from comjax.fitting.search.starts import Starts, nearest
from comjax.model.families.catalogue import WITH_LIMITS
from comjax.model.families.links import weighted_mean
from comjax.model.row_derivatives import total_along
from comjax.model.structure import DISPERSION, LOCATION, ZERO, Data, Structure

WHOLE, CONSTANT, ABSENT = 2, 1, 0  # how much of a part a model has
_CLOSED = -32.0  # the log odds of a gate that is absent, to rounding
SAME_LIKELIHOOD = 1e-6
_NEAR = 1e-2  # a shape, its inverse or the odds of a gate, from which the boundary is worth a look


class Hold(NamedTuple):
    """What one climb leaves out or keeps still. The fields may be traced.

    Attributes:
        shape, gate: How much of these parts the model has.
        stays: Whether the dispersion stays where it starts.
        at_limit: Whether that is on the boundary.
    """

    shape: Any = WHOLE
    gate: Any = WHOLE
    stays: Any = False
    at_limit: Any = False


class Surface:
    """`weights` are those under which the columns are orthonormal, if some members of a batch have others.

    Attributes:
        climbed: The structure and the data that a climb evaluates. A family by its rate with one shape is taken by mu.
        ridge: The coordinates of such families. Without it x is the orthonormal columns' coefficients.
        intercepts: Which of the user's coefficients are of a column of ones. On a boundary such a one is infinite.
        can_reach_limit: Whether the dispersion has one.
        grain, tie: The weight of the lightest row, if that is below 1, and a difference of log-likelihoods that counts
            as none. A maximum can rest on the lightest rows alone, so every tolerance is in proportion to their weight.
    """

    def __init__(
        self,
        structure: Structure,
        data: Data,
        free: np.ndarray,
        intercepts: Any,
        weights: Array | None = None,
        is_plain: bool = True,
    ) -> None:
        self.structure, self.data, self.free, self.climbed = structure, data, free, (structure, data)
        self.starts, weights = Starts(structure, data, weights), data.weights if weights is None else weights
        self._shares, places = weights / weights.sum(), np.repeat(structure.parts, [x.shape[1] for x in data.matrices])
        self.within = {part: (places == part).astype(data.y.dtype) for part in (LOCATION, DISPERSION, ZERO)}
        self.is_free = {part: bool(own.any() and free[own > 0].all()) for part, own in self.within.items()}
        self.intercepts, self.grain = intercepts, xp.where((weights > 0) & is_plain, weights, 1.0).min(initial=1)
        self.tie = SAME_LIKELIHOOD * self.grain
        self._means = xp.concatenate([total_along(self._shares, matrix) for matrix in data.matrices])
        # The scale beside which a shape is all but on its boundary.
        sizes, family = data.trials[0] + xp.zeros_like(data.y) if data.trials else data.y, structure.family
        self._counts = weighted_mean(sizes, data.weights) / data.weights.sum(-1, keepdims=True) + 1
        can_move = self.is_free[DISPERSION] and (family.limit is None or self.is_free[LOCATION])
        self.can_reach_limit = (intercepts * self.within[DISPERSION]).any() & (can_move and family.has_boundary)
        self.has_one_shape = family.shape is not None and data.matrices[1].shape[0] == data.offsets[1].shape[-1] == 1
        self.keeps_ratios = family.limit is not None and not self.has_one_shape
        self.ridge = (
            self._ridge() if is_plain and family.drift and self.is_free[LOCATION] and self.is_free[DISPERSION] else None
        )

    def _ridge(self) -> Ridge | None:
        family, data, shares = self.structure.family, self.data, self._shares
        if family.drift > 0 and not self.has_one_shape:
            return None

        def padded(location: Array) -> Array:
            return xp.pad(location, [(0, 0)] * (location.ndim - 1) + [(0, len(self.free) - location.shape[-1])])

        shift = total_along(shares * data.offsets[0], data.matrices[0]) * (family.drift > 0)
        if family.drift > 0:
            rest = None if on_host(data) and not data.offsets[0].any() else data.offsets[0] - shift @ data.matrices[0].T
            data = data._replace(offsets=(xp.zeros_like(data.y, shape=1), *data.offsets[1:]), rate_offset=rest)
            self.climbed = (
                replace(self.structure, family=next(x for x in WITH_LIMITS.values() if x.limit is family)),
                data,
            )
        origin, base = padded(nearest(data, shares, 0, xp.log(self._counts))), weighted_mean(data.offsets[1], shares)
        return Ridge(self.within[LOCATION], self.unit(DISPERSION), base, origin, 1 / self._counts, padded(shift))

    def unit(self, part: str) -> Array:
        """What adds 1 to a part's predictor in every row, if anything does. Its product with x is their mean."""
        return self._means * self.within[part]

    def spans_constant(self, part: str) -> Array:
        return dot(unit := self.unit(part), unit)[0] > 1 - epsilon(unit) ** 0.5

    def ridge_of(self, members: Array | None) -> Ridge | None:
        return (
            jax.tree.map(lambda x: x[members] if x.ndim == 2 else x, self.ridge) if members is not None else self.ridge
        )

    def place(self, coefficients: Array) -> Array:
        """The x of the orthonormal columns' coefficients."""
        return coefficients if self.ridge is None else self.ridge.place(coefficients, self.structure.family.drift > 0)

    def coefficients(self, x: Array, by_rate: bool = False) -> tuple[Array, Array]:
        """The reverse, with its slopes. On request those of a family by mu are given for the log rate."""
        if self.ridge is None:
            return x, diagonal(xp.ones_like(x))
        return self.ridge.by_rate(x) if by_rate or self.structure.family.drift > 0 else self.ridge.by_mu(x)

    def projector(self, hold: Hold) -> Array:
        """Onto the directions in which a climb may move. At the limit of a family by mu the shapes vanish, but their
        ratios still scale the log rates, and so stay free. The fields of `hold` may have the axis of a batch."""
        hold = Hold(*(xp.asarray(x)[..., None, None] for x in hold))
        shape, gate = (diagonal(self.within[part] * self.free) for part in (DISPERSION, ZERO))
        level, constant_gate = (outer(self.unit(part), self.unit(part)) for part in (DISPERSION, ZERO))
        kept = (shape - level) * (hold.at_limit & self.keeps_ratios)
        shape = xp.where(hold.stays, kept, xp.where(hold.shape == WHOLE, shape, level))
        gate = xp.where(hold.gate == WHOLE, gate, constant_gate * (hold.gate == CONSTANT))
        return diagonal(self.within[LOCATION] * self.free) + shape + gate

    def in_model(self, x: Array, hold: Hold) -> Array:
        """The nearest x that a simpler model has."""
        return x @ self.projector(Hold(hold.shape, hold.gate)) + _CLOSED * self.unit(ZERO) * (hold.gate == ABSENT)

    def inward(self, x: Array) -> Array:
        """The largest of the rows' log shapes, with the sign that grows away from the boundary."""
        return (-self.structure.family.boundary.sign * self.data.predictors(x)[1]).max(-1, keepdims=True)

    def is_near_limit(self, x: Array, is_converged: Array) -> Array:
        """A maximum that was reached is near only if its shape is all but 0 beside the counts."""
        if not self.is_free[DISPERSION]:
            return is_converged & False
        return (self.inward(x) <= xp.log(_NEAR / xp.where(is_converged[..., None], 10 * self._counts, 1.0)))[..., 0]

    def is_nearly_closed(self, x: Array) -> Array:
        """Whether the gate is near 0 in every row, and has an intercept that could take it there."""
        logits = self.data.predictors(x)[len(self.structure.parts) - 1]
        return (self.intercepts * self.within[ZERO]).any() & (logits.max(-1) < np.log(_NEAR))

    def _moved_inward(self, x: Array, distance: Array) -> Array:
        """With all the log shapes moved, and for a family by mu the same log rates."""
        family = self.structure.family
        scale = xp.exp(-distance * self.within[LOCATION]) if family.limit is not None and self.ridge is None else 1.0
        return x * scale - family.boundary.sign * distance * self.unit(DISPERSION)

    def at_limit(self, x: Array) -> Array:
        """With a dispersion that is on the boundary to rounding."""
        x = x if self.structure.family.limit is not None else self.in_model(x, Hold(CONSTANT))
        return self._moved_inward(x, xp.log(epsilon(x) / 8 / self._counts) - self.inward(x))

    def with_slopes_left(self, x: Array, far: float) -> Array:
        """A simpler model's x, with a vanishing shape or gate brought back to a log of -far. There it has a slope."""
        if self.is_free[DISPERSION]:
            x = self._moved_inward(x, xp.maximum(-far - self.inward(x), 0) * self.spans_constant(DISPERSION))
        return x + xp.maximum(-far - dot(x, self.unit(ZERO)), 0) * self.unit(ZERO)
