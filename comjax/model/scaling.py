"""The design as the solver sees it: free columns made orthonormal, fixed ones moved into the offsets."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from comjax.checks import suggestion
from comjax.design.aliasing import find_aliases, refuse_aliased, triangular_factor
from comjax.design.blocks import INTERCEPT, Block, Design, Predictors
from comjax.model.structure import DISPERSION, Data, Structure

MOST_RANDOM_COLUMNS = 24  # the work on each row grows as their square


def coefficient_names(structure: Structure, design: Design) -> list[str]:
    return [structure.prefix(part) + name for part, block in design.blocks.items() for name in block.names]


def coefficient_terms(structure: Structure, design: Design) -> list[str]:
    """The term of each coefficient. From arrays each is its own."""
    return [
        structure.prefix(part) + (INTERCEPT if (term, name) == ("1", INTERCEPT) else term)
        for part, block in design.blocks.items()
        for term, name in zip(block.terms or block.names, block.names, strict=True)
    ]


def effect_names(structure: Structure, design: Predictors) -> list[list[str]]:
    """For each joined random term, the names of its columns."""
    prefixes = [structure.prefix(part) for part in design.blocks]
    return [[prefixes[i] + name for i, name in zip(x.parts, x.names, strict=True)] for x in design.joined]


def sd_names(structure: Structure, design: Predictors) -> list[str]:
    """Such as "x | g", and for a series or a smooth the term itself."""
    return [
        f"{name} | {term.group}" if term.is_grouping else name.removesuffix(INTERCEPT) + term.group
        for term, own in zip(design.joined, effect_names(structure, design), strict=True)
        for name in own
    ]


def term_names(structure: Structure, design: Predictors) -> list[str]:
    """Each joined random term as a formula writes it."""
    return [
        f"({' + '.join(own)} | {term.group})" if term.is_grouping else own[0].removesuffix(INTERCEPT) + term.group
        for term, own in zip(design.joined, effect_names(structure, design), strict=True)
    ]


def _shared_curves(design: Design) -> int:
    """How many curves are only a further level of a smooth, and so add no work to a row."""
    supports = ([x.basis.any(1) for x in block.random if x.basis is not None] for block in design.blocks.values())
    return sum(len(own) - int(np.sum(own, axis=0).max()) for own in supports if own)


def check_random_terms(structure: Structure, design: Design) -> None:
    """`design` has only rows with weight."""
    if (count := sum(len(term.names) for term in design.random) - _shared_curves(design)) > MOST_RANDOM_COLUMNS:
        widest = max(design.random, key=lambda term: len(term.names))
        raise ValueError(
            f"The random terms are too large: they have {count:,} columns, where the limit is {MOST_RANDOM_COLUMNS} "
            "and a smooth counts as one."
            + f" For a factor f left of a bar, write (1 | {widest.group}:f)."
            * (len(widest.names) > 1)
        )
    seen, labelled = set(), dict[str, dict[str, set[str]]]()
    for part, term in ((part, term) for part, block in design.blocks.items() for term in block.random):
        if term.basis is None and not np.ptp(term.codes):
            raise ValueError(
                f"The grouping factor {term.group!r} has the single level {term.levels.tolist()[term.codes[0]]!r}, so "
                "it has no variance to estimate. Remove its term."
            )
        aliases = find_aliases(Block(term.names, term.matrix, np.zeros(1)), design.weights)
        for name, kept in zip((structure.prefix(part) + name for name in term.names), aliases.kept, strict=True):
            key = name, frozenset(term.group.split(":")) if term.is_grouping else term.group
            if not kept or key in seen:
                twice = "appears twice" + ". Write (0 + x | g) for a slope alone" * term.is_grouping
                cause = twice if kept else "is 0 or collinear with others"
                raise ValueError(f"The random effect of {name!r} by {term.group!r} {cause}.")
            seen.add(key)
        if term.label is not None:
            labelled.setdefault(term.label, {}).setdefault(part, set()).add(term.group)
    for label, groups in labelled.items():
        if len(set(map(frozenset, groups.values()))) > 1:
            names = sorted(set.union(*groups.values()))
            raise ValueError(
                f"Terms with the label {label!r} are correlated, so they need one group, but have {names}."
            )


def part_slices(design: Predictors) -> dict[str, slice]:
    ends = np.cumsum([0] + [len(block.names) for block in design.blocks.values()]).tolist()
    return {part: slice(ends[i], ends[i + 1]) for i, part in enumerate(design.blocks)}


def in_part(design: Predictors, part: str) -> np.ndarray:
    """Which coefficients are of that part."""
    return np.concatenate([[name == part] * len(block.names) for name, block in design.blocks.items()]).astype(bool)


def by_name(values: Any, names: list[str], argument: str) -> np.ndarray:
    """One number for each coefficient, NaN where none was given, from a mapping, a Series or a full vector."""
    if values is None:
        return np.full(len(names), np.nan)
    if not hasattr(values, "items"):
        if np.shape(values) != (len(names),):
            raise ValueError(
                f"{argument} must be a dict by name, or have one value for each of {names}; got shape "
                f"{np.shape(values)}."
            )
        values = dict(zip(names, values, strict=True))
    for name, value in values.items():
        if name not in names:
            raise ValueError(
                f"Unknown coefficient {name!r} in {argument}; the model has {names}.{suggestion(name, names)}"
            )
        if isinstance(value, str) or np.isnan(value):
            raise ValueError(f"{argument} gives {name!r} the value {value!r}, which is not a number.")
    return np.array([values.get(name, np.nan) for name in names], np.float64)


def read_fixed(fixed: Mapping[str, float] | None, structure: Structure, design: Design) -> np.ndarray:
    """The fixed coefficients, NaN where free. The shape's own name gives a constant dispersion on its own scale."""
    names, shape = coefficient_names(structure, design), structure.family.shape
    if fixed is not None and not hasattr(fixed, "items") and any(isinstance(x, str) for x in fixed):
        raise TypeError(f"fixed must be a dict from the names of coefficients to their values; got {fixed!r}.")
    given, constant = dict(fixed if fixed is not None else {}), None
    block, edge = design.blocks.get(DISPERSION), structure.family.boundary
    if block is not None and block.matrix.shape == (1, 1) and block.matrix[0, 0] == 1:
        constant = names[part_slices(design)[DISPERSION].start]
    if shape in given and shape not in names:
        if constant is None or isinstance(given[shape], str) or not given[shape] >= 0:
            raise ValueError(f"Fixing {shape} needs dispersion='~ 1' and a value of 0 or more; got {given[shape]}.")
        value = given.pop(shape)
        given[constant] = np.log(value) if value > 0 else -np.inf
    values = by_name(given, names, "fixed")
    for name, value in zip(names, values, strict=True):
        if np.isinf(value) and shape and not structure.family.has_boundary:
            raise ValueError(f"{name!r} is fixed at {value}, where family {structure.family.name!r} has no known law.")
        if np.isinf(value) and (name != constant or value != edge.log_shape):
            raise ValueError(
                f"{name!r} is fixed at {value}. Only a constant dispersion may be fixed at {edge.log_shape}, "
                f"which is {shape} = {edge.value}."
            )
        if np.isinf(value) and structure.family.limit is not None:
            raise ValueError(
                f"Family {structure.family.name!r} has no finite mu at {shape} = 0. For the geometric law "
                "use 'cmp_rate' or 'cmp_mean'."
            )
    return values


