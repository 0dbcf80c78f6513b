"""Many outcomes on one design, each with the estimate that it would get alone."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from comjax.design.blocks import Design
from comjax.fitting.estimate import estimate, weight_gain
from comjax.fitting.options import Options
from comjax.fitting.plain import search_plain
from comjax.fitting.slices import Slices
from comjax.fitting.status import Status
from comjax.model.row_derivatives import cross_product
from comjax.model.row_laws import in_float64
from comjax.model.scaling import Scaled, scale
from comjax.model.structure import DISPERSION, LOCATION, Data, Structure
from comjax.optimisers.newton import put, take

_WORDS = np.array([status.words for status in Status], object)
_UNIDENTIFIED = 1e-10  # the least eigenvalue of orthonormal columns, in the rows that an outcome has
_IN_NUMPY = Slices()


class Outcomes(NamedTuple):
    """Outcomes by rows, with NaN for a missing count. Each may have its own trials, an offset of its own for the
    location, and one number added to its log shape."""

    y: np.ndarray
    upper: np.ndarray | None = None
    log_shape: np.ndarray | None = None
    offset: np.ndarray | None = None
    trials: np.ndarray | None = None


class Estimates(NamedTuple):
    """As `Estimate`, with the outcomes on the first axis. `covariance` is NaN for a coefficient that has none."""

    coefficients: np.ndarray
    covariance: np.ndarray
    llf: np.ndarray
    status: np.ndarray
    at_limit: np.ndarray

    @classmethod
    def unknown(cls, count: int, size: int) -> "Estimates":
        numbers = (np.full((count, *[size] * order), np.nan) for order in (1, 2, 0))
        return cls(*numbers, np.full(count, Status.NOT_CONVERGED.words, object), np.zeros(count, bool))  # type: ignore[call-arg]


def converged(status: np.ndarray) -> np.ndarray:
    return np.isin(status, _WORDS[: Status.BOUNDARY + 1])


def _covariance(root: np.ndarray) -> np.ndarray:
    has_error = np.asarray(root.any(-1))
    return np.where(has_error[..., None] & has_error[..., None, :], root @ root.mT, np.nan)


def batch_data(scaled: Scaled, outcomes: Outcomes) -> Data:
    """The weights have the axis of the batch only if counts are missing."""
    data, missing = scaled.data, np.isnan(outcomes.y)
    if outcomes.log_shape is not None:
        data = data._replace(
            offsets=(data.offsets[0], data.offsets[1] + outcomes.log_shape[:, None], *data.offsets[2:])
        )
    if outcomes.offset is not None:
        data = data._replace(offsets=(data.offsets[0] + np.where(missing, 0.0, outcomes.offset), *data.offsets[1:]))
    if outcomes.trials is not None:
        data = data._replace(trials=(np.where(missing, data.trials[0], outcomes.trials),))
    if not missing.any():
        return data._replace(y=outcomes.y, upper=outcomes.upper)
    lowest = data.limits[0] if data.limits else float(scaled.structure.truncated)
    return data._replace(y=np.where(missing, lowest, outcomes.y), weights=data.weights * ~missing, upper=outcomes.upper)


def is_identified(scaled: Scaled, missing: np.ndarray) -> np.ndarray:
    """Whether the rows that each outcome has still tell all the coefficients apart."""
    found, some = np.ones(len(missing), bool), missing.any(1)
    shares = ~missing[some] * (scaled.data.weights / scaled.data.weights.sum())
    for matrix, free in zip(scaled.data.matrices, scaled.data.split(scaled.free), strict=True):
        gram = cross_product(matrix[:, free], shares, matrix[:, free])
        found[some] &= shares.any(1) & (np.linalg.eigvalsh(gram) > _UNIDENTIFIED).all(1)
    return found & ((~missing @ np.maximum(scaled.data.weights, 1)) >= scaled.free.sum())


def design_of(design: Design, outcome: Outcomes) -> Design:
    """That of a single outcome, without its missing rows."""
    blocks, trials = dict(design.blocks), design.trials if outcome.trials is None else (outcome.trials,)
    for part, own in (LOCATION, outcome.offset), (DISPERSION, outcome.log_shape):
        if own is not None:
            blocks[part] = blocks[part]._replace(offset=blocks[part].offset + own)
    design = replace(design, blocks=blocks, y=outcome.y, upper=outcome.upper, trials=trials)
    return design.take(np.flatnonzero(~np.isnan(outcome.y)))


@in_float64()
def estimate_batch(
    structure: Structure,
    design: Design,
    fixed: np.ndarray,
    outcomes: Outcomes,
    slices: Slices = _IN_NUMPY,
    start: np.ndarray | None = None,
    is_hidden: bool = False,
    max_steps: int | None = None,
    refines: bool = False,
) -> Estimates:
    """`design` has only rows with weight. An outcome whose own rows do not identify the model has NaN.

    Fits that are `is_hidden` only serve another calculation, and their likelihood is not verified.
    """
    count, gain = len(outcomes.y), weight_gain(design)
    found = Estimates.unknown(count, len(fixed))
    scaled = scale(structure, replace(design, weights=design.weights * gain), fixed)
    is_fitted = is_identified(scaled, np.isnan(outcomes.y))
    # Outcomes of only zeros all have one ending, which takes many steps to reach. So the first stands for the others.
    is_empty = ~np.nan_to_num(outcomes.y if outcomes.upper is None else outcomes.upper).any(1)
    empty = np.flatnonzero(is_fitted & is_empty & scaled.data.split(scaled.free)[0].all())
    is_fitted[empty[1:]] = False
    members = np.flatnonzero(is_fitted)
    starts = np.broadcast_to(np.nan if start is None else start, (count, len(fixed)))
    options = Options(max_steps=max_steps, is_hidden=is_hidden, refines=refines)
    if members.size and not design.random:
        plain = search_plain(scaled, batch_data(scaled, take(outcomes, members)), starts[members], options, slices)
        numbers = plain.coefficients, _covariance(plain.root) * gain, -plain.found.run.loss / gain
        put(found, members, Estimates(*numbers, _WORDS[plain.status], plain.is_by_rate))
    for i in members if design.random else ():
        one = estimate(structure, design_of(design, take(outcomes, i)), fixed, starts[i], options)
        own: Any = one.coefficients, _covariance(one.root), one.llf, one.diagnosis.status.words, one.at_limit
        put(found, i, Estimates(*own))
    put(found, empty[1:], take(found, empty[:1]))
    return found
