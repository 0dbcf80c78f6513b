"""The search: which climbs are made, from where, and which one is kept.

A likelihood with a dispersion formula or zero inflation can have several maxima, and its highest point may be on the
boundary. So the simpler models inside it are searched first, and each model goes through the same stages:

1. the usual starts, and others if those lead nowhere;
2. the best of the models inside it, if that is higher;
3. if it heads for the boundary, a look along the shape, from a fit with the shape held far from there;
4. for the whole model, the fit on the boundary, which is kept if it is as good.

A climb that runs out of patience with no cause in sight goes on before the next stage. In NumPy each stage gathers the
members of the batch that want it. Under JAX one loop goes to the next stage that is wanted, so the climb compiles once.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from comjax.arrays.either import Array, look_up, on_host, repeat, switch, while_loop, xp
from comjax.fitting.search.climb import Run
from comjax.fitting.search.signs import PATIENCE
from comjax.fitting.search.surface import ABSENT, CONSTANT, WHOLE, Hold, Surface
from comjax.fitting.status import Status
from comjax.model.structure import DISPERSION, ZERO
from comjax.optimisers.newton import Point, Solution, choose, put, take

MOST_STEPS, SAME_LIKELIHOOD = 300, 1e-6
NO_LOSS = 1e30  # a climber gives it to a run whose approximation has broken down, from which no other start is tried
_OFF_THE_EDGE = 4.0  # the size of a log shape or log odds that is small, but leaves a slope to follow
_FAR_SHAPE = {-1: 2.0, 1: 0.3}  # well away from a boundary at 0, and from one at infinity

Climb = Callable[..., Run]  # as `Climber`


class Effort(NamedTuple):
    """
    Attributes:
        start: The x to start from, in place of the usual ones and of the simpler models.
        patience, steps: The steps of a climb, and those that it may take in all.
        persists: Whether to try other starts, and to look along the shape.
    """

    start: Array | None = None
    patience: Any = PATIENCE
    steps: Any = MOST_STEPS
    persists: bool = True

    @classmethod
    def of(cls, start: Array | None, optimizer: Any, max_steps: Any) -> "Effort":
        """A user's own optimizer, or limit on the steps, is left to itself."""
        if optimizer is not None:
            steps = 10_000 if max_steps is None else max_steps
            return cls(start, steps, steps, persists=False)
        return cls(start) if max_steps is None else cls(start, xp.minimum(max_steps, PATIENCE), max_steps, False)


class Found(NamedTuple):
    """The best run so far, whether it is on the boundary or near it, and where the last climb ended."""

    run: Run
    at_limit: Array
    is_near: Array
    last: Array


class _Stage(NamedTuple):
    """A climb whose dispersion `stays` replaces the best only `at_limit`. One that `resumes` it always does."""

    wanted: Callable[[Found], Any]
    start: Callable[[Found], Array]
    stays: bool = False
    at_limit: bool = False
    resumes: bool = False


def _rank(run: Run) -> Array:
    """Lower is better, and convergence breaks a tie."""
    return run.loss - SAME_LIKELIHOOD * (run.status <= Status.BOUNDARY)


def _kept(surface: Surface, found: Found, run: Run, stage: _Stage) -> Found:
    best, noise, (stays, at_limit, resumes) = found.run, run.solution.point.noise, stage[2:]
    is_as_good = (run.status != Status.NOT_CONVERGED) & (run.loss <= best.loss + SAME_LIKELIHOOD + noise)
    is_better = (_rank(run) < _rank(best) - noise) | (best.loss == np.inf) | resumes
    steps = run.solution.steps + best.solution.steps * (at_limit | resumes)
    status = xp.where(at_limit & (run.status == Status.CONVERGED), np.int32(Status.BOUNDARY), run.status)
    is_near = surface.is_near_limit(run.x, status == Status.CONVERGED)
    own = Found(Run(run.solution._replace(steps=steps), status, run.record), is_near & at_limit, is_near, run.x)
    return choose(xp.where(stays, is_as_good & at_limit, is_better), own, found._replace(last=run.x))