def linear_predictor(block: Block, coefficients: np.ndarray) -> np.ndarray:
    """The predictor, with a last axis for each further axis of `coefficients`."""
    offset = block.offset.reshape(-1, *[1] * (coefficients.ndim - 1))
    with np.errstate(invalid="ignore"):  # BLAS raises the flag for the intercept -inf of a shape of 0
        return block.matrix @ coefficients + offset


def unscaled_data(design: Design) -> Data:
    matrices, offsets = zip(*((block.matrix, block.offset) for block in design.blocks.values()), strict=True)
    return Data(design.y, design.weights, matrices, offsets, design.upper, design.limits, trials=design.trials)


def whitening(names: list[str], matrix: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The upper triangular T for which matrix @ T has orthonormal columns under the weights."""
    triangle, sizes = triangular_factor(matrix, shares)
    refuse_aliased(names, triangle)
    positive = triangle * np.sign(np.diag(triangle))[:, None]
    return scipy.linalg.solve_triangular(positive, np.eye(len(names))) / sizes[:, None]


@dataclass(frozen=True)
class Scaled:
    """Coefficients are transform @ theta, or `fixed` where that is not NaN.

    A fixed coefficient keeps its place, as a column of zeros, so that fixing one compiles nothing new.
    """

    structure: Structure
    design: Design
    data: Data
    transform: np.ndarray
    fixed: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return np.isnan(self.fixed)

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        return np.where(self.free, theta @ self.transform.T, self.fixed)

    def theta(self, coefficients: np.ndarray) -> np.ndarray:
        theta, free = np.zeros(coefficients.shape), self.free
        triangle, values = self.transform[np.ix_(free, free)], coefficients[..., free].T
        theta[..., free] = scipy.linalg.solve_triangular(triangle, values, check_finite=False).T
        return theta


def scale(structure: Structure, design: Design, fixed: np.ndarray) -> Scaled:
    """Rows of weight 0 are left out. Raises if the free coefficients are not identified."""
    design, free = design.with_weight(), np.isnan(fixed)
    if free.sum() > max(len(design.y), design.weights.sum()):
        raise ValueError(f"The model has more coefficients ({free.sum()}) than rows ({len(design.y)}).")
    names, shares = np.array(coefficient_names(structure, design), object), design.weights / design.weights.sum()
    transform, matrices, offsets = np.zeros((len(fixed), len(fixed))), [], []
    for part, place in part_slices(design).items():
        block, own = design.blocks[part], free[place]
        if own.any():
            transform[place, place][np.ix_(own, own)] = whitening(list(names[place][own]), block.matrix[:, own], shares)
        matrices.append(block.matrix @ transform[place, place])
        offsets.append(linear_predictor(block, np.where(own, 0.0, fixed[place])))
    data = unscaled_data(design)._replace(matrices=tuple(matrices), offsets=tuple(offsets))
    return Scaled(structure, design, data, transform, fixed)
