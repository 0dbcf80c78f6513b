"""One run of a mixed model, over its coefficients and the Cholesky factors of its covariances."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from comjax.design.blocks import Design
from comjax.estimation.newton import Point
from comjax.regression.likelihood.scaling import Scaled, term_names, whitening
from comjax.regression.maximum.endings import Diagnosis, Ending
from comjax.regression.maximum.quasi_newton import quasi_newton
from comjax.regression.maximum.solver import Solution, balanced_eigen, damped_step
from comjax.regression.mixed.integral import Integral
from comjax.regression.mixed.layout import Layout, add_up
from comjax.regression.mixed.mode import Joint

MIXED_TOLERANCE = 1e-8  # on the decrement: within 1e-4 standard errors
_NULL = 3e-3  # a column of a factor that is fewer standard errors than this from 0 is 0
_FLAT = 1e-4  # the least curvature that measurement can tell from none, on a unit diagonal
BROKEN_DOWN = Diagnosis(
    Ending.NOT_CONVERGED,
    "The fit did not converge: it reached values at which the random effects have no single clear mode, so that "
    "Laplace's approximation fails. That is usual with zero inflation in small groups. Try a single random intercept, "
    "which quadrature can fit, a hurdle, family='cmp_mean', or GLM.sample, which only starts from the approximation.",
)


def takes_quadrature(design: Design) -> bool:
    """Whether the model has one scalar effect."""
    return sum(len(term.names) for term in design.random) == 1


class Variances(NamedTuple):
    """What a run found besides the coefficients.

    Attributes:
        entries: Those of each term's F, in the units of the data.
        modes: The conditional mode of u.
        follow: How the entries' maximum moves with the scaled coefficients.
        root: A root of the entries' covariance at fixed coefficients.
        diagnosis: What there is to say of them.
    """

    entries: np.ndarray
    modes: np.ndarray
    follow: np.ndarray
    root: np.ndarray
    diagnosis: Diagnosis


def first_sizes(joint: Joint, theta: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """For a column in each slot, a standard deviation to start from: by moments, and clear of 0."""
    linear = [x + np.zeros(len(joint.data.y)) for x in joint.data.predictors(theta)]
    ((_, slope, curve),), sizes = joint.losses([linear]), []
    for slot, column in zip(joint.layout.slots, columns, strict=True):
        pull = add_up(slot.codes, column * slope[slot.part], slot.size)
        information = add_up(slot.codes, column**2 * np.abs(curve[slot.part, slot.part]), slot.size)
        variance = max((pull @ pull - information.sum()) / (information @ information), 0.5 / information.mean())
        grows = slot.part == 0 and joint.structure.family.drift != 0  # a log rate, or a log mu, has no natural size
        sizes.append(np.fmin(np.sqrt(variance), (1 + grows * np.abs(linear[0]).mean() / 3) / np.mean(column**2) ** 0.5))
    return np.array(sizes)


class Problem:
    """x holds the lower triangles of the factors, for columns made orthonormal, and then the scaled coefficients."""

    def __init__(self, scaled: Scaled, nodes: int) -> None:
        self._scaled, self._nodes, design = scaled, nodes, scaled.design
        self._joint, shares = (
            Joint(scaled.structure, scaled.data, Layout(design)),
            design.weights / design.weights.sum(),
        )
        bases, slots, diagonal, self._columns = [], list[int](), list[bool](), []
        for term, span in zip(design.random, self._joint.layout.spans, strict=True):
            transform, (rows, columns) = whitening(list(term.names), term.matrix, shares), np.tril_indices(len(span))
            bases.append(np.kron(transform, np.eye(len(span)))[:, rows * len(span) + columns])
            slots, diagonal = [*slots, *(span[0] + columns)], [*diagonal, *(rows == columns)]
            self._columns += list((term.matrix @ transform).T)
        self._basis = scipy.linalg.block_diag(*bases, np.eye(len(scaled.free)))
        self._slots, self._diagonal, self._count = np.array(slots), np.array(diagonal), len(slots)

    def _point(self, integral: Integral, x: np.ndarray, is_probe: bool = False) -> Point:
        point, own = integral.at(self._basis @ x, is_probe), x[: self._count]
        gradient, hessian = point.gradient @ self._basis, self._basis.T @ point.hessian @ self._basis
        # The loss is even in each column of a factor, so near 0 its curvature is its slope over its distance.
        lean = np.bincount(self._slots, gradient[: self._count] * own) / (np.bincount(self._slots, own * own) + 1e-300)
        hessian[np.diag_indices(self._count)] += np.abs(lean)[self._slots]
        return Point(x, point.value, gradient, hessian, point.noise)

    def _diagnosis(self, entries: np.ndarray, null: np.ndarray, hessian: np.ndarray) -> Diagnosis:
        layout, scaled, sentences = self._joint.layout, self._scaled, []
        names = term_names(scaled.structure, scaled.design)
        for span, factor, text in zip(layout.spans, layout.factors(entries), names, strict=True):
            if not factor.any():
                sentences.append(
                    f"The variance of {text} is on its boundary at 0, so the fit is that without the term."
                )
            elif null[list(span)].any():
                sentences.append(
                    f"The covariance of {text} is singular, on its boundary: a correlation is 1 or -1, or one effect "
                    "is a combination of the others. Try || or fewer effects."
                )
        kept = np.flatnonzero(~null[self._slots])
        vectors, values = balanced_eigen(hessian[np.ix_(kept, kept)])
        if values.min(initial=1) > _FLAT:
            return Diagnosis(Ending.BOUNDARY if sentences else Ending.CONVERGED, " ".join(sentences))
        shares = np.abs(vectors[:, values.argmin()]) * np.sqrt(np.abs(np.diag(hessian)[kept]))
        groups = dict.fromkeys(layout.slots[a].group for a in self._slots[kept][shares > 0.2])
        return Diagnosis(
            Ending.NOT_CONVERGED,
            f"The fit did not converge: the likelihood is flat in the variances by {', '.join(map(repr, groups))}, so "
            "these data cannot tell them apart. Is a slope the same throughout each group, or are two factors one?",
        )

    def solve(self, theta: np.ndarray, max_steps: int, shrink: Any) -> tuple[Solution, Variances]:
        """The solution is that of the coefficients, with the variances profiled out. `shrink` scales their start,
        by one factor or by one for each part."""
        count, integral, sizes = (
            self._count,
            Integral(self._joint, self._nodes),
            first_sizes(self._joint, theta, self._columns)
            * np.broadcast_to(shrink, 3)[[x.part for x in self._joint.layout.slots]],
        )
        start, free = (
            np.r_[sizes[self._slots] * self._diagonal, theta],
            np.r_[[True] * count, self._scaled.free],
        )
        direction = partial(damped_step, location_size=count + self._scaled.data.matrices[0].shape[1])
        point, step, steps = quasi_newton(
            partial(self._point, integral), direction, start, free, MIXED_TOLERANCE, max_steps
        )
        x, gradient, hessian = np.array(point.x), point.gradient, point.hessian
        gain, bend = -gradient @ step, np.abs(np.diag(hessian)[:count])
        null = np.bincount(self._slots, x[:count] ** 2 * bend) < _NULL**2
        kept = ~null[self._slots]
        x[:count] *= kept
        vectors, values = balanced_eigen(np.nan_to_num(hessian[:count, :count]) * np.outer(kept, kept))
        root = (vectors / np.sqrt(values)) * kept[:, None]
        follow = -root @ (root.T @ hessian[:count, count:])
        mode, basis = integral.mode(self._basis @ x), self._basis[: -len(theta), :count]
        diagnosis = self._diagnosis(entries := basis @ x[:count], null, hessian)
        if not gain <= MIXED_TOLERANCE + 4 * point.noise or mode is None:
            diagnosis = Diagnosis(
                Ending.NOT_CONVERGED,
                f"The fit did not converge in {steps} steps: the log-likelihood can still rise, by about "
                f"{gain / 2:.2g}. Raise max_steps, or simplify the random terms.",
            )
        is_stuck = integral.has_failed and steps < max_steps and not gain <= MIXED_TOLERANCE + 4 * point.noise
        if integral.has_broken_down or is_stuck:
            diagnosis = BROKEN_DOWN
        profile: Any = (
            x[count:],
            point.value,
            gradient[count:] + gradient[:count] @ follow,
            hessian[count:, count:] + hessian[count:, :count] @ follow,
            point.noise,
        )
        modes = np.zeros(self._joint.layout.size) if mode is None else mode.u + mode.step
        found = Variances(entries, modes, basis @ follow, basis @ root, diagnosis)
        return Solution(Point(*profile), step[count:], steps), found
