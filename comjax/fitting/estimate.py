"""Maximum likelihood for a regression, as coefficients and their covariance."""

from dataclasses import dataclass, field, replace

import numpy as np

from comjax.design.blocks import Design
from comjax.fitting.adjusted.adjustment import Adjustment
from comjax.fitting.boundary import finite_start
from comjax.fitting.endings import UNVERIFIED, Diagnosis, on_boundaries
from comjax.fitting.mixed import search_mixed
from comjax.fitting.options import Options
from comjax.fitting.plain import search_plain, surface_of
from comjax.fitting.search.finish import finish, verified
from comjax.fitting.search.loop import Climbed
from comjax.fitting.search.surface import Hold
from comjax.fitting.slices import loss_of_one
from comjax.fitting.status import Status
from comjax.fitting.variances import takes_quadrature
from comjax.model.row_laws import in_float64
from comjax.model.scaling import Scaled, scale
from comjax.model.structure import Structure
from comjax.random_effects.fitted import Effects
from comjax.random_effects.spreads import Spreads

_NODES = 25  # of the quadrature that takes over from Laplace's approximation
_CHECKING_NODES, _NEGLIGIBLE = 7, 0.1  # the second is a move of an estimate, in its standard errors
_FALLBACK = (
    "Laplace's approximation broke down, so the fit went on by quadrature with {0} nodes. Pass quadrature={0} to do so "
    "at once, and to any fit that you compare with this one."
)
_ROUGH = (
    "Laplace's approximation broke down in one climb of the search, and this maximum was reached by another. Such a "
    "likelihood often has several maxima, and this may not be the highest. Compare it with fewer random terms, or with "
    "GLM.sample."
)


@dataclass(frozen=True)
class Estimate:
    """A fit in plain numbers.

    Attributes:
        at_limit: Whether the coefficients are those of the family's `limit`.
        fixed: The coefficients that the user fixed, and NaN for the others.
        root: A matrix whose product with its transpose is the covariance. A coefficient with none has a row of 0.
        df: For a fit that holds a shrunk dispersion, the degrees of freedom of a variance that is known as well.
        log: The climbs of the search. It is not stored.
        adjustment: As in `Options`. `llf` is then adjusted too.
    """

    coefficients: np.ndarray
    fixed: np.ndarray
    root: np.ndarray
    llf: float
    steps: int
    diagnosis: Diagnosis
    at_limit: bool = False
    effects: Effects | None = None
    df: float = np.inf
    log: list[Climbed] = field(default_factory=list)
    adjustment: Adjustment | None = None

    @property
    def doubts(self) -> list[str]:
        """What the warnings and the summary say of a mixed model's approximation."""
        own = self.effects
        return [] if own is None else [_FALLBACK.format(own.quadrature)] * own.is_fallback + [_ROUGH] * own.is_rough

    @property
    def options(self) -> Options:
        """For a refit by the same likelihood and approximation, with the same standard deviations held."""
        options, effects = Options(adjustment=self.adjustment), self.effects
        return options if effects is None else replace(options, quadrature=effects.quadrature, held=effects.held)


def weight_gain(design: Design) -> float:
    """The tolerances are in units of one observation, so weights that are shares are first made to add up to the rows.
    In a mixed model their total matters, beside the law of the effects."""
    return 1.0 if design.random else max(np.count_nonzero(design.weights) / design.weights.sum(), 1.0)


def _narrowed(root: np.ndarray) -> np.ndarray:
    """With as many columns as there are estimates."""
    has_error = np.asarray(root.any(1))
    found = np.zeros((len(root), has_error.sum()))
    found[has_error] = root if has_error.all() else np.transpose(np.linalg.qr(root[has_error].T, "r"))
    return found


def _mixed(scaled: Scaled, start: np.ndarray, options: Options) -> Estimate:
    found, (own, solution, diagnosis, variances, problem, _), log, has_broken_down = search_mixed(
        scaled, start, options
    )
    status, point, surface = diagnosis.status, solution.point, surface_of(own, own.data)
    has_failed = status is Status.BROKEN_DOWN or (status is Status.NOT_CONVERGED and options.max_steps is None)
    if has_failed and options.quadrature is None and takes_quadrature(scaled.design):
        again = _mixed(scaled, start, replace(options, quadrature=_NODES))
        return replace(again, effects=again.effects and again.effects._replace(is_fallback=True), log=log + again.log)
    is_by_rate = own.structure != scaled.structure
    diagnosis = on_boundaries(scaled.structure, found.hold, diagnosis, is_by_rate)
    if diagnosis.converged and variances.diagnosis.message:
        diagnosis = Diagnosis(Status.BOUNDARY, f"{diagnosis.message} {variances.diagnosis.message}".strip())
    if diagnosis.converged and not options.is_hidden:
        mode = problem.mode(point.x, variances)
        if (
            mode is None
            or verified(status, surface, point._replace(value=mode.rows.value.sum()), mode.linear) != status
        ):
            diagnosis = UNVERIFIED
    inner = _narrowed(np.where(own.free[:, None], finish(surface, point, Hold(), own.transform).root, 0.0))
    root = np.pad(np.where(own.free[:, None], own.transform @ inner, 0.0), ((0, 0), (0, variances.root.shape[1])))
    is_rough = has_broken_down and diagnosis.converged
    of_entries = np.hstack([variances.follow @ inner, variances.root])
    effects = Effects(
        variances.entries, of_entries, variances.modes, options.quadrature or 1, False, dict(options.held), is_rough
    )
    numbers = own.coefficients(point.x), scaled.fixed, root, -float(point.value), int(found.run.solution.steps)
    fit = Estimate(*numbers, diagnosis, is_by_rate, effects, log=log, adjustment=options.adjustment)
    if not (options.refines and options.quadrature is None and takes_quadrature(scaled.design)):
        return fit
    both = np.vstack([of_entries, np.pad(inner, ((0, 0), (0, variances.root.shape[1])))])
    pull = problem.gradient_by(_CHECKING_NODES, point.x, variances) @ both if diagnosis.has_supremum else 0 * both[0]
    both = np.vstack([of_entries, root])
    if (np.abs(both @ pull) > _NEGLIGIBLE * np.linalg.norm(both, axis=1)).any():
        start = start * np.nan if is_by_rate else finite_start(fit.coefficients)
        first = Spreads(scaled.structure, scaled.design).to_start_from(variances.entries)
        again = _mixed(scaled, start, replace(options, quadrature=_NODES, first_sds=first))
        fit = replace(again, log=log + again.log) if again.diagnosis.has_supremum else fit
    return replace(fit, effects=fit.effects and fit.effects._replace(is_chosen=True))


@in_float64()
def estimate(structure: Structure, design: Design, fixed: np.ndarray, start: np.ndarray, options: Options) -> Estimate:
    """`fixed` and `start` have NaN where nothing is given."""
    gain = weight_gain(design) if options.adjustment is None else options.adjustment.gain
    scaled = scale(structure, replace(design, weights=design.weights * gain), fixed)
    if design.random:
        return _mixed(scaled, start, options)
    plain = search_plain(scaled, scaled.data, start, options, loss_of_one(len(scaled.data.y), options.mesh))
    run, root = plain.found.run, _narrowed(plain.root) * np.sqrt(gain)
    numbers = plain.coefficients, fixed, root, -float(run.loss) / gain, int(run.solution.steps)
    return Estimate(
        *numbers, plain.diagnosis(scaled), bool(plain.is_by_rate), log=plain.log, adjustment=options.adjustment
    )
