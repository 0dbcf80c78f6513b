"""Minimisation with a gradient and a rough Hessian, which ends with a Hessian that is measured by differences."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.linalg

from comjax.optimisers.curvature import balanced_eigen
from comjax.optimisers.newton import Point, Solution, decrement

_MEMORY = 8  # steps whose change of gradient corrects the rough Hessian
_STEPS_BETWEEN_MEASUREMENTS = 25
_PROBE = 2e-4  # in standard errors
_NEAR = 1e-3  # a distance in x, or relative to it, over which the Hessian stays the same
_MOST_CUTS = 12
# A step may promise no gain and still be long. Near a flat maximum a few such steps arrive, but a coefficient that runs
# away makes them for ever. So the climb takes this many, and then ends, and its caller reads the step that is left.
_LAST_STEPS = 3


class Objective(Protocol):
    def __call__(self, x: Any, is_probe: bool = False) -> Point: ...


class Pieces(NamedTuple):
    """An objective that is a sum of pieces. In the coordinates y of x = basis @ y, each has the label of the one piece
    that depends on it, or -1."""

    basis: np.ndarray
    labels: np.ndarray


def _root(hessian: Any) -> np.ndarray:
    """R, where R R' is the Hessian with its negative curvature counted as positive."""
    vectors, values = balanced_eigen(hessian)
    return np.abs(np.diag(hessian))[:, None] * vectors * np.sqrt(values)


def _corrected(hessian: Any, changes: list[tuple[Any, Any]]) -> Any:
    """Updated by BFGS. Starting afresh at each point follows a curvature that vanishes."""
    hessian = (root := _root(hessian)) @ root.T
    for step, change in changes[-_MEMORY:]:
        expected = hessian @ step
        if step @ change > 1e-3 * step @ expected > 0:
            hessian = (
                hessian + np.outer(change, change / (step @ change)) - np.outer(expected, expected / (step @ expected))
            )
    return hessian


def _measured(objective: Objective, point: Point, free: np.ndarray, pieces: Pieces | None) -> Point:
    """The probes go along directions that the point's Hessian finds independent, so a ridge loses no digits. One probe
    serves a direction in each of the pieces."""
    if not free.any():
        return point
    basis, labels = pieces or (np.eye(len(free)), np.full(len(free), -1))
    rough = basis.T @ point.hessian @ basis
    order = np.array([i for i in np.lexsort([-np.diag(rough), labels < 0]) if free[i]])
    labels, units = labels[order], np.eye(len(order))
    root = np.transpose(np.linalg.qr(np.vstack([_root(rough)[order].T, 1e-30 * units]), "r"))
    is_read = (labels[:, None] < 0) | (labels[:, None] == labels)  # what a direction's probe tells of the others
    inverse = scipy.linalg.solve_triangular(root, units, lower=True) * is_read
    root, directions = root if is_read.all() else np.linalg.inv(inverse), inverse @ basis.T[order]
    lengths = np.minimum(_PROBE, _NEAR / np.abs(directions / (1 + np.abs(point.x))).max(1))
    probes = np.unique(np.tril(is_read).sum(1) + len(order) * (labels < 0), return_inverse=True)[1]
    steps = (probes == np.arange(probes.max() + 1)[:, None]) @ (directions * lengths[:, None])
    base = objective(point.x, is_probe=True).gradient
    changes = np.array([objective(point.x + step, is_probe=True).gradient - base for step in steps])[probes]
    # Of an entry's two readings, that of the longer probe has the less rounding.
    weights = is_read * lengths[:, None] ** 2
    halves = changes @ directions.T * is_read * lengths[:, None] / np.maximum(weights + weights.T, 1e-300)
    root = np.linalg.inv(basis).T[:, order] @ root
    return point._replace(gradient=base, hessian=root @ (halves + halves.T) @ root.T)


def _search(objective: Objective, point: Point, step: Any, least_fall: float = 0.0) -> Point | None:
    for _ in range(_MOST_CUTS):
        trial, expected = objective(point.x + step), decrement(point, step)
        rise = trial.value - point.value + 0 * (trial.gradient.sum() + trial.hessian.sum())
        if rise <= point.noise - 1e-4 * expected - least_fall:
            return trial
        step = step * np.clip(np.nan_to_num(expected / (2 * (rise + expected))), 0.1, 0.5)
    return None


def _off_saddle(objective: Objective, point: Point) -> Point | None:
    """A variance of 0 is always stationary, and may be a maximum of the loss."""
    balance = np.minimum(np.abs(np.diag(point.hessian)) ** -0.5, 1e2 * (1 + np.abs(point.x)))
    values, vectors = np.linalg.eigh(point.hessian * balance * balance[:, None])
    if values[0] > -1e-2:
        return None
    step = balance * vectors[:, 0] / max(np.linalg.norm(balance * vectors[:, 0] / (1 + np.abs(point.x))), 1)
    return _search(objective, point, -np.copysign(1, point.gradient @ step) * step, 1e-7)


def _is_near(point: Point, measured: Point) -> bool:
    moved = point.x - measured.x
    return bool(np.abs(moved).max() < _NEAR and abs(moved @ measured.hessian @ moved) < _NEAR**2)


def quasi_newton(
    objective: Objective,
    direction: Callable[[Point], Any],
    start: Any,
    free: Any,
    tolerance: float,
    max_steps: int,
    pieces: Pieces | None = None,
) -> Solution:
    """Only the `free` entries have a gradient. `tolerance` is on the Newton decrement."""
    point, changes = objective(start), list[tuple[Any, Any]]()
    steps = 0
    if not np.isfinite(point.value + point.gradient.sum() + point.hessian.sum()):
        return Solution(Point(start, np.inf, 0 * start, np.eye(len(start)), 0.0), 0 * start, steps)
    measured, idle, is_stuck = point._replace(x=start + np.inf), 0, False
    while True:
        is_measured = _is_near(point, measured)
        rough = measured.hessian if np.isfinite(measured.x).all() and len(changes) < _MEMORY else point.hessian
        model = point._replace(hessian=measured.hessian if is_measured else _corrected(rough, changes))
        step, must_stop = direction(model), is_stuck or steps >= max_steps
        has_arrived = decrement(model, step) <= tolerance + 2 * point.noise
        is_done = must_stop or (has_arrived and (idle >= _LAST_STEPS or np.abs(step).max() < _NEAR))
        if not is_measured and (is_done or len(changes) >= _STEPS_BETWEEN_MEASUREMENTS):
            measured = _measured(objective, model, free, pieces)
            if not np.isfinite(measured.hessian.sum() + measured.gradient.sum()):
                return Solution(model._replace(hessian=0 * model.hessian), step, steps)
            point, changes, is_stuck = point._replace(gradient=measured.gradient), [], False
            continue
        trial = None if must_stop else _off_saddle(objective, model) if is_done else _search(objective, point, step)
        if trial is None and is_done:
            return Solution(model, step, steps)
        if trial is not None:
            changes.append((trial.x - point.x, trial.gradient - point.gradient))
            point, steps, idle = trial, steps + 1, idle + has_arrived
        is_stuck = trial is None
