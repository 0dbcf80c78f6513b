"""Keep a fit from ending below a simpler model inside it.

With a dispersion formula or zero inflation the likelihood can have several maxima. So the simpler models are fitted
too, and where one of them is higher the search starts again from there.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from comjax.design.blocks import INTERCEPT, Block, Design
from comjax.estimation.likelihood.structure import DISPERSION, LOCATION, ZERO, Structure
from comjax.regression.likelihood.scaling import linear_predictor, part_slices
from comjax.regression.maximum.boundary import search
from comjax.regression.maximum.runs import SAME_LIKELIHOOD, Options, Run
from comjax.regression.maximum.variances import BROKEN_DOWN, takes_quadrature

Found = tuple[Run, Run | None]  # the best run, and the run on the boundary if that is as good
# Predictors that stand for an infinite one: the first leaves a slope to follow, and the second is the limit.
_NEARLY, _WHOLLY = 4.0, 32.0
_NEARLY_NONE = 1e-3  # of the usual start of a standard deviation


def _loss(found: Found) -> float:
    final = found[1] or found[0]
    return final.rank if final.diagnosis == BROKEN_DOWN else final.loss


def _unit(block: Block) -> np.ndarray | None:
    """The coefficients that add 1 to every row's predictor, if there are any."""
    if (ones := (block.matrix == 1).all(0)).any():
        return ones / ones.sum()
    unit = np.linalg.lstsq(block.matrix, np.ones(len(block.matrix)), rcond=None)[0]
    return unit if np.allclose(block.matrix @ unit, 1) else None


def simpler_models(
    structure: Structure, design: Design, fixed: np.ndarray
) -> Iterator[tuple[str, Structure, Design, np.ndarray]]:
    """The models with one part made constant, or with a constant gate taken away, and what is fixed in them."""
    for part, place in part_slices(design).items():
        block = design.blocks[part]
        separate = part == ZERO and structure.gate == "hurdle"  # a logistic regression, with one maximum
        if part == LOCATION or separate or not np.isnan(fixed[place]).all() or _unit(block) is None:
            continue
        others = np.delete(fixed, place)
        if len(block.names) > 1:
            constant = block._replace(names=(INTERCEPT,), matrix=np.ones((1, 1)), terms=())
            yield (
                part,
                structure,
                replace(design, blocks=design.blocks | {part: constant}),
                np.insert(others, place.start, np.nan),
            )
        elif part == ZERO:
            blocks = {name: other for name, other in design.blocks.items() if name != ZERO}
            yield part, replace(structure, gate=None), replace(design, blocks=blocks), others


def _embedded(structure: Structure, design: Design, part: str, found: Found, far: float) -> np.ndarray:
    """The coefficients that make the larger model the simpler one's fit, with `far` for what is infinite."""
    final = found[1] or found[0]
    values = {name: final.coefficients[place] for name, place in part_slices(final.scaled.design).items()}
    values = {name: np.nan_to_num(x, posinf=far, neginf=-far) for name, x in values.items()}
    if final.scaled.structure.family != structure.family:  # those coefficients are the shape times these
        shape = np.exp(linear_predictor(final.scaled.design.blocks[DISPERSION], values[DISPERSION]))
        values[LOCATION] = values[LOCATION] / shape[0]
    values[part] = _unit(design.blocks[part]) * values.get(part, np.array([-far]))[0]
    return np.concatenate([values[name] for name in design.blocks])


def search_above_simpler(
    structure: Structure, design: Design, fixed: np.ndarray, start: np.ndarray, options: Options
) -> Found:
    """The same as `search`. A user's own start, optimizer or limit on the steps is left to itself."""
    if np.isfinite(start).any() or options.optimizer is not None or options.max_steps is not None:
        return search(structure, design, fixed, start, options)
    done: dict[tuple[int, ...], Found] = {}

    def best(structure: Structure, design: Design, fixed: np.ndarray) -> Found:
        sizes = tuple(len(block.names) for block in design.blocks.values())
        if sizes in done:
            return done[sizes]
        own = replace(options, is_hidden=options.is_hidden or len(fixed) < len(start))
        found = search(structure, design, fixed, np.full(len(fixed), np.nan), own)
        gives_up = found[0].diagnosis == BROKEN_DOWN and (own.is_hidden or takes_quadrature(design))
        for part, inner_structure, inner_design, inner_fixed in (
            () if gives_up else simpler_models(structure, design, fixed)
        ):
            inner = best(inner_structure, inner_design, inner_fixed)
            for far in (_NEARLY,) if found[0].diagnosis == BROKEN_DOWN else (_NEARLY, _WHOLLY):
                if (
                    inner[0].diagnosis != BROKEN_DOWN
                    and np.isfinite(_loss(inner))
                    and not _loss(found) <= _loss(inner) + SAME_LIKELIHOOD
                ):
                    again = search(structure, design, fixed, _embedded(structure, design, part, inner, far), options)
                    found = min(found, again, key=_loss)
        done[sizes] = found
        return found

    found = best(structure, design, fixed)
    if design.random and found[0].diagnosis != BROKEN_DOWN:
        plain = search(structure, design.with_random([]), fixed, start, options)
        if _loss(plain) < _loss(found) - SAME_LIKELIHOOD:
            again = search(structure, design, fixed, plain[0].coefficients, replace(options, shrink=_NEARLY_NONE))
            found = min(found, again, key=_loss)
    return found
