"""Adjusted inference for many outcomes on one design, each with what it would get alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from comjax.design.blocks import Design
from comjax.fitting.adjusted.adjustment import Adjustment
from comjax.fitting.adjusted.freedom import Freedom
from comjax.fitting.adjusted.nearby import Nearby, log_shapes
from comjax.fitting.adjusted.refit import adjust, centres_of
from comjax.fitting.adjusted.too_narrow import is_too_narrow
from comjax.fitting.batch import Estimates, Outcomes, batch_data, converged, design_of
from comjax.fitting.boundary import finite_start
from comjax.fitting.endings import Diagnosis
from comjax.fitting.estimate import Estimate, estimate, weight_gain
from comjax.fitting.options import Options
from comjax.fitting.plain import search_plain
from comjax.fitting.slices import Slices
from comjax.fitting.status import Status
from comjax.model.information import Information
from comjax.model.row_laws import in_float64
from comjax.model.scaling import in_part, scale
from comjax.model.structure import DISPERSION, Structure
from comjax.optimisers.newton import put, take
from comjax.random_effects.spreads import Spreads


class Errors(NamedTuple):
    """With the outcomes on the first axis. `changes` are those of a `Freedom`, but of the covariance itself."""

    centres: np.ndarray
    covariance: np.ndarray
    changes: np.ndarray

    @classmethod
    def unchanged(cls, structure: Structure, design: Design, found: Estimates) -> "Errors":
        """With room for the changes of this model."""
        count = 1 + in_part(design, DISPERSION).sum() + (len(Spreads(structure, design).names) if design.random else 0)
        changes = np.zeros((len(found.llf), count, *found.covariance.shape[1:]))
        return cls(found.coefficients.copy(), found.covariance.copy(), changes)

    def like(self, centres: np.ndarray, root: np.ndarray, freedom: Freedom) -> "Errors":
        """For these same outcomes. A coefficient that had no error gets none."""
        own, covariance = root[..., None, :, : freedom.changes.shape[-1]], root @ root.mT
        changes, found = own @ freedom.changes @ own.mT, np.zeros_like(self.changes)
        changes = changes + freedom.rest[..., None, None] * (covariance[..., None, :, :] - own @ own.mT)
        found[..., : changes.shape[-3], :, :] = changes
        return Errors(centres, covariance + 0 * self.covariance, found)

    def known_to(self, matrix: np.ndarray) -> np.ndarray:
        """The second degrees of freedom of a test, given for each outcome an R that makes R b standard normal."""
        changes = matrix[:, None] @ self.changes @ matrix[:, None].mT
        return Freedom(changes, np.zeros(changes.shape[:2])).joint(np.eye(matrix.shape[1]))[1]


def _alone(structure: Structure, design: Design, found: Estimates) -> Estimate:
    """One outcome's fit. That of a mixed model is made again, since a batch keeps no effects."""
    free = np.full(len(found.coefficients), np.nan)
    if design.random:
        return estimate(structure, design, free, free, Options(refines=True))
    errors = np.nan_to_num(np.sqrt(np.diag(found.covariance)))
    values, vectors = np.linalg.eigh(np.nan_to_num(found.covariance / np.outer(errors, errors)))
    root, diagnosis = (
        errors[:, None] * vectors * np.sqrt(values.clip(0)),
        Diagnosis(Status.of_words(str(found.status)), ""),
    )
    return Estimate(found.coefficients, free, root, float(found.llf), 0, diagnosis, bool(found.at_limit))


@in_float64()
def adjust_batch(
    structure: Structure, design: Design, outcomes: Outcomes, found: Estimates, errors: Errors, slices: Slices
) -> Errors:
    """`errors` are those of the fits that were `found`, and are changed in place. Ordinary outcomes go together, and
    the others one by one."""
    is_left = converged(found.status) | (found.status == Status.SEPARATION.words)
    is_left &= np.nan_to_num(outcomes.y).any(1)
    if not design.random:
        free, gain = np.full(found.coefficients.shape[1], np.nan), weight_gain(design)
        scaled = scale(structure, replace(design, weights=design.weights * gain), free)
        data = batch_data(scaled, outcomes)

        def is_ordinary(members: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
            own = data.take(members)
            return ~is_too_narrow(structure, log_shapes(scaled, own, coefficients), (*own.trials, own.y)[0])

        members = np.flatnonzero(is_left & ~found.at_limit)
        if len(members := members[is_ordinary(members, found.coefficients[members])]):
            own, usual = data.take(members), found.coefficients[members]
            pieces = zip(own.split(usual), design.blocks.values(), own.offsets, strict=True)
            linear = [*(x @ block.matrix.T + offset for x, block, offset in pieces), *own.constants]
            adjustment = Adjustment.of(scaled, Information.at(structure, own, linear[1], linear), gain)
            end = search_plain(scaled, own, finite_start(usual), Options(is_hidden=True, adjustment=adjustment), slices)
            root, has_error = end.root * np.sqrt(gain), np.isfinite(np.diagonal(errors.covariance[members], 0, 1, 2))
            is_done = np.isin(end.status, (Status.CONVERGED, Status.BOUNDARY, Status.SEPARATION)) & ~end.is_by_rate
            is_done &= is_ordinary(members, end.coefficients) & np.isfinite(root).all((1, 2))
            is_done &= (np.asarray(root.any(-1)) | ~has_error).all(1)
            freedom = Nearby(
                scaled, own, adjustment, np.where(is_done[:, None], end.coefficients, usual), root
            ).freedom()
            better = take(errors, members).like(centres_of(structure, design, usual, end.coefficients), root, freedom)
            put(errors, members[is_done], take(better, is_done))
            is_left[members[is_done]] = False
    for i in np.flatnonzero(is_left):
        alone = design_of(design, take(outcomes, i))
        one = adjust(structure, alone, _alone(structure, alone, take(found, i)))
        centres = centres_of(structure, design, found.coefficients[i], one.estimate.coefficients)
        put(errors, i, take(errors, i).like(centres, one.estimate.root, one.freedom))
    return errors
