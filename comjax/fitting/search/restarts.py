"""The table of restarts: which climbs a search makes, when, and from where.

A likelihood with a dispersion formula or zero inflation can have several maxima, and its highest point may be on a
boundary. So each row of the table names a climb, says when it is wanted and gives its start. A mixed model adds rows
for its variances.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from comjax.arrays.either import Array, xp
from comjax.fitting.search.climb import Run
from comjax.fitting.search.signs import PATIENCE
from comjax.fitting.search.surface import ABSENT, WHOLE, Hold, Surface
from comjax.fitting.status import Status
from comjax.model.structure import DISPERSION, ZERO

MOST_STEPS = 300
OFF_THE_EDGE = 4.0  # the size of a log shape or log odds that is small, but leaves a slope to follow
_FAR_SHAPE = {-1: 2.0, 1: 0.3}  # well away from a boundary at 0, and from one at infinity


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
    """The best run so far.

    Attributes:
        at_limit, is_closed: Whether it held the dispersion on its boundary, and the gate at 0.
        is_near: Whether its dispersion is on that boundary or near it.
        last: Where the last climb ended, whether or not that is the best.
    """

    run: Run
    at_limit: Array
    is_closed: Array
    is_near: Array
    last: Array

    @property
    def hold(self) -> Hold:
        return Hold(WHOLE, xp.where(self.is_closed, ABSENT, WHOLE), self.at_limit, self.at_limit)


class Kind(NamedTuple):
    """What a climb holds, as in `Hold`, whether it `closes` the gate, and whether it `resumes` the best one."""

    stays: Any = False
    at_limit: Any = False
    closes: Any = False
    resumes: Any = False


class Restart(NamedTuple):
    """A row of the table. `options` gives further arguments for the climber."""

    name: str
    wanted: Callable[[Found], Any]
    start: Callable[[Found], Array]
    options: Callable[[Found], dict[str, Any]] = lambda _: {}
    kind: Kind = Kind()


def _is_tired(effort: Effort, found: Found) -> Array:
    """Whether the best climb ran out of patience with no cause in sight."""
    run = found.run
    has_cause = (run.status == Status.SEPARATION) | (run.status == Status.ALL_ZERO) | found.at_limit
    return (run.solution.steps == effort.patience) & (effort.steps > effort.patience) & ~(has_cause | found.is_closed)


class Table:
    """The rows for one search. Its starts are computed once, when they are first asked for."""

    def __init__(self, surface: Surface, effort: Effort) -> None:
        self.surface, self.effort, own = surface, effort, surface.starts
        far = _FAR_SHAPE[surface.structure.family.boundary.sign]
        kinds: dict[str, Any] = {"usual": own.usual, "fallback": own.fallbacks, "far": lambda: [own.at_shape(far)]}
        self.kinds, self.starts = list(kinds), cache(lambda kind: list(map(surface.place, kinds[kind]())))
        # It holds no `self`, since a cycle would keep a batch's counts in memory until the collector ran.
        self.resume = Restart(
            "resume", lambda x: _is_tired(effort, x) & ~x.is_near, lambda x: x.run.x, kind=Kind(resumes=True)
        )

    def _is_lost(self, found: Found) -> Array:
        is_hopeful = ~found.is_near & self.effort.persists & (self.effort.start is None)
        return (found.run.status == Status.NOT_CONVERGED) & (is_hopeful | (found.run.loss == np.inf))

    def _from(self, kind: str, place: int, wanted: Callable[[Found], Any], model: Hold) -> Restart:
        return Restart(
            f"{kind} start {place + 1}", wanted, lambda _: self.surface.in_model(self.starts(kind)[place], model)
        )

    def first(self, model: Hold) -> list[Restart]:
        """The usual starts, and others if those lead nowhere. The second usual one differs only in its gate."""
        given, count = self.effort.start, 1 + (self.surface.structure.gate == "zero_inflation")
        if given is None:
            rows = [self._from("usual", 0, lambda _: np.True_, model)]
            rows += [self._from("usual", 1, lambda _: model.gate != ABSENT, model)] * (count - 1)
        else:
            rows = [Restart("given start", lambda _: np.True_, lambda _: given)]
            rows += [self._from("usual", i, self._is_lost, model) for i in range(count)]
        return [*rows, self.resume, *(self._from("fallback", i, self._is_lost, model) for i in range(3)), self.resume]

    def from_inner(self, inner: Run) -> list[Restart]:
        """From the best of the simpler models inside this one, if that is higher."""

        def is_below(found: Found) -> Array:
            return found.run.loss > inner.loss + self.surface.tie + found.run.solution.point.noise

        beside = Restart(
            "beside a simpler model", is_below, lambda _: self.surface.with_slopes_left(inner.x, OFF_THE_EDGE)
        )
        return [beside, self.resume, Restart("at a simpler model", is_below, lambda _: inner.x), self.resume]

    def toward_boundaries(self, model: Hold) -> list[Restart]:
        """A climb that heads for the boundary may have passed a maximum, so the search looks along the shape from far
        away. Then the whole model is fitted on each boundary that is near, and on both."""
        surface, rows, is_whole = self.surface, [], (model.shape == WHOLE) & (model.gate == WHOLE)

        def on_boundary(name: str, kind: Kind) -> Restart:
            def is_wanted(found: Found) -> Array:
                is_near = (found.is_near & surface.can_reach_limit) | (not kind.at_limit)
                is_near = is_near & surface.is_nearly_closed(found.run.x) if kind.closes else is_near
                is_new = (~found.at_limit & kind.at_limit) | (~found.is_closed & kind.closes)
                return is_whole & is_near & is_new & (found.run.loss < np.inf)

            def start(found: Found) -> Array:
                x = surface.in_model(found.run.x, Hold(gate=ABSENT)) if kind.closes else found.run.x
                return surface.at_limit(x) if kind.at_limit else x

            return Restart(name, is_wanted, start, kind=kind)

        if surface.is_free[DISPERSION] and self.effort.persists:
            far = self._from("far", 0, lambda found: found.is_near & ~found.at_limit, model)._replace(
                kind=Kind(stays=True)
            )
            rows += [far, Restart("along the shape", far.wanted, lambda found: found.last), self.resume]
        rows += [on_boundary("shape on its boundary", Kind(True, True))] * surface.is_free[DISPERSION]
        rows += [on_boundary("gate at 0", Kind(closes=True))] * surface.is_free[ZERO]
        rows += [on_boundary("both boundaries", Kind(True, True, True))] * (
            surface.is_free[DISPERSION] and surface.is_free[ZERO]
        )
        return [*rows, self.resume._replace(wanted=lambda x: _is_tired(self.effort, x))]
