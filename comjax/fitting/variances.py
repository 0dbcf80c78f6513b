"""One run of a mixed model, over its coefficients and the Cholesky factors of its covariances."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from comjax.design.blocks import Design, Pace
from comjax.fitting.adjusted.adjustment import Adjustment
from comjax.fitting.endings import Diagnosis
from comjax.fitting.status import Status
from comjax.model.scaling import Scaled, term_names
from comjax.optimisers.curvature import balanced_eigen, damped_step
from comjax.optimisers.newton import Point, Solution
from comjax.optimisers.quasi_newton import Pieces, quasi_newton
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.algebra.precision import Precision
from comjax.random_effects.algebra.tridiagonal import Root
from comjax.random_effects.coordinates import Coordinates
from comjax.random_effects.integral import Integral
from comjax.random_effects.mode import Joint, Mode
from comjax.random_effects.smoothness import other_maximum
from comjax.random_effects.spreads import Spreads

MIXED_TOLERANCE = 1e-8  # on the decrement: within 1e-4 standard errors
_NULL = 3e-3  # a column of a factor that is fewer standard errors than this from 0 is 0
_FLAT = 1e-4  # the least curvature that measurement can tell from none, on a unit diagonal
_POSITIVE = 0.5  # a correlation over the typical gap to start from
_MOST_OVERSTATED = 0.1  # of the log-likelihood, for each row; a maximum with more is one of the approximation's error


def takes_quadrature(design: Design) -> bool:
    """Whether the model has one scalar effect, which is independent between its groups."""
    terms = design.random
    return sum(len(term.names) for term in terms) == 1 and terms[0].is_grouping


class Variances(NamedTuple):
    """What a run found besides the coefficients.

    Attributes:
        entries: Those of the layout, in the units of the data.
        modes: The conditional mode of u.
        follow: How the entries' maximum moves with the scaled coefficients.
        root: A root of the entries' covariance at fixed coefficients.
        diagnosis: What there is to say of them.
        coordinates: Where the climb stopped, for one that goes on from there.
    """

    entries: np.ndarray
    modes: np.ndarray
    follow: np.ndarray
    root: np.ndarray
    diagnosis: Diagnosis
    coordinates: np.ndarray


class Spread(NamedTuple):
    """Where a climb starts its variances: at the values that are `given` by name, and otherwise at a guess that
    `shrink` scales, by one factor or by one for each part."""

    given: Mapping[str, float] = {}
    shrink: Any = 1.0


def first_guess(joint: Joint, theta: np.ndarray, columns: Mapping[int, Any]) -> tuple[dict[int, float], np.ndarray]:
    """Standard deviations to start from, by moments and clear of 0, for a column and its part in each block. And for
    each series, the best of a few autocorrelations if the rows' likelihood were normal."""
    linear = [x + np.zeros(len(joint.data.y)) for x in joint.data.predictors(theta)]
    ((_, slope, curve),), sizes, rhos = joint.losses([linear]), {}, dict.fromkeys(joint.by_term.correlated, 0.5)
    paces = dict(zip(joint.by_term.correlated, joint.by_term.paces, strict=True))
    for a, (column, part) in columns.items():
        block = joint.by_term.blocks[a]
        score = block.gather(column * slope[part])
        information = block.gather_squares(column**2 * np.abs(curve[part, part]))
        variance = max((score @ score - information.sum()) / (information @ information), 0.5 / information.mean())
        grows = part == 0 and joint.structure.family.drift != 0  # a log rate, or a log mu, has no natural size
        unit = np.mean(column**2) ** 0.5 * block.reach(joint.data.weights)
        sizes[a] = np.fmin(np.sqrt(variance), (1 + grows * np.abs(linear[0]).mean() / 3) / unit)
        if a in rhos:
            trials = [(rho, sizes[a] * share) for rho in _trials(paces[a]) for share in (1, 0.3)]
            rhos[a] = min(trials, key=partial(_normal_loss, block.precision, score, information))[0]
    return sizes, np.array(list(rhos.values()))


def _trials(pace: Pace) -> list[float]:
    """Values of rho to start from, spread over the correlations that a typical gap may have, and a mean one if that is
    far longer."""
    gaps = [pace.typical, *[pace.mean] * (pace.mean > 5 * pace.typical)]
    return [
        np.sign(r) * abs(r) ** (1 / gap) for gap in gaps for r in (0.3, 0.6, 0.8, 0.95, *(-0.4, -0.8) * pace.has_sign)
    ]


def _normal_loss(precision: Precision, score: np.ndarray, information: np.ndarray, trial: tuple[float, float]) -> float:
    (rho, sd), own = trial, precision.matrix(trial[0])
    root = Root.of(own._replace(diagonal=own.diagonal + sd**2 * information))
    return np.log(root.pivots).sum() - precision.log_determinant(rho) - (root.forward(sd * score) ** 2).sum()


