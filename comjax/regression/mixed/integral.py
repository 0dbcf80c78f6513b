"""Minus the log of the integral over u, by Laplace's approximation or adaptive Gauss-Hermite nodes, with its gradient.

Laplace's approximation is the rule of one node. The nodes follow the mode and the curvature there, so the gradient has
the rows' third derivatives, and one solve with the Hessian carries the movement of the mode.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import logsumexp, roots_hermitenorm

from comjax.estimation.newton import Point
from comjax.regression.likelihood.row_derivatives import chain_to_coefficients, total_along
from comjax.regression.mixed.layout import add_up
from comjax.regression.mixed.mode import Joint, Mode

_MOST_FAILURES = 10  # to find a mode, after which a run is given up
_NUDGE = 5e-4  # for third derivatives, in the width of a row's likelihood


class _Nodes(NamedTuple):
    """What the nodes add up to, while they stay where they are. Means are under each node's share of the integral.

    Attributes:
        value: The loss, without half the log determinant.
        slopes: The mean of each row's slopes in its predictors.
        moments: For each slot, the mean of the row's slope times its u.
        pull: The slope of the value in the mode.
        stretch: For each row, the slope of the whole loss in half the log determinant of its group.
    """

    value: float
    slopes: np.ndarray
    moments: list[np.ndarray]
    pull: np.ndarray
    stretch: np.ndarray | float


class Integral:
    """Each call starts its search for the mode from the best point so far, moved along with x."""

    def __init__(self, joint: Joint, nodes: int = 1) -> None:
        self.joint, self._layout, self._count = joint, joint.layout, nodes
        size = len(joint.layout.entries) + sum(matrix.shape[1] for matrix in joint.data.matrices)
        self._lowest, self._x, self._u = np.inf, np.zeros(size), np.zeros(joint.layout.size)
        self._drift, self._failures = np.zeros((size, joint.layout.size)), 0

    def _one_node(self, mode: Mode) -> _Nodes:
        pairs = zip(self._layout.slots, self._layout.at_rows(mode.u), strict=True)
        moments = [mode.rows.gradient[slot.part] * u for slot, u in pairs]
        return _Nodes(mode.value, mode.rows.gradient, moments, mode.gradient, 1.0)

    def _gauss_hermite(self, mode: Mode) -> _Nodes:
        """For a single slot, whose levels are independent integrals."""
        (slot,), (points, weights) = self._layout.slots, roots_hermitenorm(self._count)
        moves = points[:, None] * mode.factor.backward(np.ones(slot.size))
        cases = [self._layout.added(mode.linear, mode.loadings, move) for move in moves]
        u, found = mode.u + moves, [(x.value, x.gradient) for x in self.joint.losses(cases)]
        losses = np.array([add_up(slot.codes, value, slot.size) for value, _ in found]) + u * u / 2
        logs = (np.log(weights / weights.sum()) + points**2 / 2)[:, None] - np.where(np.isnan(losses), np.inf, losses)
        shares = np.exp(logs - (totals := logsumexp(logs, axis=0)))
        slopes, moment, pulls = np.zeros_like(mode.rows.gradient), np.zeros(len(slot.codes)), shares * u
        for share, at, pull, (_, slope) in zip(shares, u, pulls, found, strict=True):
            slope = np.where(share[slot.codes] > 0, share[slot.codes] * slope, 0)
            slopes, moment = slopes + slope, moment + slope[slot.part] * at[slot.codes]
            pull += add_up(slot.codes, mode.loadings[0] * slope[slot.part], slot.size)
        return _Nodes(-totals.sum(), slopes, [moment], pulls.sum(0), (1 - (pulls * moves).sum(0))[slot.codes])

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

    def _value_and_gradient(self, mode: Mode) -> tuple[float, np.ndarray]:
        layout, slots, z, (_, slope, curve) = self._layout, self._layout.slots, mode.loadings, mode.rows
        nodes = self._one_node(mode) if self._count == 1 else self._gauss_hermite(mode)
        inverse, thirds = mode.factor.inverse(), self._thirds(mode)
        # For each slot and part, the covariance of a row's u with its predictor.
        spread = [dict.fromkeys(layout.parts, 0.0) for _ in slots]
        for a in range(len(slots)):
            for b in range(a + 1):
                entry = inverse(a, b) * nodes.stretch
                spread[a][slots[b].part] += entry * z[b]
                spread[b][slots[a].part] += entry * z[a] if a != b else 0.0
        variances = {
            (i, j): sum(z[a] * spread[a][j] for a, x in enumerate(slots) if x.part == i) for i in thirds for j in thirds
        }
        skew: Any = sum(thirds[i][j] * variance for (i, j), variance in variances.items()) / 2
        pull = layout.gathered(z, skew) + nodes.pull
        adjoint = mode.factor.solve(pull)
        moves = layout.added([0.0] * len(curve), z, adjoint)
        indirect = skew - sum(curve[i] * moves[i] for i in layout.parts)
        by_loading = [
            moment + indirect[x.part] * u - slope[x.part] * v + sum(curve[x.part, i] * own[i] for i in own)
            for x, moment, u, v, own in zip(
                slots, nodes.moments, layout.at_rows(mode.u), layout.at_rows(adjoint), spread, strict=True
            )
        ]
        by_part = zip(nodes.slopes + indirect, self.joint.data.matrices, strict=True)
        gradient = [column @ by_loading[a] for column, a in layout.entries]
        gradient += [x for total, matrix in by_part for x in total_along(total, matrix)]
        return nodes.value + mode.factor.log_determinant / 2 + pull @ mode.step, np.array(gradient)

    def _rough_hessian(self, mode: Mode, whitened: np.ndarray) -> np.ndarray:
        """The joint loss's with u profiled out, and for each F the average information of Gilmour et al. (1995)."""
        count, curve, entries = len(self._layout.entries), mode.rows.hessian, self._layout.entries
        columns, pulls = self.joint.columns(mode), self.joint.pulls(mode)
        own = np.array([[(left * curve[i, j]) @ right for j, right in columns] for i, left in columns])
        for i, j in np.ndindex(count, count):
            own[i, j] += pulls[i] @ pulls[j] if entries[i][1] == entries[j][1] else 0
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
