"""What a mixed model brings to the search: a climber that integrates the effects out, and restarts for the
variances."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from comjax.design.blocks import INTERCEPT
from comjax.fitting.boundary import limit_model
from comjax.fitting.endings import Diagnosis, diagnose
from comjax.fitting.options import Options
from comjax.fitting.plain import effort_of, search_plain, surface_of
from comjax.fitting.search.climb import Run
from comjax.fitting.search.loop import Climbed, search
from comjax.fitting.search.restarts import MOST_STEPS, OFF_THE_EDGE, Found, Kind, Restart, Table
from comjax.fitting.search.signs import read_signs
from comjax.fitting.search.surface import ABSENT, CONSTANT, Hold, Surface
from comjax.fitting.slices import loss_of_one
from comjax.fitting.status import Status
from comjax.fitting.variances import MIXED_TOLERANCE, Problem, Spread, Variances, takes_quadrature
from comjax.model.scaling import Scaled, part_slices, scale, sd_names
from comjax.model.structure import DISPERSION, LOCATION, ZERO
from comjax.optimisers.newton import Point, Solution

_EFFECTS_EXPLAIN_ALL = "Random effects with a level for nearly every row can do that. Then try family={!r}."
_MOST_LOOKS = 3  # along the variances of the smooths


class Mixed(NamedTuple):
    """The end of a climb, in the model that it was made in. The variances are profiled out of the solution."""

    scaled: Scaled
    solution: Solution
    diagnosis: Diagnosis
    variances: Variances
    problem: Problem
    spread: Spread


class _Climber:
    """Each climb is made in a model of its own, in which what it holds is fixed. So a closed gate takes its random
    terms with it, and the limit of a family by mu has effects on its log rate. A run's `record` is its place in
    `ends`."""

    def __init__(self, scaled: Scaled, surface: Surface, options: Options) -> None:
        self._scaled, self._surface, self._options, self.ends = scaled, surface, options, list[Mixed]()

    def _model(self, hold: Hold, start: np.ndarray) -> tuple[Scaled, np.ndarray, np.ndarray]:
        """The model, its start, and the matrix that takes its coefficients to what they add to the whole model's."""
        whole, places, surface = self._scaled, part_slices(self._scaled.design), self._surface
        structure, blocks, values = whole.structure, dict(whole.design.blocks), whole.coefficients(start)
        fixed, embedding, kept = whole.fixed.copy(), np.eye(len(values)), np.ones(len(values), bool)
        for part in (part for part, size in ((DISPERSION, hold.shape), (ZERO, hold.gate)) if size == CONSTANT):
            first, unit = places[part].start, surface.unit(part)
            embedding[:, first], values[first] = whole.transform @ unit, start @ unit
            kept[first + 1 : places[part].stop] = False
            blocks[part] = blocks[part]._replace(names=(INTERCEPT,), matrix=np.ones((1, 1)), terms=())
        design, in_shape = replace(whole.design, blocks=blocks), surface.within[DISPERSION] > 0
        if hold.gate == ABSENT:
            own = surface.intercepts[places[ZERO]]
            fixed[places[ZERO]] = np.where(own, -np.inf, 0.0) if own.any() else values[places[ZERO]]
        if hold.at_limit and not surface.keeps_ratios:
            fixed[in_shape] = np.where(surface.intercepts, structure.family.boundary.log_shape, 0.0)[in_shape]
            if structure.family.limit is not None:
                values[places[LOCATION]] *= (shape := np.exp(whole.data.predictors(start)[1].item()))
                embedding[:, places[LOCATION]] /= shape
            structure, design = limit_model(structure, design)
        elif hold.stays:
            fixed = np.where(in_shape & (surface.intercepts | (not hold.at_limit)), values, fixed)
        return scale(structure, design, fixed[kept]), values[kept], embedding[:, kept]

    def _climb(self, hold: Hold, scaled: Scaled, start: Any, steps: int, spread: Spread, before: Any) -> Mixed:
        structure, design, free = scaled.structure, scaled.design, scaled.data.split(scaled.free)
        parts = (list(design.blocks)[part] for term in design.joined for part in term.parts)
        closed = {x: 0.0 for x, part in zip(sd_names(structure, design), parts, strict=True) if part == ZERO}
        held = {**self._options.held, **(closed if hold.gate == ABSENT else {})}
        problem = Problem(scaled, self._options.quadrature or 1, held, self._options.adjustment)
        solution, variances = problem.solve(scaled.theta(start), steps, spread, before and before.variances)
        hessian = solution.point.hessian + np.diag(~scaled.free)
        solution = solution._replace(point=solution.point._replace(hessian=hessian))
        moves_shape = structure.family.shape is not None and free[1].any()
        signs = read_signs(structure, scaled.data, solution, MIXED_TOLERANCE, free[0].all(), moves_shape)
        diagnosis, own = diagnose(signs, scaled, solution), variances.diagnosis
        if diagnosis.status in (Status.TOO_NARROW, Status.TOO_WIDE) and not takes_quadrature(design):
            advice = _EFFECTS_EXPLAIN_ALL.format(structure.family.baseline)
            diagnosis = diagnosis._replace(message=f"{diagnosis.message} {advice}")
        elif not own.converged and np.isfinite(solution.point.value):
            diagnosis = own if diagnosis.converged or own.status is Status.BROKEN_DOWN else diagnosis
        return Mixed(scaled, solution, diagnosis, variances, problem, spread)

    def __call__(
        self, hold: Hold, start: np.ndarray, most_steps: int, spread: Spread | None = None, resumed: int | None = None
    ) -> Run:
        """A quasi-Newton climb needs many steps, so it is cut short at `most_steps` only where it may be crawling along
        the ridge of a log mu. `resumed` is the record of the climb that it goes on with."""
        scaled, values, embedding = self._model(hold, start)
        if scaled.structure.family.limit is None or hold.stays:
            most_steps = MOST_STEPS if self._options.max_steps is None else self._options.max_steps
        before = None if resumed is None else self.ends[resumed]
        spread = before.spread if before else spread or Spread(self._options.first_sds)
        self.ends.append(end := self._climb(hold, scaled, values, most_steps, spread, before))
        point, steps = end.solution.point, np.int32(end.solution.steps)
        x = start + self._scaled.theta(embedding @ np.where(scaled.free, scaled.coefficients(point.x) - values, 0.0))
        whole = Point(x, np.float64(point.value), 0 * x, np.outer(x, 0 * x), np.float64(point.noise))
        return Run(Solution(whole, 0 * x, steps), np.int32(end.diagnosis.status), np.int32(len(self.ends) - 1))


