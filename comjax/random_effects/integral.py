"""Minus the log of the integral over u, by Laplace's approximation or adaptive Gauss-Hermite nodes, with its gradient.

Laplace's approximation is the rule of one node. The nodes follow the mode and the curvature there, so the gradient has
the rows' third derivatives, and one solve with the Hessian carries the movement of the mode.
"""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import logsumexp, roots_hermitenorm

from comjax.model.row_derivatives import chain_to_coefficients, total_along
from comjax.optimisers.newton import Point
from comjax.random_effects.algebra.layout import Loadings, along
from comjax.random_effects.algebra.selected_inverse import SelectedInverse
from comjax.random_effects.algebra.tridiagonal import Root
from comjax.random_effects.mode import Joint, Mode

_MOST_FAILURES = 10  # to find a mode, after which a run is given up
_NUDGE = 5e-4  # for third derivatives, in the width of a row's likelihood
_CHECKING_NODES = 9


class _Nodes(NamedTuple):
    """What the nodes add up to, while they stay where they are. Means are under each node's share of the integral.

    Attributes:
        value: The loss, without half the log determinant.
        slopes: The mean of each row's slopes in its predictors.
        moments: For each block, the mean of the row's slopes times its u.
        gradient: The slope of the value in the mode.
        stretch: For each row, the slope of the whole loss in half the log determinant of its group.
    """

    value: float
    slopes: np.ndarray
    moments: list[dict[int, np.ndarray]]
    gradient: np.ndarray
    stretch: np.ndarray | float


