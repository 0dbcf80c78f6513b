"""The one loop of every search: it makes the climbs that the table of restarts wants, and keeps the best.

The simpler models inside a model are searched first, by the same table. In NumPy each row gathers the members of the
batch that want it. Under JAX one loop goes to the next row that is wanted, so the climb compiles once.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from comjax.arrays.either import Array, look_up, on_host, repeat, switch, while_loop, xp
from comjax.fitting.search.climb import Run
from comjax.fitting.search.restarts import Found, Kind, Restart, Table
from comjax.fitting.search.surface import ABSENT, CONSTANT, WHOLE, Hold, Surface
from comjax.fitting.status import Status
from comjax.model.structure import DISPERSION, ZERO
from comjax.optimisers.newton import Point, Solution, choose, put, take

Climb = Callable[..., Run]  # as `Climber`


class Climbed(NamedTuple):
    """A line of the log. In a batch the numbers are those of the members that made the climb."""

    restart: str
    hold: Hold
    status: Any
    llf: Any
    steps: Any


def _rank(surface: Surface, found: Found, noise: Array) -> Array:
    """The one rule by which ends are compared; lower is better. Between ends that are as high to rounding, it prefers
    one that has converged, and one on a boundary to one that only approaches it."""
    boundaries = found.at_limit.astype(noise.dtype) + found.is_closed
    return found.run.loss - surface.tie * (found.run.status <= Status.BOUNDARY) - (surface.tie + 2 * noise) * boundaries


def _kept(surface: Surface, found: Found, run: Run, kind: Kind) -> Found:
    """A climb that holds something is an end only if that is on a boundary, and it has found its maximum there."""
    best, noise, no = found.run, run.solution.point.noise, xp.zeros_like(found.is_near)
    is_bounded = no | kind.at_limit | kind.closes
    steps = run.solution.steps + best.solution.steps * (is_bounded | kind.resumes)
    status = xp.where(is_bounded & (run.status == Status.CONVERGED), np.int32(Status.BOUNDARY), run.status)
    is_near, run = surface.is_near_limit(run.x, run.status == Status.CONVERGED), run._replace(status=status)
    own = Found(
        run._replace(solution=run.solution._replace(steps=steps)), no | kind.at_limit, no | kind.closes, is_near, run.x
    )
    is_end = xp.where(is_bounded, status != Status.NOT_CONVERGED, xp.logical_not(kind.stays))
    is_better = (_rank(surface, own, noise) < _rank(surface, found, noise) - noise) | (
        best.solution.point.value == np.inf
    )
    return choose(is_end & (is_better | kind.resumes), own, found._replace(last=run.x))


def _terms(table: Table, model: Hold, kind: Kind) -> tuple[Hold, Any]:
    """What a climb of this kind holds, and the steps that it may take."""
    hold = Hold(model.shape, xp.where(kind.closes, ABSENT, model.gate), kind.stays, kind.at_limit)
    return hold, xp.where(kind.resumes, table.effort.steps - table.effort.patience, table.effort.patience)


def _in_numpy(log: list[Climbed], table: Table, climb: Climb, model: Hold, rows: list[Restart], found: Found) -> Found:
    for row in rows:
        if not (wanted := row.wanted(found) | np.zeros_like(found.is_near)).any():
            continue
        hold, steps = _terms(table, model, row.kind)
        if wanted.ndim:
            members, run = np.flatnonzero(wanted), jax.tree.map(np.array, found.run)
            put(run, members, own := climb(hold, take(row.start(found), members), steps, members))
            found = choose(wanted, _kept(table.surface, found, run, row.kind), found)
        else:
            own = climb(hold, row.start(found), steps, **row.options(found))
            found = _kept(table.surface, found, own, row.kind)
        log.append(Climbed(row.name, hold, own.status, -own.solution.point.value, own.solution.steps))
    return found


def _in_jax(table: Table, climb: Climb, model: Hold, rows: list[Restart], found: Found) -> Found:
    def next_row(after: Any, found: Found) -> Array:
        wanted = xp.stack([*(row.wanted(found) for row in rows), xp.ones_like(found.is_near)])
        return xp.argmax(wanted & (np.arange(len(wanted)) > after))

    def advance(state: tuple[Array, Found]) -> tuple[Array, Found]:
        place, found = state
        kind = Kind(*look_up(np.array([row.kind for row in rows]), place))
        (hold, steps), start = _terms(table, model, kind), switch(place, [partial(row.start, found) for row in rows])
        found = _kept(table.surface, found, climb(hold, start, steps), kind)
        return next_row(place, found), found

    return while_loop(lambda state: state[0] < len(rows), advance, (next_row(-1, found), found))[1]


def _models(surface: Surface) -> np.ndarray:
    """How much each has of the dispersion and of the gate, the whole model last. A hurdle's gate is a logistic
    regression, which has one maximum."""

    def simpler(part: str) -> list[int]:
        is_constant = surface.is_free[part] and surface.within[part].sum() > 1
        return [CONSTANT] * bool(is_constant)

    gates = [ABSENT, *simpler(ZERO)] if surface.structure.gate == "zero_inflation" and surface.is_free[ZERO] else []
    return np.array(list(product([*simpler(DISPERSION), WHOLE], [*gates, WHOLE])), np.int32)


def search(
    table: Table, climb: Climb, is_possible: Any = np.True_, last_rows: Sequence[Restart] = ()
) -> tuple[Found, list[Climbed]]:
    """The highest point that is found for each member, and in NumPy the log of the climbs.

    Under JAX no climb is made unless one `is_possible`. `last_rows` follow the table's own, for the whole model.
    """
    surface, effort, log = table.surface, table.effort, list[Climbed]()
    x = table.starts("usual")[0] if effort.start is None else effort.start
    for kind in () if on_host(x) else table.kinds:  # what the loops use must be traced outside them
        table.starts(kind)
    zero = xp.zeros_like(x[..., 0])
    count, no = zero.astype(np.int32), zero.astype(bool)
    nowhere = Solution(Point(x, zero + np.inf, 0 * x, 0 * x[..., None] * x[..., None, :], zero), 0 * x, count)
    nothing = Found(Run(nowhere, count + np.int32(Status.NOT_CONVERGED), count), no, no, no, x)
    models = _models(surface)[0 if effort.persists and effort.start is None else -1 :]

    def one_model(place: Any, state: tuple[Found, list[Run]]) -> tuple[Found, list[Run]]:
        model, done, is_whole = Hold(*look_up(models, place)), state[1], place == len(models) - 1
        exists = is_possible & ((model.shape == WHOLE) | surface.spans_constant(DISPERSION))
        exists = exists & ((model.gate == WHOLE) | surface.spans_constant(ZERO))
        inside = [
            choose((shape <= model.shape) & (gate <= model.gate) | no, run, nothing.run)
            for (shape, gate), run in zip(models, done, strict=False)
        ]
        rows = table.first(model)
        rows += table.from_inner(reduce(lambda a, b: choose(b.loss < a.loss, b, a), inside)) if inside else []
        rows += [*table.toward_boundaries(model), *(last_rows if last_rows and is_whole else ())]

        def is_wanted(row: Restart, found: Found) -> Array:
            """A simpler model serves only as a start, and is given up if its approximation breaks down."""
            return exists & row.wanted(found) & ((found.run.status != Status.BROKEN_DOWN) | is_whole)

        rows = [row._replace(wanted=partial(is_wanted, row)) for row in rows]
        found = (partial(_in_numpy, log) if on_host(x) else _in_jax)(table, climb, model, rows, nothing)
        return found, [choose((place == i) | no, found.run, run) for i, run in enumerate(done)]

    return repeat(len(models), one_model, (nothing, [nothing.run] * (len(models) - 1)))[0], log
