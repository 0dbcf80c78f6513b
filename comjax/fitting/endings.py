"""How a fit ended, in words."""

from typing import NamedTuple

import numpy as np

from comjax.fitting.search.signs import Signs, gram_within, may_be_positive
from comjax.fitting.search.surface import ABSENT, Hold
from comjax.fitting.status import Status
from comjax.model.scaling import Scaled, coefficient_names, part_slices
from comjax.model.structure import LOCATION, ZERO, Structure
from comjax.optimisers.newton import Solution, decrement


class BoundaryWarning(UserWarning):
    """The maximum is on the edge of the parameters, such as nu = 0.

    Examples:
        >>> import warnings, comjax
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = comjax.glm("y ~ 1", {"y": [3, 4, 5, 4]}, family="negative_binomial").fit()
        >>> caught[0].category.__name__
        'BoundaryWarning'
    """


class ConvergenceWarning(UserWarning):
    """No maximum was reached: it does not exist, or the optimizer stopped short of it.

    Examples:
        >>> import warnings, comjax
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = comjax.glm("y ~ x", {"y": [0, 0, 5, 3], "x": [0, 0, 1, 1]}, family="poisson").fit()
        >>> caught[0].category.__name__
        'ConvergenceWarning'
    """


class Diagnosis(NamedTuple):
    status: Status
    message: str = ""

    @property
    def converged(self) -> bool:
        return self.status.converged

    @property
    def has_supremum(self) -> bool:
        """Whether the likelihood can be compared. Under separation it is the supremum, to rounding."""
        return self.converged or self.status.words == Status.SEPARATION.words


UNVERIFIED = Diagnosis(
    Status.NOT_CONVERGED,
    "The fit did not converge: it reached values at which the likelihood cannot be computed to enough digits. Simplify "
    "the model, or try another family.",
)


def _runaways(scaled: Scaled, step: np.ndarray, part: str) -> list[str]:
    place, matrix = part_slices(scaled.design)[part], scaled.design.blocks[part].matrix
    moves = np.abs(scaled.transform @ step)[place] * np.abs(matrix).max(0)
    names = np.array(coefficient_names(scaled.structure, scaled.design), object)[place]
    return list(map(repr, names[moves > 0.05 * moves.max()]))


def _untold(scaled: Scaled) -> str:
    """The coefficients that the positive counts leave open."""
    found = []
    for (part, place), matrix in zip(part_slices(scaled.design).items(), scaled.data.matrices[:-1], strict=False):
        values, vectors = np.linalg.eigh(gram_within(scaled.data, matrix, may_be_positive(scaled.data)))
        for vector in vectors.T[values < 1e-10]:
            found += _runaways(scaled, np.pad(vector, (place.start, len(scaled.free) - place.stop)), part)
    return ", ".join(dict.fromkeys(found))