def _stages(
    surface: Surface, effort: Effort, starts: Callable[[str], Any], model: Hold, inner: Run | None
) -> list[_Stage]:
    def is_tired(found: Found) -> Array:
        run = found.run
        has_cause = (run.status == Status.SEPARATION) | (run.status == Status.ALL_ZERO) | found.at_limit
        return (run.solution.steps == effort.patience) & (effort.steps > effort.patience) & ~has_cause

    def is_lost(found: Found) -> Array:
        run = found.run
        is_hopeful = (run.loss != NO_LOSS) & effort.persists & (effort.start is None) & ~found.is_near
        return (run.status == Status.NOT_CONVERGED) & (is_hopeful | (run.loss == np.inf))

    def from_start(wanted: Callable[[Found], Any], kind: str, place: int, stays: bool = False) -> _Stage:
        return _Stage(wanted, lambda _: surface.in_model(starts(kind)[place], model), stays)

    count = 1 + (surface.structure.gate == "zero_inflation")
    goes_on = _Stage(lambda found: is_tired(found) & ~found.is_near, lambda found: found.run.x, resumes=True)
    if effort.start is None:
        # The second start differs only in its gate.
        stages = [from_start(lambda _: np.True_, "usual", 0)]
        stages += [from_start(lambda _: model.gate != ABSENT, "usual", 1)] * (count - 1)
    else:
        stages = [
            _Stage(lambda found: np.True_, lambda _: effort.start),
            *(from_start(is_lost, "usual", i) for i in range(count)),
        ]
    stages += [goes_on, *(from_start(is_lost, "fallback", i) for i in range(3)), goes_on]
    if inner is not None:

        def is_below(found: Found) -> Array:
            slack = SAME_LIKELIHOOD + found.run.solution.point.noise
            return (inner.loss < NO_LOSS) & ~(found.run.loss <= inner.loss + slack)

        stages += [_Stage(is_below, lambda _: surface.with_slopes_left(inner.x, _OFF_THE_EDGE)), goes_on]
        stages += [_Stage(is_below, lambda _: inner.x), goes_on]
    if not surface.is_free[DISPERSION]:
        return stages
    if effort.persists:
        looks = from_start(lambda found: found.is_near, "far", 0, stays=True)
        stages += [looks, _Stage(looks.wanted, lambda found: found.last), goes_on]
    is_whole = (model.shape == WHOLE) & (model.gate == WHOLE) & surface.can_reach_limit
    limit = _Stage(
        lambda found: found.is_near & is_whole & (found.run.loss < NO_LOSS),
        lambda found: surface.at_limit(found.run.x),
        True,
        True,
    )
    return [*stages, limit, goes_on._replace(wanted=is_tired)]


def _in_numpy(surface: Surface, climb: Climb, effort: Effort, model: Hold, stages: list[_Stage], found: Found) -> Found:
    for stage in stages:
        if not (wanted := stage.wanted(found) | np.zeros_like(found.is_near)).any():
            continue
        hold, steps = (
            model._replace(stays=stage.stays, at_limit=stage.at_limit),
            effort.steps - effort.patience if stage.resumes else effort.patience,
        )
        if wanted.ndim:
            members, run = np.flatnonzero(wanted), jax.tree.map(np.array, found.run)
            put(run, members, climb(hold, take(stage.start(found), members), steps, members))
            found = choose(wanted, _kept(surface, found, run, stage), found)
        else:
            found = _kept(surface, found, climb(hold, stage.start(found), steps), stage)
    return found