class Problem:
    """x holds the `Coordinates` of the random terms, and then the scaled coefficients."""

    def __init__(
        self, scaled: Scaled, nodes: int, held: Mapping[str, float], adjustment: Adjustment | None = None
    ) -> None:
        design, self._spreads = scaled.design, Spreads(scaled.structure, scaled.design)
        self._scaled, self._nodes, self._joint = scaled, nodes, Joint(scaled.structure, scaled.data, Layout(design))
        self._held, self._adjustment = self._spreads.in_order(held), adjustment
        self._coordinates = Coordinates(self._joint.by_term, design.weights / design.weights.sum(), self._held)
        self._count = len(self._coordinates.blocks)

    def _point(self, integral: Integral, x: np.ndarray, is_probe: bool = False) -> Point:
        count, (entries, slopes, penalty) = self._count, self._coordinates.entries(x[: self._count])
        point = integral.at(np.r_[entries, x[count:]], is_probe)
        if self._adjustment is not None and np.isfinite(point.value):
            value, gradient = self._adjustment.of_mixed(self._joint, entries, x[count:])
            point = point._replace(value=point.value + value, gradient=point.gradient + gradient)
        slopes = scipy.linalg.block_diag(slopes, np.eye(len(x) - count))
        gradient, hessian = point.gradient @ slopes, slopes.T @ point.hessian @ slopes
        hessian[:count, :count] += np.diag(self._coordinates.bend(x[:count], gradient[:count])) + penalty.hessian
        gradient[:count] += penalty.gradient
        return Point(x, point.value + penalty.value, gradient, hessian, point.noise)

    def _boundaries(self, entries: np.ndarray, kept: np.ndarray) -> Iterator[str]:
        """A smooth with no variance is a straight line, which is an ordinary result."""
        layout, count = self._joint.by_term, self._coordinates.triangles
        null, whole = (set(self._coordinates.blocks[own][~kept[own]]) for own in (slice(count), slice(count, None)))
        names = term_names(self._scaled.structure, self._scaled.design)
        for term, span, factor, text in zip(layout.terms, layout.spans, layout.factors(entries), names, strict=True):
            if factor.any() and null & set(span):
                yield (
                    f"The covariance of {text} is singular, on its boundary: a correlation is 1 or -1, or one effect "
                    "is a combination of the others. Try || or fewer effects."
                )
            elif null & set(span) and term.basis is None:
                yield f"The variance of {text} is on its boundary at 0, so the fit is that without the term."
            elif factor.any() and span[0] in whole:
                yield (
                    f"The autocorrelation of {text} is on its boundary at {layout.rho(entries, span[0]):.0f}, so each "
                    "series has a single effect. For a constant one, write (1 | group)."
                )

    def _diagnosis(self, entries: np.ndarray, kept: np.ndarray, hessian: np.ndarray) -> Diagnosis:
        places, sentences = np.flatnonzero(kept), list(self._boundaries(entries, kept))
        vectors, values = balanced_eigen(hessian[np.ix_(places, places)])
        if values.min(initial=1) > _FLAT:
            return Diagnosis(Status.BOUNDARY if sentences else Status.CONVERGED, " ".join(sentences))
        shares = np.abs(vectors[:, values.argmin()]) * np.sqrt(np.abs(np.diag(hessian)[places]))
        groups = dict.fromkeys(
            self._joint.by_term.blocks[a].group for a in self._coordinates.blocks[places][shares > 0.2]
        )
        return Diagnosis(
            Status.NOT_CONVERGED,
            f"The fit did not converge: the likelihood is flat in the variances by {', '.join(map(repr, groups))}, so "
            "these data cannot tell them apart. Is a slope the same throughout each group, or are two factors one?",
        )

    def _start(self, theta: np.ndarray, spread: Spread) -> np.ndarray:
        columns = self._coordinates.columns
        shrink = np.broadcast_to(spread.shrink, 3)
        given = self._spreads.in_order(spread.given)
        sizes, rhos = first_guess(self._joint, theta, columns)
        sizes = {a: size * shrink[columns[a][1]] for a, size in sizes.items()}
        rhos = np.where(np.isnan(own := given[self._spreads.rhos]), rhos, own)
        return np.r_[self._coordinates.start(sizes, rhos, given[: len(self._spreads.sds)]), theta]

    def _pieces(self) -> Pieces | None:
        """With a curve for each level of a factor, most parameters act on the rows of one level alone."""
        if (rows := self._joint.layout.independent_rows()) is None:
            return None
        bases, scaled = (self._joint.by_term.blocks[a].basis for a in self._coordinates.blocks), self._scaled
        columns = [np.ones(1) if basis is None else basis.any(1) for basis in bases]
        columns += [column for block in scaled.design.blocks.values() for column in block.matrix.T]
        reached = (np.unique(rows[np.broadcast_to(column != 0, rows.shape)]) for column in columns)
        basis = scipy.linalg.block_diag(np.eye(self._count), np.linalg.inv(scaled.transform + np.diag(~scaled.free)))
        return Pieces(basis, np.array([own[0] if len(own) == 1 else -1 for own in reached]))

    def mode(self, theta: np.ndarray, found: Variances) -> Mode | None:
        return self._joint.mode(np.r_[found.entries, theta], found.modes)

    def gradient_by(self, nodes: int, theta: np.ndarray, found: Variances) -> np.ndarray:
        """Of the loss by so many nodes, in the entries and the scaled coefficients."""
        return Integral(self._joint, nodes, found.modes).at(np.r_[found.entries, theta], is_probe=True).gradient

    def other_signs(self, found: Variances) -> dict[str, float]:
        """Positive autocorrelations to start again from, in place of those that ended negative or with no variance."""
        spreads, found_rhos = self._spreads, self._spreads.values(found.entries)[self._spreads.rhos]
        is_free = np.isnan(self._held[spreads.rhos]) & (self._held[spreads.layout.correlated] != 0)
        own = zip(spreads.series, spreads.layout.paces, is_free & ~(found_rhos >= 0), strict=True)
        return {f"rho({name})": _POSITIVE ** (1 / pace.typical) for name, pace, is_wanted in own if is_wanted}

    def other_maxima(self, theta: np.ndarray, found: Variances) -> dict[str, float]:
        """Standard deviations to start again from, if the variance of a smooth may have a higher maximum elsewhere."""
        joint, layout = self._joint, self._joint.by_term
        smooths = [(k, part, a) for k, (_, part, a) in enumerate(layout.entries) if layout.blocks[a].is_dense]
        if not smooths or (mode := self.mode(theta, found)) is None:
            return {}
        roots, others = np.sqrt(np.abs(np.diagonal(mode.rows.hessian).T) + 1e-300), {}
        fixed = {
            part: scipy.linalg.orth(roots[part][:, None] * joint.data.matrices[part])
            for part in {x[1] for x in smooths}
        }
        for k, part, a in (x for x in smooths if np.isnan(self._held[x[2]])):
            block, residuals = layout.blocks[a], -mode.rows.gradient[part] / roots[part]
            u = mode.u[block.place] * np.sign(found.entries[k])
            if sd := other_maximum(
                roots[part][:, None] * block.basis, fixed[part], residuals, u, abs(found.entries[k])
            ):
                others[self._spreads.sds[a]] = sd
        return others and self._spreads.to_start_from(found.entries) | others

    def solve(
        self, theta: np.ndarray, max_steps: int, spread: Spread, before: Variances | None
    ) -> tuple[Solution, Variances]:
        """The solution is that of the coefficients, with the variances profiled out. A climb that resumes another
        takes up the variances where they were `before`."""
        count, integral = self._count, Integral(self._joint, self._nodes, before and before.modes)
        start = self._start(theta, spread) if before is None else np.r_[before.coordinates, theta]
        free = np.r_[np.ones(count, bool), self._scaled.free]
        direction = partial(damped_step, location_size=count + self._scaled.data.matrices[0].shape[1])
        point, step, steps = quasi_newton(
            partial(self._point, integral), direction, start, free, MIXED_TOLERANCE, max_steps, self._pieces()
        )
        x, gradient, hessian, gain = point.x, point.gradient, point.hessian, -point.gradient @ step
        own, kept = self._coordinates.on_boundary(x[:count], np.abs(np.diag(hessian)[:count]), _NULL)
        vectors, values = balanced_eigen(np.nan_to_num(hessian[:count, :count]) * np.outer(kept, kept))
        root = (vectors / np.sqrt(values)) * kept[:, None]
        follow = -root @ (root.T @ hessian[:count, count:])
        entries, basis, _ = self._coordinates.entries(own)
        mode, diagnosis = integral.mode(np.r_[entries, x[count:]]), self._diagnosis(entries, kept, hessian)
        if not gain <= MIXED_TOLERANCE + 4 * point.noise or mode is None:
            diagnosis = Diagnosis(
                Status.NOT_CONVERGED,
                f"The fit did not converge in {steps} steps: the log-likelihood can still rise, by about "
                f"{gain / 2:.2g}. Raise max_steps, or simplify the random terms.",
            )
        is_stuck = integral.has_failed and steps < max_steps and not gain <= MIXED_TOLERANCE + 4 * point.noise
        is_judged = self._nodes == 1 and (steps < max_steps or diagnosis.converged)
        is_spurious = is_judged and mode is not None and integral.overstatement(mode) > _MOST_OVERSTATED
        if integral.has_broken_down or is_stuck or is_spurious:
            diagnosis = Diagnosis(Status.BROKEN_DOWN, Status.BROKEN_DOWN.message)
        profile: Any = (
            x[count:],
            point.value,
            gradient[count:] + gradient[:count] @ follow,
            hessian[count:, count:] + hessian[count:, :count] @ follow,
            point.noise,
        )
        modes = np.zeros(self._joint.by_term.size) if mode is None else mode.u + mode.step
        found = Variances(entries, modes, basis @ follow, basis @ root, diagnosis, x[:count])
        return Solution(Point(*profile), step[count:], steps), found
