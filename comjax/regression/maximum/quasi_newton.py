"""Minimisation with a gradient and a rough Hessian, which ends with a Hessian that is measured by differences."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from comjax.estimation.newton import Point, decrement
from comjax.regression.maximum.solver import Solution, balanced_eigen

_MEMORY = 8  # steps whose change of gradient corrects the rough Hessian
_STEPS_BETWEEN_MEASUREMENTS = 25
_PROBE, _LONGEST_PROBE = 2e-4, 1e-3  # in standard errors, and in x or relative to it
_MOST_CUTS = 12


class Objective(Protocol):
    def __call__(self, x: Any, is_probe: bool = False) -> Point: ...


def _corrected(hessian: Any, changes: list[tuple[Any, Any]]) -> Any:
    """Made positive, then updated by BFGS. Starting afresh each time follows a curvature that vanishes."""
    vectors, values = balanced_eigen(hessian)
    root = np.abs(np.diag(hessian))[:, None] * vectors
    hessian = root * values @ root.T
    for step, change in changes[-_MEMORY:]:
        expected = hessian @ step
        if step @ change > 1e-3 * step @ expected > 0:
            hessian = (
                hessian + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / (step @ expected)
            )
    return hessian


def _measured(objective: Objective, point: Point, free: np.ndarray) -> Point:
    base, hessian = objective(point.x, is_probe=True), np.zeros_like(point.hessian)
    steps = np.fmin(_PROBE / np.sqrt(np.abs(np.diag(point.hessian))), _LONGEST_PROBE * (1 + np.abs(point.x)))
    for i in np.flatnonzero(free):
        probe = objective(point.x + steps[i] * (np.arange(len(free)) == i), is_probe=True)
        hessian[i] = (probe.gradient - base.gradient) / steps[i] * free
    # Of an entry's two readings, that of the gradient with less curvature has the less rounding.
    trust = steps[:, None] ** -2 / (steps[:, None] ** -2 + steps**-2)
    return point._replace(gradient=base.gradient, hessian=trust * hessian + (trust * hessian).T)  # type: ignore[arg-type]


def _search(objective: Objective, point: Point, step: Any, least_fall: float = 0.0) -> Point | None:
    for _ in range(_MOST_CUTS):
        trial, expected = objective(point.x + step), decrement(point, step)
        rise = trial.value - point.value
        if rise <= point.noise - 1e-4 * expected - least_fall and np.isfinite(
            trial.gradient.sum() + trial.hessian.sum()
        ):
            return trial
        step = step * np.clip(np.nan_to_num(expected / (2 * (rise + expected))), 0.1, 0.5)
    return None


def _off_saddle(objective: Objective, point: Point) -> Point | None:
    """A variance of 0 is always stationary, and may be a maximum of the loss."""
    balance = np.minimum(np.abs(np.diag(point.hessian)) ** -0.5, 1e2 * (1 + np.abs(point.x)))
    values, vectors = np.linalg.eigh(point.hessian * balance * balance[:, None])
    step = balance * vectors[:, 0] / max(np.linalg.norm(balance * vectors[:, 0] / (1 + np.abs(point.x))), 1)
    if values[0] > -1e-2:
        return None
    return _search(objective, point, -np.copysign(1, point.gradient @ step) * step, 1e-7)


def quasi_newton(
    objective: Objective, direction: Callable[[Point], Any], start: Any, free: Any, tolerance: float, max_steps: int
) -> Solution:
    """Only the `free` entries have a gradient. `tolerance` is on the Newton decrement."""
    point, changes, steps, measured = objective(start), list[tuple[Any, Any]](), 0, None
    if not np.isfinite(point.value + point.gradient.sum()):
        return Solution(point._replace(value=np.inf), 0 * start, steps)  # type: ignore[arg-type]
    since, is_stuck = 0, False
    while True:
        is_near = measured is not None and np.abs(moved := point.x - measured.x).max() < 1e-3
        if is_measured := is_near and abs(moved @ measured.hessian @ moved) < 1e-6:  # type: ignore[union-attr]
            model = point._replace(hessian=measured.hessian)  # type: ignore[union-attr]
        else:
            rough = measured.hessian if measured is not None and since < _MEMORY else point.hessian
            model = point._replace(hessian=_corrected(rough, changes))
        step = direction(model)
        is_done = decrement(model, step) <= tolerance + 2 * point.noise or steps >= max_steps or is_stuck
        if not is_measured and (is_done or since >= _STEPS_BETWEEN_MEASUREMENTS):
            measured = _measured(objective, model, free)
            if not np.isfinite(measured.hessian.sum() + measured.gradient.sum()):
                return Solution(measured._replace(gradient=point.gradient), step, steps)  # type: ignore[arg-type]
            point, changes, since, is_stuck = point._replace(gradient=measured.gradient), [], 0, False
            continue
        if is_done:
            trial = None if is_stuck or steps >= max_steps else _off_saddle(objective, model)
            if trial is None:
                return Solution(model, step, steps)  # type: ignore[arg-type]
        elif is_stuck := (trial := _search(objective, point, step)) is None:
            continue
        changes.append((trial.x - point.x, trial.gradient - point.gradient))  # type: ignore[union-attr]
        point, steps, since = trial, steps + 1, since + 1  # type: ignore[assignment]
