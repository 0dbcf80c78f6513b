"""The search for a maximum that may lie on the family's boundary, where the log link has no finite value."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from comjax.design.blocks import Design, Predictors
from comjax.estimation.likelihood.structure import DISPERSION, LOCATION, Structure
from comjax.regression.likelihood.scaling import Scaled, linear_predictor, part_slices, scale
from comjax.regression.maximum.endings import Diagnosis, Ending
from comjax.regression.maximum.runs import SAME_LIKELIHOOD, Options, Run, best_run

_Rows = TypeVar("_Rows", bound=Predictors)

_STEPS_BEFORE_DETOUR = 40
_SMALL_SHAPE = 1e-2  # this near the boundary, a fit that has not converged is compared with the limit
_STAND_IN, _JUST_INSIDE = 1e-14, 1e-7  # a shape that is 0 to the likelihood, and one that barely is not


def limit_model(structure: Structure, design: _Rows) -> tuple[Structure, _Rows]:
    """The model at shape 0. There log rate = shape * (X b + offset) keeps X and loses the offset."""
    if structure.family.limit is None:
        return structure, design
    blocks = design.blocks | {LOCATION: design.blocks[LOCATION]._replace(offset=np.zeros(1))}
    return replace(structure, family=structure.family.limit), replace(design, blocks=blocks)


def _shapes(design: Design, coefficients: np.ndarray) -> np.ndarray:
    return np.exp(linear_predictor(design.blocks[DISPERSION], coefficients[..., part_slices(design)[DISPERSION]].T).T)


def _intercept(design: Design) -> int:
    return part_slices(design)[DISPERSION].start + int((design.blocks[DISPERSION].matrix == 1).all(0).argmax())


def is_near_limit(scaled: Scaled, coefficients: np.ndarray) -> np.ndarray:
    """Whether these are close to the boundary, and the model can be held there. It takes a batch."""
    family, places, block = scaled.structure.family, part_slices(scaled.design), scaled.design.blocks.get(DISPERSION)
    must_be_free = [DISPERSION, *[LOCATION] * (family.limit is not None)]
    if (
        block is None
        or not (block.matrix == 1).all(0).any()
        or not all(scaled.free[places[x]].all() for x in must_be_free)
    ):
        return np.zeros(coefficients.shape[:-1], bool)
    return (_shapes(scaled.design, coefficients) ** -family.boundary.sign).max(-1) <= _SMALL_SHAPE


def held_at_limit(scaled: Scaled, coefficients: np.ndarray) -> tuple[Scaled, np.ndarray] | None:
    """The model with its shape on the boundary, and these coefficients as its start, if a family stands for it."""
    structure, design, fixed, start = scaled.structure, scaled.design, scaled.fixed.copy(), coefficients.copy()
    if structure.family.limit is not None:
        if not design.blocks[DISPERSION].is_constant():
            return None
        start[..., part_slices(design)[LOCATION]] *= _shapes(design, start)
    fixed[part_slices(design)[DISPERSION]], fixed[_intercept(design)] = 0.0, structure.family.boundary.log_shape
    return scale(*limit_model(structure, design), fixed), start


def _run_near_limit(run: Run, intercept: int, options: Options) -> Run | None:
    """The limit of a model for mu whose shape varies: the shapes vanish, but their ratios still scale the log rates.

    No family stands for that, so the intercept is held where the shapes are 0 to rounding.
    """
    structure, design, fixed = run.scaled.structure, run.scaled.design, run.scaled.fixed.copy()

    def along_ridge(origin: Run, largest: float, options: Options) -> Run:
        start = origin.coefficients
        factor = largest / _shapes(design, start).max()
        start[part_slices(design)[LOCATION]] /= factor
        fixed[intercept] = start[intercept] + np.log(factor)
        return best_run(scale(structure, design, fixed.copy()), start, options)

    limit = along_ridge(run, _STAND_IN, options)
    inside = along_ridge(limit, _JUST_INSIDE, replace(options, max_steps=0))
    return limit if limit.loss <= inside.loss + limit.solution.point.noise else None


def _run_at_limit(run: Run, options: Options) -> Run | None:
    """The fit with the shape held on the boundary, if `run` is heading there and that fit is as good."""
    if run.diagnosis.ending is Ending.CONVERGED or not np.isfinite(run.loss):
        return None
    if not is_near_limit(run.scaled, run.coefficients):
        return None
    held = held_at_limit(run.scaled, run.coefficients)
    limit = _run_near_limit(run, _intercept(run.scaled.design), options) if held is None else best_run(*held, options)
    if limit is None or limit.diagnosis.ending is Ending.NOT_CONVERGED:
        return None
    return limit if limit.loss <= run.loss + SAME_LIKELIHOOD else None


def search(
    structure: Structure, design: Design, fixed: np.ndarray, start: np.ndarray, options: Options
) -> tuple[Run, Run | None]:
    """The best run, and the run at shape 0 if that is as good."""
    scaled = scale(structure, design, fixed)
    if structure.family.limit and scaled.free.all() and options.optimizer is None and options.max_steps is None:
        # Toward shape 0, log mu = log rate / shape follows a bending ridge that is straight in the log rate.
        run = best_run(scaled, start, replace(options, max_steps=_STEPS_BEFORE_DETOUR))
        if run.diagnosis.ending is not Ending.NOT_CONVERGED:
            return run, _run_at_limit(run, options)
        start = run.coefficients
        if not design.blocks[DISPERSION].is_constant():
            limit = _run_at_limit(run, options)
        else:
            by_rate, limit = search(*limit_model(structure, design), fixed, np.full(len(fixed), np.nan), options)
            if by_rate.loss < run.loss:
                start = by_rate.coefficients
                start[part_slices(design)[LOCATION]] /= _shapes(design, start)
        if limit is not None and limit.loss <= run.loss + SAME_LIKELIHOOD:
            return run, limit
    run = best_run(scaled, start, options)
    return run, _run_at_limit(run, options)


def boundary_diagnosis(structure: Structure, limit: Run) -> Diagnosis:
    """The diagnosis of a model whose fit is the run `limit`."""
    family, shape, inner = structure.family, structure.family.shape, limit.diagnosis
    edge = family.boundary
    sentences = [
        "" if inner.converged else inner.message,
        f"{shape} is on its boundary at {edge.value}, so the fit is the limit there, {edge.law}.",
        f"The other standard errors hold {shape} at {edge.value}. {edge.advice}",
    ]
    if limit.scaled.structure != structure:
        sentences.append(
            f"mu has no finite log there, so the location coefficients are for the log rate, {shape} * log(mu)."
        )
    elif family.limit is not None:
        sentences.append(
            f"mu has no finite log there, so the intercept of {shape} is held where {shape} is at most {_STAND_IN:g}. "
            "That sets the size of the location coefficients; read only their signs, ratios and z values."
        )
    return Diagnosis(Ending.BOUNDARY if inner.converged else inner.ending, " ".join(filter(None, sentences)))
