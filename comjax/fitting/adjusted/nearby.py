"""How the information of the coefficients changes when the dispersion and the variances move by their errors."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg

from comjax.fitting.adjusted.adjustment import Adjustment, half_log_determinant, with_ridge
from comjax.fitting.adjusted.freedom import Freedom
from comjax.fitting.estimate import Estimate
from comjax.model.scaling import Scaled, in_part, part_slices
from comjax.model.structure import DISPERSION, Data
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.fitted import Effects
from comjax.random_effects.mode import Joint

_NUDGE = 1e-5  # in standard errors
# What one step to the adjusted maximum may change: in standard errors, and as a share of any variance. The errors of a
# log rate or a log mu also scale with the shape, which the step leaves out.
_LONGEST, _MOST_CHANGE = 0.3, {False: 0.03, True: 0.004}


def log_shapes(scaled: Scaled, data: Data, coefficients: np.ndarray) -> np.ndarray:
    """Without any random effects."""
    place = part_slices(scaled.design)[DISPERSION]
    free = np.where(scaled.free[place], coefficients[..., place], 0.0)
    return free @ scaled.design.blocks[DISPERSION].matrix.T + data.offsets[1]


class Nearby:
    """For one fit, or for a batch with no `effects`. A move is a combination of the columns of the root."""

    def __init__(
        self,
        scaled: Scaled,
        data: Data,
        adjustment: Adjustment,
        coefficients: np.ndarray,
        root: np.ndarray,
        effects: Effects | None = None,
    ) -> None:
        self._scaled, self._data, self._adjustment, self._effects = scaled, data, adjustment, effects
        self._joint = effects and Joint(scaled.structure, data, Layout(scaled.design))
        self._is_shape = in_part(scaled.design, DISPERSION)
        has_shape = scaled.structure.family.shape is not None
        self._log_shape = log_shapes(scaled, data, coefficients) if has_shape else np.array([adjustment.baseline])
        self._root = np.nan_to_num(root) / np.sqrt(adjustment.gain)
        self._whitened = np.linalg.solve(scaled.transform + np.diag(~scaled.free), self._root)
        self._of_spreads = self._whitened[..., self._is_shape, :]
        if effects is not None:
            self._of_spreads = np.vstack([self._of_spreads, np.nan_to_num(effects.root)])
        lengths = np.linalg.norm(self._of_spreads, axis=-1, keepdims=True)
        _, sizes, directions = np.linalg.svd(self._of_spreads / np.where(lengths > 0, lengths, 1), full_matrices=False)
        self._directions = directions * (sizes > 1e-7)[..., None]  # the independent errors of the spreads
        self._here, self._level = self._at(np.zeros(self._of_spreads.shape[:-1]))

    def _at(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """After a change of the spreads: the information of the columns, and the mean log of that of the rows."""
        data, adjustment, count = self._data, self._adjustment, self._is_shape.sum()
        moved = self._log_shape + change[..., :count] @ data.matrices[1].T if count else self._log_shape
        level = (np.log(adjustment.rows.growth(adjustment.sign, moved)[0]) * data.weights).sum(-1) / data.weights.sum(
            -1
        )
        entries = self._effects and self._effects.entries + change[count:]
        return adjustment.information(moved, self._joint, entries), level

    @cached_property
    def _slopes(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each direction, with the slopes of those two along it."""
        found = []
        for direction in (x for x in np.moveaxis(self._directions, -2, 0) if x.any()):
            change = (self._of_spreads @ direction[..., None])[..., 0]
            step = _NUDGE / np.maximum(np.abs(change).max(-1), 1)
            there, level = self._at(step[..., None] * change)
            found.append((direction, (there - self._here) / step[..., None, None], (level - self._level) / step))
        return found

    @cached_property
    def _given(self) -> np.ndarray:
        """A root of the inverse information, whose columns stand for those of the fit's root at fixed spreads."""
        own = self._whitened[..., ~self._is_shape, :]
        own = own - own @ self._directions.mT @ self._directions
        values, vectors = np.linalg.eigh(own.mT @ with_ridge(self._here) @ own)
        return own @ (vectors / np.sqrt(np.abs(values) + 1e-9)[..., None, :]) @ vectors.mT

    def freedom(self) -> Freedom:
        """The error of a spread itself has the rows that the mean leaves, shared among the dispersion's
        coefficients."""
        free, is_shape = self._scaled.free, self._is_shape
        left = (self._data.weights.sum(-1) - free[~is_shape].sum()) / max(free[is_shape].sum(), 1)
        changes = [self._directions.mT @ self._directions * np.sqrt(2 / np.maximum(left, 1))[..., None, None]]
        changes += [-self._given.mT @ slope @ self._given for _, slope, _ in self._slopes]
        rest = np.broadcast_arrays(0 * self._level, *(-level for *_, level in self._slopes))
        return Freedom(np.stack(changes, -3), np.stack(rest, -1))

    def one_step(self, fit: Estimate, with_errors: bool) -> Estimate | None:
        """From an ordinary maximum of the likelihood, the adjusted one, if it is so near that one step reaches it."""
        here, gain = with_ridge(self._here), self._adjustment.gain
        move, change = np.zeros(fit.root.shape[1]), np.zeros_like(here)
        for direction, slope, _ in self._slopes:
            step = -np.trace(np.linalg.solve(here, slope)) / 2
            move, change = move + step * direction, change + step * slope
        if not np.linalg.norm(move) < _LONGEST:
            return None
        largest = np.abs(scipy.linalg.eigvalsh(change, here)).max(initial=0)
        if largest > _MOST_CHANGE[self._scaled.structure.family.drift != 0]:
            return None
        stretch = np.eye(len(move)) - (self._given.T @ change @ self._given / 2 if with_errors else 0.0)
        effects = fit.effects and fit.effects._replace(entries=fit.effects.entries + fit.effects.root @ move)
        llf = fit.llf + (move @ move / 2 - float(half_log_determinant(self._here))) / gain
        numbers = {"coefficients": fit.coefficients + self._root @ move, "root": fit.root @ stretch, "llf": llf}
        return replace(fit, **numbers, effects=effects, adjustment=self._adjustment)
