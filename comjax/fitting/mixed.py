"""The search for a model with random terms. It is the usual one, with a climber that integrates the effects out, and
then a look at the variances, whose likelihood may have a second maximum."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from comjax.design.blocks import INTERCEPT
from comjax.fitting.boundary import finite_start, held_at_limit, intercept_of_shape, limit_model
from comjax.fitting.endings import Diagnosis, diagnose, on_boundary
from comjax.fitting.options import Options
from comjax.fitting.plain import effort_of, search_plain, surface_of
from comjax.fitting.search.climb import Run
from comjax.fitting.search.plan import MOST_STEPS, NO_LOSS, SAME_LIKELIHOOD, search
from comjax.fitting.search.signs import read_signs
from comjax.fitting.search.surface import ABSENT, WHOLE, Hold, Surface
from comjax.fitting.slices import loss_of_one
from comjax.fitting.status import Status
from comjax.fitting.variances import BROKEN_DOWN, MIXED_TOLERANCE, Problem, Variances, takes_quadrature
from comjax.model.scaling import Scaled, part_slices, scale
from comjax.model.structure import DISPERSION, LOCATION, ZERO
from comjax.optimisers.newton import Point, Solution

_EFFECTS_EXPLAIN_ALL = "Random effects with a level for nearly every row can do that. Then try family={!r}."
# A group of mostly zeros may have a low mean, or a wide law or an open gate, and each reading can give a maximum. So a
# second search starts with the standard deviations of the three parts scaled toward the first reading.
_SECOND_SHRINK = 1.5, 0.3, 0.3
_SMALL, _NEARLY_NONE = 0.3, 1e-3  # of the usual start of a standard deviation
_MOST_LOOKS = 3  # along the variances of the smooths


class Mixed(NamedTuple):
    """The end of a climb, in the model that it was made in. The variances are profiled out of the solution.

    `is_rough` says that Laplace's approximation broke down in a climb of the whole model, in the first search.
    """

    scaled: Scaled
    solution: Solution
    diagnosis: Diagnosis
    variances: Variances | None
    problem: Problem | None
    is_rough: bool = False

    @property
    def loss(self) -> float:
        """That of a run that broke down means nothing."""
        return NO_LOSS if self.diagnosis == BROKEN_DOWN else float(self.solution.point.value)

    @property
    def is_interior(self) -> bool:
        return all(x.diagnosis.status is Status.CONVERGED for x in (self, self.variances) if x is not None)

    @property
    def coefficients(self) -> np.ndarray:
        return self.scaled.coefficients(self.solution.point.x)


class _Climber:
    """Each climb is made in a model of its own, so that an absent gate takes its random terms with it, and the limit of
    a family by mu has effects on its log rate."""

    def __init__(self, scaled: Scaled, surface: Surface, options: Options) -> None:
        self._scaled, self._surface, self._options, self.records = scaled, surface, options, list[Mixed]()
        self._ends: list[tuple[Hold, np.ndarray]] = []  # of each record, in the whole model

    def _model(self, hold: Hold, start: np.ndarray) -> tuple[Scaled, np.ndarray, np.ndarray]:
        """The model, its start, and the matrix that takes its coefficients to what they add to the whole model's."""
        whole, places = self._scaled, part_slices(self._scaled.design)
        structure, blocks, values = whole.structure, dict(whole.design.blocks), whole.coefficients(start)
        fixed, embedding, kept = whole.fixed.copy(), np.eye(len(values)), np.ones(len(values), bool)
        for part, size in (x for x in ((DISPERSION, hold.shape), (ZERO, hold.gate)) if x[1] != WHOLE):
            first, unit = places[part].start, self._surface.unit(part)
            embedding[:, first], values[first], kept[places[part]] = whole.transform @ unit, start @ unit, False
            blocks[part], kept[first] = (
                blocks[part]._replace(names=(INTERCEPT,), matrix=np.ones((1, 1)), terms=()),
                size != ABSENT,
            )
        if hold.gate == ABSENT:
            structure, _ = replace(structure, gate=None), blocks.pop(ZERO)
        design = replace(whole.design, blocks=blocks)
        if hold.at_limit and not np.isnan(limit := held_at_limit(structure, design)).all():
            fixed = np.where(np.isnan(limit), fixed, limit)
            if structure.family.limit is not None:
                values[places[LOCATION]] *= (shape := np.exp(whole.data.predictors(start)[1].item()))
                embedding[:, places[LOCATION]] /= shape
            structure, design = limit_model(structure, design)
        elif hold.stays:
            is_held = intercept_of_shape(design) if hold.at_limit else self._surface.within[DISPERSION] > 0
            fixed = np.where(is_held, values, fixed)
        return scale(structure, design, fixed[kept]), values[kept], embedding[:, kept]

    def _climb(self, scaled: Scaled, start: np.ndarray, steps: int, before: Variances | None) -> Mixed:
        options, free = self._options, scaled.data.split(scaled.free)
        if not scaled.design.random:  # they were all in the gate
            plain = search_plain(scaled, scaled.data, start, options, loss_of_one(len(scaled.data.y), None))
            point = plain.found.run.solution.point._replace(x=scaled.theta(finite_start(plain.coefficients)))
            return Mixed(scaled, plain.found.run.solution._replace(point=point), plain.diagnosis(scaled), None, None)
        problem = Problem(scaled, options.quadrature or 1, options.held, options.first_sds)
        solution, variances = problem.solve(scaled.theta(start), steps, options.shrink, before)
        solution = solution._replace(
            point=solution.point._replace(hessian=solution.point.hessian + np.diag(~scaled.free))
        )
        moves_shape = scaled.structure.family.shape is not None and free[1].any()
        signs = read_signs(scaled.structure, scaled.data, solution, MIXED_TOLERANCE, free[0].all(), moves_shape)
        diagnosis = diagnose(signs, scaled, solution)
        if diagnosis.status is Status.TOO_NARROW and not takes_quadrature(scaled.design):
            advice = _EFFECTS_EXPLAIN_ALL.format(scaled.structure.family.baseline)
            diagnosis = diagnosis._replace(message=f"{diagnosis.message} {advice}")
        elif not variances.diagnosis.converged and np.isfinite(solution.point.value):
            diagnosis = variances.diagnosis if diagnosis.converged or variances.diagnosis == BROKEN_DOWN else diagnosis
        return Mixed(scaled, solution, diagnosis, variances, problem)

    @property
    def has_broken_down(self) -> bool:
        ends = zip(self.records, self._ends, strict=True)
        return any(own.diagnosis == BROKEN_DOWN and hold == Hold() for own, (hold, _) in ends)

    def __call__(self, hold: Hold, start: np.ndarray, most_steps: int) -> Run:
        """Only a climb along the ridge of a log mu is cut short. One that starts at its end resumes its variances."""
        ends = zip(self.records, self._ends, strict=True)
        before = next((own.variances for own, end in ends if end[0] == hold and np.array_equal(end[1], start)), None)
        scaled, values, embedding = self._model(hold, start)
        is_cut = scaled.structure.family.limit is not None and not hold.stays
        most = MOST_STEPS if self._options.max_steps is None else self._options.max_steps
        self.records.append(found := self._climb(scaled, values, most_steps if is_cut else most, before))
        x = start + self._scaled.theta(embedding @ np.where(scaled.free, found.coefficients - values, 0.0))
        self._ends.append((hold, x))
        point = Point(
            x, np.float64(found.loss), 0 * x, np.zeros((len(x), len(x))), np.float64(found.solution.point.noise)
        )
        return Run(
            Solution(point, 0 * x, np.int32(found.solution.steps)),
            np.int32(found.diagnosis.status),
            np.int32(len(self.records) - 1),
        )


