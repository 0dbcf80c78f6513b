"""The search for a model without random terms, for one outcome or a batch, and its result in the user's units."""

from typing import Any, NamedTuple

import numpy as np

from comjax.fitting.boundary import held_at_limit, intercept_of_shape
from comjax.fitting.endings import UNVERIFIED, Diagnosis, diagnose, on_boundary
from comjax.fitting.options import Options
from comjax.fitting.search.climb import Climber, Loss
from comjax.fitting.search.plan import Effort, Found, search
from comjax.fitting.search.surface import Hold, Surface
from comjax.fitting.search.verification import is_verified
from comjax.fitting.status import Status
from comjax.model.scaling import Scaled
from comjax.model.structure import Data
from comjax.optimisers.curvature import covariance_root
from comjax.optimisers.newton import choose


def surface_of(scaled: Scaled, data: Data) -> Surface:
    """The random effects of a log mu would follow the ridge too, so a mixed model keeps the plain coordinates."""
    has_intercept = intercept_of_shape(scaled.design).any()
    return Surface(scaled.structure, data, scaled.free, has_intercept, scaled.data.weights, not scaled.design.random)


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

    def diagnosis(self, scaled: Scaled) -> Diagnosis:
        """Of a single outcome."""
        solution, at_limit = self.found.run.solution, self.found.at_limit
        if self.status != self.found.run.status:
            return UNVERIFIED
        inner = diagnose(self.climber.signs(Hold(stays=at_limit), solution), scaled, solution)
        return on_boundary(scaled.structure.family, inner, bool(self.is_by_rate)) if at_limit else inner


def search_plain(scaled: Scaled, data: Data, start: np.ndarray, options: Options, loss: Loss) -> Plain:
    surface = surface_of(scaled, data)
    found = search(
        surface, climber := Climber(surface, options.optimizer, loss), effort_of(scaled, surface, start, options)
    )
    point, status, at_limit = found.run.solution.point, found.run.status, found.at_limit
    theta, slopes = own = surface.coefficients(point.x)
    if not options.is_hidden:
        is_right = is_verified(scaled.structure, data, data.predictors(theta), point.value, point.noise)
        status = np.where((status <= Status.BOUNDARY) & ~is_right, Status.NOT_CONVERGED, status)
    limit, projector = np.full(len(scaled.free), np.nan), np.diag(scaled.free * 1.0)
    is_by_rate: Any = at_limit & (scaled.structure.family.limit is not None and surface.has_one_shape)
    if at_limit.any():
        limit = np.where(at_limit[..., None], held_at_limit(scaled.structure, scaled.design), np.nan)
        projector = np.where(at_limit[..., None, None], surface.projector(Hold(stays=True, at_limit=True)), projector)
        theta, slopes = choose(is_by_rate, surface.coefficients(point.x, by_rate=True), own)
    root = scaled.transform @ slopes @ projector @ covariance_root(point.hessian)
    root = np.where(np.isfinite(point.value)[..., None, None], root, np.nan)
    is_held = ~scaled.free | ~np.isnan(limit) | (at_limit[..., None] & intercept_of_shape(scaled.design))
    coefficients = np.where(np.isnan(limit), scaled.coefficients(theta), limit)
    return Plain(coefficients, np.where(is_held[..., None], 0.0, root), status, is_by_rate, found, climber)