class Integral:
    """Each call starts its search for the mode from the best point so far, moved along with x."""

    def __init__(self, joint: Joint, nodes: int = 1, first_mode: np.ndarray | None = None) -> None:
        self.joint, self._layout, self._count = joint, joint.layout, nodes
        size = joint.layout.count + sum(matrix.shape[1] for matrix in joint.data.matrices)
        self._lowest, self._x = np.inf, np.zeros(size)
        self._u = np.zeros(joint.layout.size) if first_mode is None else first_mode
        self._drift, self._failures = np.zeros((size, joint.layout.size)), 0

    def _one_node(self, mode: Mode) -> _Nodes:
        pairs = zip(mode.loadings, self._layout.at_rows(mode.u), strict=True)
        moments = [{part: mode.rows.gradient[part] * u for part in own} for own, u in pairs]
        return _Nodes(mode.value, mode.rows.gradient, moments, mode.gradient, 1.0)

    def _gauss_hermite(self, mode: Mode) -> _Nodes:
        """For a single block, whose levels are independent integrals."""
        (block,), (part,), (points, weights) = self._layout.blocks, self._layout.parts, roots_hermitenorm(self._count)
        moves, codes = points[:, None] * mode.factor.backward(np.ones(block.size)), block.codes
        cases = [self._layout.added(mode.linear, mode.loadings, move) for move in moves]
        u, found = mode.u + moves, [(x.value, x.gradient) for x in self.joint.losses(cases)]
        losses = np.array([block.gather(value) for value, _ in found]) + u * u / 2
        logs = (np.log(weights / weights.sum()) + points**2 / 2)[:, None] - np.where(np.isnan(losses), np.inf, losses)
        shares = np.exp(logs - (totals := logsumexp(logs, axis=0)))
        slopes, moment, gradients = np.zeros_like(mode.rows.gradient), np.zeros(len(codes)), shares * u
        for share, at, gradient, (_, slope) in zip(shares, u, gradients, found, strict=True):
            slope = np.where(share[codes] > 0, share[codes] * slope, 0)
            slopes, moment = slopes + slope, moment + slope[part] * at[codes]
            gradient += block.gather(along(mode.loadings[0], slope))
        stretch = 1 - (gradients * moves).sum(0)
        return _Nodes(-totals.sum(), slopes, [{part: moment}], gradients.sum(0), stretch[codes])

    def _thirds(self, mode: Mode) -> dict[int, np.ndarray]:
        """The slope of each row's Hessian in each predictor that has random terms, by central differences."""
        parts, cases, steps = self._layout.parts, [], {}
        for i in parts:
            information = np.abs(mode.rows.hessian[i, i]) / self.joint.data.weights
            widest = 0.5 + 5e-4 * np.abs(np.nan_to_num(mode.linear[i], posinf=0, neginf=0))
            steps[i] = _NUDGE / np.sqrt(information + widest**-2)
            cases += [[x + sign * steps[i] if j == i else x for j, x in enumerate(mode.linear)] for sign in (1, -1)]
        found = self.joint.losses(cases)
        return {i: (next(found).hessian - next(found).hessian) / (2 * steps[i]) for i in parts}

    def _slope_in_rho(self, mode: Mode, a: int, inverse: SelectedInverse, adjoint: np.ndarray) -> float:
        block = self._layout.blocks[a]
        (slope, of_determinant), u = block.precision.slopes(self._layout.rho(mode.entries, a)), mode.u[block.place]
        return (u / 2 - adjoint[block.place]) @ slope.times(u) + (
            slope.trace_with(inverse.band(a)) - of_determinant
        ) / 2

    def _covariances(
        self, z: Loadings, inverse: SelectedInverse, stretch: np.ndarray | float = 1.0
    ) -> tuple[list[dict[int, Any]], dict[tuple[int, int], Any]]:
        """For each block and part, that of a row's u with its predictor. And those of the row's predictors."""
        parts = self._layout.parts
        spread: list[dict[int, Any]] = [dict.fromkeys(parts, 0.0) for _ in z]
        for a, b in combinations_with_replacement(range(len(z)), 2):
            entry = inverse.between(a, b) * stretch
            for first, second in {(a, b), (b, a)}:
                for part, loading in z[second].items():
                    spread[first][part] += entry * loading
        return spread, {
            (i, j): sum(x[i] * own[j] for x, own in zip(z, spread, strict=True) if i in x) for i in parts for j in parts
        }

    def overstatement(self, mode: Mode) -> float:
        """How much too high Laplace's log-likelihood is for each row, on average, in the predictor where that is most.

        The approximation takes each row's loss for a parabola. Quadrature puts back the true loss of one row at a time.
        """
        _, variances = self._covariances(mode.loadings, SelectedInverse(mode.factor))
        (points, weights), (value, slope, curve), found = roots_hermitenorm(_CHECKING_NODES), mode.rows, []
        for i in self._layout.parts:
            moves = points[:, None] * np.sqrt(np.maximum(variances[i, i], 0))
            cases = [[x + move if j == i else x for j, x in enumerate(mode.linear)] for move in moves]
            parabolas = value + moves * (slope[i] + moves * curve[i, i] / 2)
            gaps = np.array([x.value for x in self.joint.losses(cases)]) - parabolas
            errors = -logsumexp(-np.nan_to_num(gaps), 0, weights[:, None] / weights.sum())
            found.append(np.average(errors, weights=self.joint.data.weights))
        return max(found)

    def _value_and_gradient(self, mode: Mode) -> tuple[float, np.ndarray]:
        layout, z, (_, slope, curve) = self._layout, mode.loadings, mode.rows
        nodes = self._one_node(mode) if self._count == 1 else self._gauss_hermite(mode)
        inverse, thirds = SelectedInverse(mode.factor), self._thirds(mode)
        spread, variances = self._covariances(z, inverse, nodes.stretch)
        skew: Any = sum(thirds[i][j] * variance for (i, j), variance in variances.items()) / 2
        by_mode = layout.gathered(z, skew) + nodes.gradient
        adjoint = mode.factor.solve(by_mode)
        moves = layout.added([0.0] * len(curve), z, adjoint)
        indirect = skew - sum(curve[i] * moves[i] for i in layout.parts)
        by_loading = [
            {i: x + indirect[i] * u - slope[i] * v + along(own, curve[i]) for i, x in moments.items()}
            for moments, u, v, own in zip(
                nodes.moments, layout.at_rows(mode.u), layout.at_rows(adjoint), spread, strict=True
            )
        ]
        by_part = zip(nodes.slopes + indirect, self.joint.data.matrices, strict=True)
        gradient = [column @ by_loading[a][part] for column, part, a in layout.entries]
        gradient += [self._slope_in_rho(mode, a, inverse, adjoint) for a in layout.correlated]
        gradient += [x for total, matrix in by_part for x in total_along(total, matrix)]
        return nodes.value + mode.factor.log_determinant / 2 + by_mode @ mode.step, np.array(gradient)

    def _rough_hessian(self, mode: Mode, whitened: np.ndarray) -> np.ndarray:
        """The joint loss's with u profiled out; for the entries the average information (Gilmour et al., 1995)."""
        count, curve, columns = self._layout.count, mode.rows.hessian, self.joint.columns(mode)
        roots = [Root.of(precision) for precision in self._layout.precisions(mode.entries)]
        scores = [(a, roots[a].forward(score)) for a, score in self.joint.scores(mode)]
        parts, moves = map(np.array, zip(*columns, strict=True))
        own, in_u = np.zeros((count, count)), np.zeros((count, self._layout.size))
        for j in set(parts):
            own[:, parts == j] = (moves * curve[parts, j]) @ moves[parts == j].T
        for row, (a, score) in zip(in_u, scores, strict=True):
            row[self._layout.blocks[a].place] = score
        own += in_u @ in_u.T
        fixed, gram = chain_to_coefficients(self.joint.data, mode.rows.gradient, curve)[1], whitened @ whitened.T
        return scipy.linalg.block_diag((own - gram[:count, :count]) / 2, fixed - gram[count:, count:])

    @property
    def has_broken_down(self) -> bool:
        return self._failures >= _MOST_FAILURES

    @property
    def has_failed(self) -> bool:
        return self._failures > 0

    def forget_failures(self) -> None:
        self._failures = 0

    def mode(self, x: np.ndarray) -> Mode | None:
        start = self._u + (x - self._x) @ self._drift
        if (mode := self.joint.mode(x, start)) is not None:
            return mode
        self._failures += 1
        return self.joint.mode(x, 0 * self._u) if start.any() else None

    def at(self, x: np.ndarray, is_probe: bool = False) -> Point:
        """The loss, its gradient and a rough Hessian. A probe beside the best point has no Hessian."""
        mode, hessian = None if self.has_broken_down else self.mode(x), np.zeros((len(x), len(x)))
        if mode is None:
            return Point(x, np.inf, np.full(len(x), np.nan), hessian, 0.0)
        value, gradient = self._value_and_gradient(mode)
        size = np.abs(mode.rows.value).sum() + np.abs(mode.rows.gradient[0]) @ (1 + np.abs(mode.linear[0]))
        noise = 1e-10 + 1e-14 * size
        if not is_probe and np.isfinite(value + gradient.sum()):
            whitened = mode.factor.forward(self.joint.across(mode))
            hessian = self._rough_hessian(mode, whitened)
            if value <= self._lowest + noise:
                self._lowest, self._x, self._u = value, x, mode.u + mode.step
                self._drift = -mode.factor.backward(whitened)
        return Point(x, value, gradient, hessian, noise)