def _cause(signs: Signs, scaled: Scaled, solution: Solution) -> str:
    family, y, step = scaled.structure.family, scaled.data.y, solution.step
    has_ranges = scaled.structure.has_limits or scaled.data.upper is not None
    extreme = "their lowest value" + ", or all at their highest" * has_ranges
    if family.has_trials and not has_ranges:
        extreme, has_ranges = f"{int(scaled.structure.truncated)}, or all at their trials", True
    if signs.undefined:
        return (
            "The fit did not converge: the likelihood is 0 or undefined at the starting values. "
            "Check start_params, fixed and the offsets."
        )
    if signs.all_extreme:
        counts = f"the counts are all at {extreme}" if has_ranges else f"every count is {y.max():g}"
        return f"No maximum exists, because of complete separation: {counts}."
    if signs.single_trials:
        return (
            f"No single maximum exists: {family.shape} is not identified where every row has a single trial, since one "
            f"trial has the same law at any {family.shape}. Use family='binomial', add up the rows that share their "
            "covariates, or simplify the dispersion's formula."
        )
    if signs.only_zeros:
        return (
            f"No single maximum exists, because of separation: the rows that tell {_untold(scaled)} from the other "
            "columns have only zeros, and under a hurdle a zero says nothing of the positive counts. Those "
            "coefficients and their errors mean nothing. Move the term to the hurdle's formula, or merge levels."
        )
    if signs.shape_grows or signs.shape_falls:
        advice = "the counts are narrower or wider than this family allows. Fix it, or use another family or priors."
        end = "infinity" if signs.shape_grows else "0"
        return f"{family.shape} runs to {end}, so no maximum exists: {family.collapse or advice}"
    if signs.outgrows_limit:
        return (
            f"No maximum exists: the counts rise toward their upper limit, so {family.shape} runs to 0 and the mean "
            "before truncation to infinity. The fitted laws are close to that limit, but the coefficients and their "
            "errors mean nothing. Use family='cmp_rate', whose rate may exceed 1 there."
        )
    if signs.stopped_short:
        return (
            f"The fit did not converge in {int(solution.steps)} steps: the log-likelihood can still rise, "
            f"by about {decrement(solution.point, step) / 2:.2g}. Raise max_steps, or simplify the model."
        )
    if signs.location_runs or signs.gate_runs:
        part = LOCATION if signs.location_runs else ZERO
        what = f"the counts are all at {extreme}" if part == LOCATION else "the zero gate runs to 0 or 1"
        names = ", ".join(_runaways(scaled, step, part))
        return (
            f"No maximum exists, because of separation: in some rows {what}, so {names} "
            f"grow without limit and their standard errors mean nothing. Their tests and intervals come from the "
            f"likelihood. Merge levels, drop the term or use priors (GLM.sample)."
        )
    if signs.closing_rows:
        return (
            f"The zero gate is on its boundary at 0 in {int(signs.closing_rows)} of {len(y)} rows, which show no "
            f"excess of zeros. The coefficients that take it there are arbitrarily large, and their standard errors "
            f"mean nothing."
        )
    if signs.vanishing_rows:
        return (
            f"{family.shape} is on its boundary at {family.boundary.value} in {int(signs.vanishing_rows)} of {len(y)} "
            "rows. The coefficients that take it there are arbitrarily large, and their standard errors mean "
            "nothing."
        )
    return (
        "The fit did not converge: the likelihood is flat in some direction, so the model is not identified by these "
        "data."
    ) * bool(signs.is_flat)


def diagnose(signs: Signs, scaled: Scaled, solution: Solution) -> Diagnosis:
    return Diagnosis(Status(int(signs.status)), _cause(signs, scaled, solution))


def on_boundaries(structure: Structure, hold: Hold, inner: Diagnosis, is_by_rate: bool) -> Diagnosis:
    """That of a model whose fit has perhaps held the shape or the gate on its boundary, and ended as `inner`."""
    family, sentences = structure.family, []
    shape, edge = family.shape, family.boundary
    if hold.at_limit:
        sentences += [
            f"{shape} is on its boundary at {edge.value}, so the fit is the limit there, {edge.law}.",
            f"The other standard errors hold {shape} at {edge.value}. {edge.advice}",
        ]
    if is_by_rate:
        sentences.append(
            f"mu has no finite log there, so the location coefficients are for the log rate, {shape} * log(mu)."
        )
    elif hold.at_limit and family.limit is not None:
        sentences.append(
            f"mu has no finite log there, so the intercept of {shape} is held where {shape} is 0 to rounding. "
            "That sets the size of the location coefficients; read only their signs, ratios and z values."
        )
    if hold.gate == ABSENT:
        cause = "have no zeros" if structure.gate == "hurdle" else "show no excess of zeros"
        sentences.append(f"The zero gate is on its boundary at 0, as the data {cause}. The other errors hold it there.")
    status = Status.BOUNDARY if sentences and inner.converged else inner.status
    return Diagnosis(status, " ".join(filter(None, [inner.message, *sentences])))