def _in_jax(surface: Surface, climb: Climb, effort: Effort, model: Hold, stages: list[_Stage], found: Found) -> Found:
    def next_stage(after: Any, found: Found) -> Array:
        wanted = xp.stack([*(stage.wanted(found) for stage in stages), xp.ones_like(found.is_near)])
        return xp.argmax(wanted & (np.arange(len(wanted)) > after))

    def advance(state: tuple[Array, Found]) -> tuple[Array, Found]:
        place, found = state
        stays, at_limit, resumes = look_up(np.array([stage[2:] for stage in stages]), place)
        start = switch(place, [partial(stage.start, found) for stage in stages])
        run = climb(
            model._replace(stays=stays, at_limit=at_limit),
            start,
            xp.where(resumes, effort.steps - effort.patience, effort.patience),
        )
        found = _kept(surface, found, run, stages[0]._replace(stays=stays, at_limit=at_limit, resumes=resumes))
        return next_stage(place, found), found

    return while_loop(lambda state: state[0] < len(stages), advance, (next_stage(-1, found), found))[1]


def _models(surface: Surface) -> np.ndarray:
    """How much each has of the dispersion and of the gate, the whole model last. A hurdle's gate is a logistic
    regression, which has one maximum."""

    def simpler(part: str) -> list[int]:
        is_constant = surface.is_free[part] and surface.within[part].sum() > 1
        return [CONSTANT] * bool(is_constant)

    gates = [ABSENT, *simpler(ZERO)] if surface.structure.gate == "zero_inflation" and surface.is_free[ZERO] else []
    return np.array(list(product([*simpler(DISPERSION), WHOLE], [*gates, WHOLE])), np.int32)


def search(surface: Surface, climb: Climb, effort: Effort, is_possible: Any = np.True_) -> Found:
    """The highest point that is found for each member. Under JAX no climb is made unless one `is_possible`."""
    own, sign = surface.starts, surface.structure.family.boundary.sign
    kinds: dict[str, Callable[[], list[Array]]] = {
        "usual": own.usual,
        "fallback": own.fallbacks,
        "far": lambda: [own.at_shape(_FAR_SHAPE[sign])],
    }
    starts = cache(lambda kind: list(map(surface.place, kinds[kind]())))
    x = starts("usual")[0] if effort.start is None else effort.start
    for kind in () if on_host(x) else kinds:  # what the loops use must be traced outside them
        starts(kind)
    zero = xp.zeros_like(x[..., 0])
    count, no = zero.astype(np.int32), zero.astype(bool)
    nowhere = Solution(Point(x, zero + np.inf, 0 * x, 0 * x[..., None] * x[..., None, :], zero), 0 * x, count)
    nothing = Found(Run(nowhere, count + np.int32(Status.NOT_CONVERGED), count), no, no, x)
    models = _models(surface)[0 if effort.persists and effort.start is None else -1 :]

    def one_model(place: Any, state: tuple[Found, list[Run]]) -> tuple[Found, list[Run]]:
        model, done = Hold(*look_up(models, place)), state[1]
        exists = ((model.shape == WHOLE) | surface.spans_constant(DISPERSION)) & (
            (model.gate == WHOLE) | surface.spans_constant(ZERO)
        )
        inside = [
            choose((shape <= model.shape) & (gate <= model.gate) | no, run, nothing.run)
            for (shape, gate), run in zip(models, done, strict=False)
        ]
        inner = reduce(lambda a, b: choose(b.loss < a.loss, b, a), inside) if inside else None
        stages = _stages(surface, effort, starts, model, inner)

        def is_wanted(stage: _Stage, found: Found) -> Array:
            """A simpler model serves only as a start, and is given up if its approximation breaks down."""
            return (
                stage.wanted(found) & exists & is_possible & ((found.run.loss != NO_LOSS) | (place == len(models) - 1))
            )

        stages = [stage._replace(wanted=partial(is_wanted, stage)) for stage in stages]
        found = (_in_numpy if on_host(x) else _in_jax)(surface, climb, effort, model, stages, nothing)
        return found, [choose((place == i) | no, found.run, run) for i, run in enumerate(done)]

    return repeat(len(models), one_model, (nothing, [nothing.run] * (len(models) - 1)))[0]
