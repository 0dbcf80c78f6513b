"""The search for a model without random terms, for one outcome or a batch, and its result in the user's units."""

from typing import NamedTuple

import numpy as np

from comjax.fitting.boundary import intercepts
from comjax.fitting.endings import UNVERIFIED, Diagnosis, diagnose, on_boundaries
from comjax.fitting.options import Options
from comjax.fitting.search.climb import Climber, Loss
from comjax.fitting.search.finish import finish, verified
from comjax.fitting.search.loop import Climbed, search
from comjax.fitting.search.restarts import Effort, Found, Table
from comjax.fitting.search.surface import Surface
from comjax.model.scaling import Scaled
from comjax.model.structure import Data


def surface_of(scaled: Scaled, data: Data) -> Surface:
    """The random effects of a log mu would follow the ridge too, so a mixed model keeps the plain coordinates."""
    design = scaled.design
    return Surface(scaled.structure, data, scaled.free, intercepts(design), scaled.data.weights, not design.random)


def effort_of(scaled: Scaled, surface: Surface, start: np.ndarray, options: Options) -> Effort:
    """`start` has NaN where nothing is given."""
    given = np.isfinite(start) & scaled.free
    if given.any() and not given[..., scaled.free].all():
        start = np.where(given, start, scaled.coefficients(surface.starts.usual()[0]))
    return Effort.of(surface.place(scaled.theta(start)) if given.any() else None, options.optimizer, options.max_steps)


class Plain(NamedTuple):
    """As in `Estimate`, perhaps with the axis of a batch. The root has a column for every coefficient."""

    coefficients: np.ndarray
    root: np.ndarray
    status: np.ndarray
    is_by_rate: np.ndarray
    found: Found
    climber: Climber
    log: list[Climbed]

    def diagnosis(self, scaled: Scaled) -> Diagnosis:
        """Of a single outcome."""
        solution, hold = self.found.run.solution, self.found.hold
        if self.status != self.found.run.status:
            return UNVERIFIED
        inner = diagnose(self.climber.signs(hold, solution), scaled, solution)
        return on_boundaries(scaled.structure, hold, inner, bool(self.is_by_rate))


def search_plain(scaled: Scaled, data: Data, start: np.ndarray, options: Options, loss: Loss) -> Plain:
    if (adjustment := options.adjustment) is not None:
        data, loss = data._replace(information=adjustment.rows), adjustment.added_to(loss)
    surface = surface_of(scaled, data)
    climber = Climber(surface, options.optimizer, loss)
    found, log = search(Table(surface, effort_of(scaled, surface, start, options)), climber)
    point, status = found.run.solution.point, found.run.status
    end = finish(surface, point, found.hold, scaled.transform)
    root = np.where((end.is_held | ~scaled.free)[..., None], 0.0, scaled.transform @ end.root)
    status = status if options.is_hidden or adjustment else verified(status, surface, point)
    return Plain(
        np.where(scaled.free, end.coefficients, scaled.fixed), root, status, end.is_by_rate, found, climber, log
    )