def _restarts(scaled: Scaled, table: Table, ends: list[Mixed], options: Options) -> list[Restart]:
    """The rows for the variances, each with its reason."""
    surface, design, first, looked = table.surface, scaled.design, options.first_sds, [np.inf]
    is_thorough = not (takes_quadrature(design) or options.is_hidden)

    @cache
    def plain() -> tuple[np.ndarray, float]:
        """The fit with no random terms."""
        without, loss = replace(scaled, design=design.with_random([])), loss_of_one(len(scaled.data.y), None)
        own = search_plain(
            without, scaled.data, scaled.fixed * np.nan, Options(is_hidden=True, adjustment=options.adjustment), loss
        )
        return own.climber.surface.coefficients(own.found.run.x)[0], own.found.run.loss

    def is_on_an_edge(found: Found) -> bool:
        statuses = found.run.status, ends[found.run.record].variances.diagnosis.status
        return statuses != (Status.CONVERGED, Status.CONVERGED)

    def other_signs(found: Found) -> dict[str, float]:
        return (end := ends[found.run.record]).problem.other_signs(end.variances)

    @cache
    def other_maxima(record: int) -> dict[str, float]:
        return ends[record].problem.other_maxima(ends[record].solution.point.x, ends[record].variances)

    def may_have_other_maxima(found: Found) -> bool:
        """Each look must follow a gain."""
        looked.append(found.run.loss)
        return looked[-1] < looked[-2] - 1e-3 and bool(other_maxima(int(found.run.record)))

    def usual(_: Found) -> np.ndarray:
        return table.starts("usual")[0]

    def best(found: Found) -> np.ndarray:
        return surface.with_slopes_left(found.run.x, 2 * OFF_THE_EDGE)

    def start_at(spread: Spread) -> Callable[[Found], dict[str, Spread]]:
        return lambda _: {"spread": spread}

    in_other_parts = any(block.random for part, block in design.blocks.items() if part != LOCATION)
    can_narrow = is_thorough and surface.can_reach_limit and scaled.structure.family.boundary.sign > 0
    return [
        Restart(  # a group of mostly zeros may have a low mean, a wide law or an open gate, each with its maximum
            "variance in the location",
            lambda _: in_other_parts and not options.is_hidden,
            usual,
            start_at(Spread(first, (1.5, 0.3, 0.3))),
        ),
        Restart(  # small effects have a single mode
            "small variances",
            lambda found: is_thorough and found.run.status == Status.BROKEN_DOWN,
            lambda _: plain()[0],
            start_at(Spread(first, 0.3)),
        ),
        Restart(  # a wide law and several variances can explain the same spread; this leaves it all to them
            "narrowest law",
            lambda found: can_narrow and is_on_an_edge(found),
            lambda found: surface.at_limit(usual(found)),
            kind=Kind(stays=True, at_limit=True),
        ),
        Restart(
            "no variances",
            lambda found: found.run.loss < np.inf and plain()[1] < found.run.loss - surface.tie,
            lambda _: plain()[0],
            start_at(Spread(first, 1e-3)),
        ),
        Restart(  # a short series can have a maximum at either sign of rho, and with no variance
            "positive rho",
            lambda found: found.run.loss < np.inf and bool(other_signs(found)),
            usual,
            lambda found: {"spread": Spread({**first, **other_signs(found)})},
        ),
        *[
            Restart(
                "other smoothness",
                may_have_other_maxima,
                best,
                lambda x: {"spread": Spread(other_maxima(int(x.run.record)))},
            )
        ]
        * _MOST_LOOKS,
    ]