def _search(scaled: Scaled, surface: Surface, start: np.ndarray, options: Options) -> Mixed:
    effort = effort_of(scaled, surface, start, options)
    run, at_limit, *_ = search(
        surface,
        climber := _Climber(scaled, surface, options),
        effort._replace(persists=effort.persists and not options.is_hidden),
    )
    found = climber.records[run.record]
    diagnosis = (
        on_boundary(scaled.structure.family, found.diagnosis, found.scaled.structure != scaled.structure)
        if at_limit
        else found.diagnosis
    )
    solution = found.solution._replace(steps=run.solution.steps)
    return found._replace(solution=solution, diagnosis=diagnosis, is_rough=climber.has_broken_down)


def search_mixed(scaled: Scaled, start: np.ndarray, options: Options) -> Mixed:
    """A user's own start or limit on the steps is left to itself."""
    surface, design = surface_of(scaled, scaled.data), scaled.design
    best = _search(scaled, surface, start, options)
    if np.isfinite(start).any() or options.max_steps is not None:
        return best

    def or_again(start: np.ndarray, **changes: object) -> Mixed:
        again = _search(scaled, surface, start, replace(options, **changes))  # type: ignore[arg-type]
        better = min(best, again, key=lambda x: x.loss - SAME_LIKELIHOOD * x.diagnosis.converged + 1e-8 * (x is again))
        return better._replace(is_rough=best.is_rough)

    if any(block.random for part, block in design.blocks.items() if part != LOCATION) and not options.is_hidden:
        best = or_again(scaled.coefficients(surface.starts.usual()[0]), shrink=_SECOND_SHRINK)
    if best.diagnosis == BROKEN_DOWN and (takes_quadrature(design) or options.is_hidden):
        return best
    without = replace(scaled, design=design.with_random([]))
    plain = search_plain(without, scaled.data, start, Options(is_hidden=True), loss_of_one(len(scaled.data.y), None))
    from_plain = scaled.coefficients(plain.climber.surface.coefficients(plain.found.run.x)[0])
    if best.diagnosis == BROKEN_DOWN:
        careful = _search(scaled, surface, from_plain, replace(options, shrink=_SMALL))
        if not careful.diagnosis.converged or careful.loss > best.solution.point.value:
            return best
        best = careful._replace(is_rough=True)
    # A wide law and several variances can each explain the same spread. So a fit that ends on some edge is also tried
    # from the narrowest law, which leaves all of it to the variances.
    can_narrow = surface.can_reach_limit and scaled.structure.family.boundary.sign > 0
    if can_narrow and not (best.is_interior or takes_quadrature(design) or options.is_hidden):
        best = or_again(scaled.coefficients(surface.at_limit(surface.starts.usual()[0])))
    if plain.found.run.loss < best.loss - SAME_LIKELIHOOD:
        best = or_again(from_plain, shrink=_NEARLY_NONE)
    assert best.problem is not None and best.variances is not None
    if rhos := best.problem.other_signs(best.variances):
        best = or_again(start, first_sds={**options.first_sds, **rhos})
    for _ in range(_MOST_LOOKS):
        assert best.problem is not None and best.variances is not None
        if not (sds := best.problem.other_maxima(best.solution.point.x, best.variances)):
            break
        last, best = (
            best,
            or_again(
                finite_start(best.coefficients) if best.scaled.structure == scaled.structure else start, first_sds=sds
            ),
        )
        if best.loss > last.loss - 1e-3:
            break
    return best
