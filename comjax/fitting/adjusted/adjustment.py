"""Half the log determinant of the information of the coefficients of the location and the gate.

Taken from the log-likelihood, it is Cox and Reid's adjustment for a dispersion, and REML for the variances of random
terms. The rows' means stay those of the maximum likelihood, so it depends on the dispersions and the variances alone.
It keeps its own columns, so that a smaller model can be compared with a larger one under the larger one's adjustment.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from comjax.model.information import Information
from comjax.model.row_derivatives import cross_product, total_along
from comjax.model.scaling import Scaled
from comjax.model.structure import DISPERSION, LOCATION, ZERO, Data, Structure
from comjax.optimisers.newton import Point
from comjax.random_effects.mode import Joint

_RIDGE = 1e-2  # on the information of a predictor, which separation takes to 0


def with_ridge(information: np.ndarray) -> np.ndarray:
    return information + _RIDGE * np.eye(information.shape[-1])


def half_log_determinant(information: np.ndarray) -> np.ndarray:
    """Of orthonormal columns. It takes a batch."""
    sign, log = np.linalg.slogdet(with_ridge(information))
    return np.where(sign > 0, log / 2, np.nan)


class _Projected(NamedTuple):
    """The columns after a penalised regression on the random effects, by the place of their predictor.

    Attributes:
        left: What is left of each column, with the rows on the last axis.
        effects: For each column, its u.
        paces: For each predictor, what a unit of it is on the scale of the information.
    """

    information: np.ndarray
    weights: dict[int, np.ndarray]
    left: dict[int, np.ndarray]
    effects: np.ndarray
    moves: list[Any]
    paces: dict[int, Any]


class Adjustment(NamedTuple):
    """
    Attributes:
        columns: For the location and any gate, the orthonormal columns, with zeros for those of the other part.
        sign, baseline: The family's boundary, and the log shape that a model with no shape stands for.
        gain: The factor that the weights have in the fit.
    """

    columns: dict[str, np.ndarray]
    rows: Information
    sign: int
    baseline: float
    gain: float

    @classmethod
    def of(cls, scaled: Scaled, rows: Information, gain: float) -> "Adjustment":
        family, matrices = scaled.structure.family, dict(zip(scaled.structure.parts, scaled.data.matrices, strict=True))
        widths = matrices[LOCATION].shape[1], matrices[ZERO].shape[1] if ZERO in matrices else 0
        pads, count = {LOCATION: (0, widths[1]), ZERO: (widths[0], 0)}, len(scaled.design.y)
        columns = {
            part: np.pad(np.broadcast_to(x, (count, x.shape[1])), [(0, 0), pads[part]])
            for part, x in matrices.items()
            if part != DISPERSION
        }
        return cls(
            columns, rows, family.boundary.sign, float(np.log(family.baseline_shape)) if family.shape else 0.0, gain
        )

    def log_shape(self, structure: Structure, data: Data, theta: np.ndarray) -> np.ndarray:
        if structure.family.shape is None:
            return np.array([self.baseline])
        return data.split(theta)[1] @ data.matrices[1].T + data.offsets[1]

    def _weights(self, growth: np.ndarray) -> dict[str, np.ndarray]:
        level = self.rows.level * growth
        return {LOCATION: level, ZERO: self.rows.of_gate + np.zeros_like(level)}

    def _plain(self, growth: np.ndarray) -> np.ndarray:
        weights = self._weights(growth)
        return np.sum([cross_product(x, weights[part], x) for part, x in self.columns.items()], axis=0)

    def _projected(self, joint: Joint, entries: np.ndarray, log_shape: np.ndarray, growth: np.ndarray) -> _Projected:
        layout, parts, drift = joint.layout, joint.structure.parts, joint.structure.family.drift
        by_part, size = self._weights(growth), self.columns[LOCATION].shape
        places = {part: parts.index(part) if part in parts else len(parts) for part in self.columns}
        weights = {i: by_part[part] for part, i in places.items()}
        columns = {i: self.columns[part].T for part, i in places.items()}
        paces: dict[int, Any] = dict.fromkeys(range(len(parts)), 1.0)
        if drift:
            paces[0] = self.rows.pace / growth * (np.exp(log_shape) if drift < 0 else 1.0)
        loadings = [{i: x * paces[i] for i, x in own.items()} for own in layout.loadings(entries)]
        curve = np.zeros((len(parts), len(parts), size[0]))
        for i in set(weights) & set(paces):
            curve[i, i] = weights[i]
        pulls = {i: weights[i] * columns[i] if i in weights else np.zeros(size[::-1]) for i in layout.parts}
        effects = joint.factor(loadings, curve, layout.precisions(entries)).solve(layout.gathered(loadings, pulls))
        moves = layout.added([0.0] * (len(parts) + 1), loadings, effects)
        left = {i: x - moves[i] for i, x in columns.items()}
        information = np.sum([left[i] * weights[i] @ x.T for i, x in columns.items()], axis=0)
        return _Projected((information + information.T) / 2, weights, left, effects, moves, paces)

    def information(self, log_shape: np.ndarray, joint: Joint | None = None, entries: Any = None) -> np.ndarray:
        """With the effects of a `joint` unknown."""
        growth = self.rows.growth(self.sign, log_shape)[0]
        return self._plain(growth) if joint is None else self._projected(joint, entries, log_shape, growth).information

    def _inverse(self, information: np.ndarray) -> np.ndarray:
        return np.linalg.inv(with_ridge(np.nan_to_num(information, posinf=0, neginf=0)))

    def added_to(self, loss: Callable[..., Point]) -> Callable[[Structure, Data, np.ndarray], Point]:
        """For a model with no random terms, whose data hold the rows' information. The Hessian takes the leverages as
        fixed, which they are if the information of all rows grows alike."""

        def adjusted(structure: Structure, data: Data, theta: np.ndarray) -> Point:
            point, own = loss(structure, data._replace(information=None), theta), self._replace(rows=data.information)
            growth, slope, bend = own.rows.growth(self.sign, self.log_shape(structure, data, theta))
            information, columns = own._plain(growth), self.columns[LOCATION]
            point = point._replace(value=point.value + half_log_determinant(information))
            if structure.family.shape is None:
                return point
            halves = np.einsum("ni,...ij,nj->...n", columns, self._inverse(information), columns, optimize=True)
            halves, matrix = halves * own.rows.level * growth / 2, data.matrices[1]
            place = slice(first := data.matrices[0].shape[1], first + matrix.shape[1])
            gradient, hessian = np.array(point.gradient), np.array(point.hessian)
            gradient[..., place] += total_along(halves * slope, matrix)
            hessian[..., place, place] += cross_product(matrix, halves * bend, matrix)
            return point._replace(gradient=gradient, hessian=hessian)

        return adjusted

    def of_mixed(self, joint: Joint, entries: np.ndarray, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and the gradient in the entries and then in theta. The information is the least of a penalised sum
        of squares, so its slopes are those at fixed effects."""
        layout, structure, data = joint.layout, joint.structure, joint.data
        growth, slope, _ = self.rows.growth(self.sign, log_shape := self.log_shape(structure, data, theta))
        own = self._projected(joint, entries, log_shape, growth)
        inverse = self._inverse(own.information)
        pulls = {i: inverse @ x * own.weights[i] for i, x in own.left.items()}
        at_rows = layout.at_rows(own.effects)
        gradient = [
            -(column * own.paces[i]) @ (pulls[i] * at_rows[a]).sum(0) if i in pulls else 0.0
            for column, i, a in layout.entries
        ]
        for a in layout.correlated:
            block = layout.blocks[a]
            change, effects = block.precision.slopes(layout.rho(entries, a))[0], own.effects[:, block.place]
            gradient.append(np.sum(inverse @ effects * change.times(effects)) / 2)
        by_part = [np.zeros(x.shape[1]) for x in data.matrices]
        if structure.family.shape is not None:
            by_shape = slope * (pulls[0] * own.left[0]).sum(0) / 2
            if drift := structure.family.drift:
                by_shape -= ((drift < 0) - slope) * (pulls[0] * own.moves[0]).sum(0)
            by_part[1] = total_along(by_shape, data.matrices[1])
        return float(half_log_determinant(own.information)), np.concatenate([gradient, *by_part])