def search_mixed(scaled: Scaled, start: np.ndarray, options: Options) -> tuple[Found, Mixed, list[Climbed], bool]:
    """The best end, the log, and whether the approximation broke down in a climb of the whole model. The restarts of
    the variances do not count there, since their starts are far enough off to break down in ordinary models too."""
    surface = surface_of(scaled, scaled.data)
    effort, climber = effort_of(scaled, surface, start, options), _Climber(scaled, surface, options)
    table, ends = Table(surface, effort._replace(persists=effort.persists and not options.is_hidden)), climber.ends
    table.resume = table.resume._replace(options=lambda found: {"resumed": found.run.record})

    def again(row: Restart) -> Restart:
        """For an end that a restart of the variances has found, with the variances that it started from."""
        return row._replace(
            wanted=lambda found: row.wanted(found) & (ends[found.run.record].spread != Spread(options.first_sds)),
            options=lambda found: {"spread": ends[found.run.record].spread} | row.options(found),
        )

    own = _restarts(scaled, table, ends, options)
    rows = [*(x for row in own for x in (row, table.resume)), *map(again, table.toward_boundaries(Hold()))]
    is_left_alone = np.isfinite(start).any() or options.max_steps is not None
    found, log = search(table, climber, last_rows=() if is_left_alone else rows)
    first = takewhile(lambda x: x.restart not in [row.name for row in own], log)
    return found, ends[found.run.record], log, any(x.status == Status.BROKEN_DOWN and x.hold == Hold() for x in first)
