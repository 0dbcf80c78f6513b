"""Maximum likelihood for a regression, as coefficients and their covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from comjax.design.blocks import Design
from comjax.estimation.likelihood.structure import Structure
from comjax.estimation.newton import Point
from comjax.regression.likelihood.row_laws import in_float64
from comjax.regression.maximum.boundary import boundary_diagnosis
from comjax.regression.maximum.endings import Diagnosis, Ending
from comjax.regression.maximum.nested import search_above_simpler
from comjax.regression.maximum.runs import Options, Run
from comjax.regression.maximum.variances import BROKEN_DOWN, takes_quadrature

_NODES = 25  # of the quadrature that takes over from Laplace's approximation
_OFF_THE_BOUNDARY = 8.0  # the size of the log shape from which refits of a boundary fit start


class Effects(NamedTuple):
    """The random part of a fit.

    Attributes:
        entries: Those of each term's F, row by row, where F F' is the covariance of its effects. Then each
            autocorrelation.
        root: The rows for them that go under the coefficients' in a root of the covariance of both.
        modes: The conditional mode of u, where the effects are F u.
        is_fallback: Whether the quadrature stands in for a Laplace's approximation that broke down.
        held: The standard deviations that the user fixed, by name.
    """

    entries: np.ndarray
    root: np.ndarray
    modes: np.ndarray
    quadrature: int
    is_fallback: bool = False
    held: Mapping[str, float] = {}


@dataclass(frozen=True)
class Estimate:
    """A fit in plain numbers.

    Attributes:
        at_limit: Whether the coefficients are those of the family's `limit`.
        fixed: The coefficients that the user fixed, and NaN for the others.
        root: A matrix whose product with its transpose is the covariance. A coefficient with none has a row of 0.
    """

    coefficients: np.ndarray
    fixed: np.ndarray
    root: np.ndarray
    llf: float
    steps: int
    diagnosis: Diagnosis
    at_limit: bool = False
    effects: Effects | None = None

    @property
    def options(self) -> Options:
        """For a refit by the same approximation, with the same standard deviations held."""
        return (
            Options() if self.effects is None else Options(quadrature=self.effects.quadrature, held=self.effects.held)
        )


def finite_start(coefficients: np.ndarray) -> np.ndarray:
    return np.nan_to_num(coefficients, posinf=_OFF_THE_BOUNDARY, neginf=-_OFF_THE_BOUNDARY)


def covariance_root(point: Point, free: np.ndarray) -> np.ndarray:
    """That of the free, scaled coefficients. It takes a batch."""
    hessian = np.asarray(point.hessian)[..., free, :][..., free]
    balance = 1 / np.sqrt(np.abs(np.diagonal(hessian, 0, -2, -1)))
    balance = np.where(np.isfinite(balance), balance, 1e150)
    values, vectors = np.linalg.eigh(hessian * balance[..., None, :] * balance[..., None])
    # A direction that is flat to rounding gets a huge variance. One that curves the wrong way gets NaN.
    values = np.where((values > -1e-6) & np.isfinite(point.value)[..., None], np.maximum(values, 1e-15), np.nan)
    return vectors * balance[..., None] / np.sqrt(values)[..., None, :]


def weight_gain(design: Design) -> float:
    """The tolerances are in units of one observation, so weights that are shares are first made to add up to the rows.
    In a mixed model their total matters, beside the law of the effects."""
    return 1.0 if design.random else max(np.count_nonzero(design.weights) / design.weights.sum(), 1.0)


def _needs_quadrature(run: Run, options: Options) -> bool:
    if options.quadrature is not None or not takes_quadrature(run.scaled.design):
        return False
    return run.diagnosis == BROKEN_DOWN or (run.diagnosis.ending is Ending.NOT_CONVERGED and options.max_steps is None)


@in_float64()
def estimate(structure: Structure, design: Design, fixed: np.ndarray, start: np.ndarray, options: Options) -> Estimate:
    """`fixed` and `start` have NaN where nothing is given."""
    gain = weight_gain(design)
    design = replace(design, weights=design.weights * gain)
    run, limit = search_above_simpler(structure, design, fixed, start, options)
    if _needs_quadrature(limit or run, options):
        again = estimate(structure, design, fixed, start, replace(options, quadrature=_NODES))
        return replace(again, effects=again.effects and again.effects._replace(is_fallback=True))
    final, diagnosis, steps = limit or run, run.diagnosis, int(run.solution.steps)
    if limit is not None:
        diagnosis, steps = boundary_diagnosis(structure, limit), steps + int(limit.solution.steps)
    at_limit = final.scaled.structure != structure
    free, effects = final.scaled.free, None
    scaled_root = covariance_root(final.solution.point, free) * np.sqrt(gain)
    root = np.where(free[:, None], final.scaled.transform[:, free] @ scaled_root, 0.0)
    if (found := final.variances) is not None:
        own_root = np.hstack([found.follow[:, free] @ scaled_root, found.root])
        root = np.hstack([root, np.zeros((len(root), found.root.shape[1]))])
        effects = Effects(found.entries, own_root, found.modes, options.quadrature or 1, held=dict(options.held))
        if diagnosis.converged and found.diagnosis.message:
            diagnosis = Diagnosis(Ending.BOUNDARY, f"{diagnosis.message} {found.diagnosis.message}".strip())
    return Estimate(final.coefficients, fixed, root, -final.loss / gain, steps, diagnosis, at_limit, effects)
