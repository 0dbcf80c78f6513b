"""Runs of the solver on one scaled design, from as many starts as it takes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from comjax.estimation.likelihood.structure import LOCATION
from comjax.estimation.search.starts import fallback_points, starting_points
from comjax.regression.likelihood.scaling import Scaled
from comjax.regression.maximum.endings import PATIENCE, Diagnosis, Ending, diagnose
from comjax.regression.maximum.solver import TOLERANCE, Solution, put_on_devices, solve, solve_by_optax
from comjax.regression.maximum.variances import BROKEN_DOWN, MIXED_TOLERANCE, Problem, Variances, takes_quadrature

_OPTAX_TOLERANCE = 1e-5  # on the decrement: within 0.003 standard errors
MOST_STEPS, SAME_LIKELIHOOD = 300, 1e-6
_LAST = 1e300
_EFFECTS_EXPLAIN_ALL = "Random effects with a level for nearly every row can do that. Then try family='poisson'."
# A group of mostly zeros may have a low mean, or a wide law or an open gate, and each reading can give a maximum. So a
# second run starts with the standard deviations of the three parts scaled toward the first reading.
_SECOND_SHRINK = 1.5, 0.3, 0.3


@dataclass(frozen=True)
class Options:
    """`shrink` scales the standard deviations that a mixed model starts from. A fit that `is_hidden` is only made to
    be compared with, so a mixed one takes the first start that works. A `quadrature` of None is Laplace's
    approximation where that holds. `held` and `first_sds` give standard deviations by name, to fix or start from."""

    optimizer: Any = None
    max_steps: int | None = None
    mesh: Mesh | None = None
    quadrature: int | None = None
    shrink: float = 1.0
    is_hidden: bool = False
    held: Mapping[str, float] = field(default_factory=dict)
    first_sds: Mapping[str, float] = field(default_factory=dict)


class Run(NamedTuple):
    scaled: Scaled
    solution: Solution
    diagnosis: Diagnosis
    variances: Variances | None = None

    @property
    def loss(self) -> float:
        return float(self.solution.point.value)

    @property
    def rank(self) -> float:
        """Lower is better, and convergence breaks a tie. The loss of a run that broke down means nothing."""
        return _LAST if self.diagnosis == BROKEN_DOWN else self.loss - SAME_LIKELIHOOD * self.diagnosis.converged

    @property
    def coefficients(self) -> np.ndarray:
        return self.scaled.coefficients(np.asarray(self.solution.point.x))


def best_run(scaled: Scaled, start: np.ndarray, options: Options) -> Run:
    on_devices, given = cache(partial(put_on_devices, scaled.data, options.mesh)), np.isfinite(start)

    problem = (
        Problem(scaled, options.quadrature or 1, options.held, options.first_sds) if scaled.design.random else None
    )
    steps = options.max_steps if options.max_steps is not None else MOST_STEPS if options.optimizer is None else 10_000

    def run(theta: np.ndarray, steps: int, shrink: Any = options.shrink) -> Run:
        variances = None
        if problem is not None:
            (solution, variances), tolerance = problem.solve(theta, steps, shrink), MIXED_TOLERANCE
        elif options.optimizer is not None:
            solution = solve_by_optax(scaled.structure, on_devices(), theta, steps, options.optimizer)
            tolerance = _OPTAX_TOLERANCE
        else:
            solution, tolerance = solve(scaled.structure, on_devices(), theta, steps), TOLERANCE
        solution = jax.device_get(solution)
        diagnosis = diagnose(scaled, solution, tolerance)
        if variances is not None and diagnosis.ending is Ending.UNBOUNDED_SHAPE and not takes_quadrature(scaled.design):
            diagnosis = diagnosis._replace(message=f"{diagnosis.message} {_EFFECTS_EXPLAIN_ALL}")
        elif variances is not None and not variances.diagnosis.converged and np.isfinite(solution.point.value):
            diagnosis = variances.diagnosis if diagnosis.converged or variances.diagnosis == BROKEN_DOWN else diagnosis
        return Run(scaled, solution, diagnosis, variances)

    def staged(theta: np.ndarray, to_beat: float = np.inf) -> Run:
        """A run that is slow goes on only if it has found no cause, and is the best so far."""
        if problem is not None or options.optimizer is not None or steps <= PATIENCE:
            return run(theta, steps)
        early = run(theta, PATIENCE)
        if early.solution.steps < PATIENCE or early.diagnosis.ending is Ending.SEPARATION or early.loss > to_beat:
            return early
        late = run(early.solution.point.x, steps - PATIENCE)
        return late._replace(solution=late.solution._replace(steps=late.solution.steps + PATIENCE))

    if is_given := given[scaled.free].all():
        first = [scaled.theta(start)]
    else:
        first = starting_points(scaled.structure, scaled.data)
        if given.any():
            first = [scaled.theta(np.where(given, start, scaled.coefficients(first[0])))]
    best = staged(first[0])
    for theta in first[1:] if problem is None or not (options.is_hidden and np.isfinite(best.loss)) else ():
        best = min(best, staged(theta), key=attrgetter("rank"))
    has_other_effects = any(block.random for part, block in scaled.design.blocks.items() if part != LOCATION)
    if has_other_effects and not (options.is_hidden or given.any() or options.max_steps is not None):
        best = min(best, run(first[0], steps, _SECOND_SHRINK), key=attrgetter("rank"))
    if best.diagnosis.ending is not Ending.NOT_CONVERGED or (is_given and np.isfinite(best.loss)):
        return best
    untried = starting_points(scaled.structure, scaled.data) if is_given else []
    for theta in untried + fallback_points(scaled.structure, scaled.data):
        is_final = options.max_steps is not None or best.diagnosis == BROKEN_DOWN or (problem and options.is_hidden)
        if best.diagnosis.ending is not Ending.NOT_CONVERGED or (is_final and np.isfinite(best.loss)):
            break
        best = min(best, staged(theta, best.loss), key=attrgetter("rank"))
    return best
