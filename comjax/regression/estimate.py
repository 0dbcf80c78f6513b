"""Maximum likelihood for a regression: try the starts, diagnose the end, and take the limit at a boundary."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from comjax.regression.design import DISPERSION, LOCATION, Design, Predictors
from comjax.regression.diagnosis import Diagnosis, Ending, diagnose
from comjax.regression.likelihood import Structure
from comjax.regression.scaling import Scaled, linear_predictor, part_slices, scale
from comjax.regression.solver import TOLERANCE, Solution, place, solve, solve_by_optax, solve_in_numpy
from comjax.regression.starts import starting_points

_Rows = TypeVar("_Rows", bound=Predictors)

_OPTAX_TOLERANCE = 1e-5  # on the decrement: within 0.003 standard errors
_SAME_LIKELIHOOD = 1e-6
_STEPS_BEFORE_DETOUR = 40
_SMALL_SHAPE = 1e-2  # below this, a fit that has not converged is compared with the limit at 0


@dataclass(frozen=True)
class Options:
    optimizer: Any = None
    max_steps: int | None = None
    mesh: Mesh | None = None


@dataclass(frozen=True)
class Estimate:
    """A fit in plain numbers.

    Attributes:
        at_limit: Whether the coefficients are those of the family's `limit`.
        fixed: The coefficients that the user fixed, and NaN for the others.
        root: A matrix whose product with its transpose is the covariance. A coefficient with none has a row of 0.
    """

    coefficients: np.ndarray
    fixed: np.ndarray
    root: np.ndarray
    llf: float
    steps: int
    diagnosis: Diagnosis
    at_limit: bool = False


class _Run(NamedTuple):
    scaled: Scaled
    solution: Solution
    diagnosis: Diagnosis

    @property
    def loss(self) -> float:
        return float(self.solution.point.value)

    @property
    def coefficients(self) -> np.ndarray:
        return self.scaled.coefficients(np.asarray(self.solution.point.x))


def _rank(run: _Run) -> float:
    """Lower is better, and convergence breaks a tie."""
    return run.loss - _SAME_LIKELIHOOD * run.diagnosis.converged


def limit_model(structure: Structure, design: _Rows) -> tuple[Structure, _Rows]:
    """The model at shape 0. There log rate = shape * (X b + offset) keeps X and loses the offset."""
    if structure.family.limit is None:
        return structure, design
    blocks = design.blocks | {LOCATION: design.blocks[LOCATION]._replace(offset=np.zeros(1))}
    return replace(structure, family=structure.family.limit), replace(design, blocks=blocks)


def _best_run(scaled: Scaled, start: np.ndarray, options: Options) -> _Run:
    on_devices, given = cache(partial(place, scaled.data, options.mesh)), np.isfinite(start)

    def solution_from(theta: np.ndarray) -> Solution:
        if options.optimizer is not None:
            steps = 10_000 if options.max_steps is None else options.max_steps
            return solve_by_optax(scaled.structure, on_devices(), theta, steps, options.optimizer)
        steps = 300 if options.max_steps is None else options.max_steps
        found = solve_in_numpy(scaled.structure, scaled.data, theta, steps) if options.mesh is None else None
        return found or solve(scaled.structure, on_devices(), theta, steps)

    def run(theta: np.ndarray) -> _Run:
        solution = jax.device_get(solution_from(theta))
        tolerance = TOLERANCE if options.optimizer is None else _OPTAX_TOLERANCE
        return _Run(scaled, solution, diagnose(scaled, scaled.design.y, solution, tolerance))

    if given[scaled.free].all():
        first, fallbacks = [scaled.theta(start)], list[np.ndarray]()
    else:
        first, fallbacks = starting_points(scaled)
        if given.any():
            first = [scaled.theta(np.where(given, start, scaled.coefficients(first[0])))]
    best = min(map(run, first), key=_rank)
    if not np.isfinite(best.loss) and not fallbacks:
        first, fallbacks = starting_points(scaled)
        fallbacks = first + fallbacks
    for theta in fallbacks:
        stopped_by_user = options.max_steps is not None and np.isfinite(best.loss)
        if best.diagnosis.ending is not Ending.NOT_CONVERGED or stopped_by_user:
            break
        best = min(best, run(theta), key=_rank)
    return best


def _run_at_limit(run: _Run, options: Options) -> _Run | None:
    """The fit with the shape held at 0, if `run` is heading there and the model has that limit."""
    structure, design, fixed = run.scaled.structure, run.scaled.design, run.scaled.fixed
    places, block = part_slices(design), design.blocks.get(DISPERSION)
    if block is None or not run.scaled.free[places[DISPERSION]].all() or not np.isfinite(run.loss):
        return None
    shape = np.exp(linear_predictor(block, run.coefficients[places[DISPERSION]]))
    intercept = np.flatnonzero((block.matrix == 1).all(0))
    if run.diagnosis.ending is Ending.CONVERGED or shape.max() > _SMALL_SHAPE or not intercept.size:
        return None
    start = run.coefficients
    if structure.family.limit is not None:
        if not block.is_constant() or not run.scaled.free[places[LOCATION]].all():
            return None
        start[places[LOCATION]] *= shape[0]
    fixed = fixed.copy()
    fixed[places[DISPERSION]] = np.where(np.arange(len(block.names)) == intercept[0], -np.inf, 0.0)
    limit = _best_run(scale(*limit_model(structure, design), fixed), start, options)
    as_good = limit.loss <= run.loss + _SAME_LIKELIHOOD
    return limit if as_good and limit.diagnosis.ending is not Ending.NOT_CONVERGED else None


def _boundary_message(structure: Structure) -> str:
    family = structure.family
    limit = "the geometric law" if family.series.share else "the widest double Poisson"
    message = (
        f"{family.shape} is on its boundary at 0, so the fit is the limit there, {limit}. The other standard errors "
        f"hold {family.shape} at 0. The counts may be more dispersed than this family allows."
    )
    if family.limit is not None:
        message += (
            f" mu has no finite log there, so the location coefficients are for the log rate, {family.shape} * log(mu)."
        )
    return message


def _covariance_root(run: _Run) -> np.ndarray:
    free = run.scaled.free
    hessian = np.asarray(run.solution.point.hessian)[np.ix_(free, free)]
    with np.errstate(all="ignore"):
        balance = 1 / np.sqrt(np.abs(np.diag(hessian)))
        if not np.isfinite(run.loss):
            return np.where(free[:, None], np.nan, np.zeros((len(free), 1)))
        balance = np.where(np.isfinite(balance), balance, 1e150)
        values, vectors = np.linalg.eigh(hessian * balance * balance[:, None])
        # A direction that is flat to rounding gets a huge variance. One that curves the wrong way gets NaN.
        values = np.where(values > -1e-6, np.maximum(values, 1e-15), np.nan)
        return run.scaled.transform[:, free] @ (vectors * balance[:, None] / np.sqrt(values))


def _search(
    structure: Structure, design: Design, fixed: np.ndarray, start: np.ndarray, options: Options
) -> tuple[_Run, _Run | None]:
    """The best run, and the run at shape 0 if that is as good."""
    scaled = scale(structure, design, fixed)
    can_detour = structure.family.limit is not None and design.blocks[DISPERSION].is_constant() and scaled.free.all()
    if can_detour and options.optimizer is None and options.max_steps is None:
        # Toward shape 0, log mu = log rate / shape follows a bending ridge that is straight in the log rate.
        run = _best_run(scaled, start, replace(options, max_steps=_STEPS_BEFORE_DETOUR))
        if run.diagnosis.ending is not Ending.NOT_CONVERGED:
            return run, _run_at_limit(run, options)
        by_rate, limit = _search(*limit_model(structure, design), fixed, np.full(len(fixed), np.nan), options)
        if limit is not None and limit.loss <= run.loss + _SAME_LIKELIHOOD:
            return run, limit
        start, places = (by_rate if by_rate.loss < run.loss else run).coefficients, part_slices(design)
        if by_rate.loss < run.loss:
            start[places[LOCATION]] /= np.exp(linear_predictor(design.blocks[DISPERSION], start[places[DISPERSION]]))
    run = _best_run(scaled, start, options)
    return run, _run_at_limit(run, options)


def estimate(structure: Structure, design: Design, fixed: np.ndarray, start: np.ndarray, options: Options) -> Estimate:
    """`fixed` and `start` have NaN where nothing is given."""
    # A shape of 0 is an offset of -inf, and trial points overflow. The diagnosis says what went wrong, not NumPy.
    with jax.enable_x64(True), np.errstate(all="ignore"):
        run, limit = _search(structure, design, fixed, start, options)
    final, diagnosis, steps = limit or run, run.diagnosis, int(run.solution.steps)
    if limit is not None:
        steps += int(limit.solution.steps)
        message = " ".join(filter(None, [limit.diagnosis.message, _boundary_message(structure)]))
        diagnosis = Diagnosis(Ending.BOUNDARY if limit.diagnosis.converged else limit.diagnosis.ending, message)
    at_limit = limit is not None and structure.family.limit is not None
    return Estimate(final.coefficients, fixed, _covariance_root(final), -final.loss, steps, diagnosis, at_limit)
