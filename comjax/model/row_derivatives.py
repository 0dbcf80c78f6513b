"""Each row's log mass and mean with their derivatives in its linear predictors, and from them the log-likelihood's.

The family gives those of its own law, and the chain rule here adds truncation and gates. Every solver uses these
formulas, and a test holds them to JAX's derivatives of the distributions.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from comjax.arrays.either import Array, on_host, special, total, xp
from comjax.arrays.elementary import epsilon, log_one_minus_exp
from comjax.model.families.family import Derivatives, RowLaws
from comjax.model.ranges import Ranges
from comjax.model.structure import Data, Structure
from comjax.optimisers.newton import Point


def family_rows(structure: Structure, predictors: Sequence[Any]) -> RowLaws:
    """A predictor of one row stands for all. A shape of one row is summed as a shared one, and with a location of one
    row too there is a single sum."""
    if structure.family.shape is None:
        return structure.family.rows(predictors[0], None, *structure.trials(predictors))
    location = predictors[0] + xp.zeros_like(predictors[1])
    return structure.family.rows(location, predictors[1], *structure.trials(predictors))


def given_positive(count: Derivatives, zero: Derivatives) -> Derivatives:
    odds = 1 / xp.expm1(-zero.value)
    pull = odds * zero.gradient
    hessian = count.hessian + odds * zero.hessian + pull[:, None] * (zero.gradient + pull)
    return Derivatives(count.value - log_one_minus_exp(zero.value), count.gradient + pull, hessian)


def _softplus(x: Any) -> Any:
    return xp.maximum(x, 0) + xp.log1p(xp.exp(-xp.abs(x)))


def _gated(base: Derivatives, logit: Any, has_zero: Any, is_gate_alone: Any) -> Derivatives:
    """The log of (gate if the count may be 0) + (1 - gate) * base. Under a hurdle a 0 has only the first part."""
    lead = xp.where(has_zero, xp.where(is_gate_alone, np.inf, logit - base.value), -np.inf)
    from_gate, from_base = special.expit(lead), special.expit(-lead)
    gate, rest = special.expit(logit), special.expit(-logit)
    value = xp.where(lead > 0, -_softplus(-logit), base.value - _softplus(logit)) + _softplus(-xp.abs(lead))
    both, size = from_gate * from_base, range(len(base.gradient))
    across = [-both * slope for slope in base.gradient]
    hessian = [
        [*(from_base * base.hessian[i, j] - across[i] * base.gradient[j] for j in size), across[i]] for i in size
    ]
    gradient = xp.array([*(from_base * base.gradient), from_gate * rest - from_base * gate])
    return Derivatives(value, gradient, xp.array([*hessian, [*across, both - gate * rest]]))


def _given(event: Derivatives, condition: Derivatives) -> Derivatives:
    """It has no value where the two logs are so large that their difference would keep few digits."""
    value, *others = (a - b for a, b in zip(event, condition, strict=True))
    return Derivatives(xp.where(condition.value < -(epsilon(value) ** -0.5), np.nan, value), *others)


def _is_unlimited(high: Any) -> bool:
    return on_host(high) and bool(np.all(high == np.inf))


def _of_ranges(structure: Structure, predictors: Sequence[Any], y: Any, upper: Any) -> Derivatives:
    """The chance of each row's range, over the chance of lying within its limits."""
    family, zero = structure.family, xp.zeros_like(y)
    if structure.has_limits and structure.gate is None and family.rows_within and not _is_unlimited(predictors[-1]):
        laws = family.rows_within(predictors[0] + zero, predictors[1], *predictors[-2:])
        return laws.at(y) if upper is y else laws.within(y, xp.minimum(upper, predictors[-1]))
    chance = Ranges(family, predictors[0] + zero, predictors[1] if family.shape else None, structure.trials(predictors))
    positive = chance(zero + 1, zero + np.inf) if structure.excludes_zero else None

    def between(first: Any, last: Any) -> Derivatives:
        if positive is None:
            base = chance(first + zero, last + zero)
        else:
            base = _given(chance(xp.maximum(first, zero + 1), xp.maximum(last, zero + 1)), positive)
        if structure.gate is None:
            return base
        return _gated(base, predictors[len(structure.parts) - 1], first == zero, (last == 0) & structure.excludes_zero)

    if not structure.has_limits:
        return between(y, upper)
    return _given(between(y, xp.minimum(upper, predictors[-1])), between(*predictors[-2:]))


def row_derivatives(structure: Structure, predictors: Sequence[Any], y: Any, upper: Any = None) -> Derivatives:
    """`upper` is the most that each count may be, if some are censored."""
    if upper is not None or structure.has_limits:
        return _of_ranges(structure, predictors, y, y if upper is None else upper)
    at, logit = family_rows(structure, predictors).at, predictors[len(structure.parts) - 1]
    rows = given_positive(at(y), at(xp.zeros_like(y))) if structure.excludes_zero else at(y)
    return rows if structure.gate is None else _gated(rows, logit, y == 0, structure.gate == "hurdle")


def row_means(structure: Structure, predictors: Sequence[Any]) -> tuple[Any, Any]:
    """Each row's mean count, and its gradient with the predictors on the first axis. The rows have no limits."""
    zeros = xp.zeros_like(sum(predictors))
    laws = family_rows(structure, [predictors[0] + zeros, *predictors[1:]])
    mean, gradient = laws.mean, laws.mean_gradient
    if structure.excludes_zero:
        zero = laws.at(zeros)
        positive = -xp.expm1(zero.value)
        for trials in structure.trials(predictors):
            positive = xp.where(trials == 0, 1.0, positive)
        mean, gradient = mean / positive, (gradient + mean / positive * xp.exp(zero.value) * zero.gradient) / positive
        mean = reduce(xp.minimum, structure.trials(predictors), mean)  # the quotient can round past a single trial
    if structure.gate is None:
        return mean, gradient
    gate, rest = (special.expit(sign * predictors[len(structure.parts) - 1]) for sign in (1, -1))
    return rest * mean, xp.array([*(rest * gradient), -gate * rest * mean])


def total_along(weights: Array, matrix: Array) -> Array:
    """weights @ matrix, where a matrix of one row stands for all rows."""
    return total(weights)[..., None] * matrix[0] if matrix.shape[0] == 1 else weights @ matrix


def cross_product(left: Array, weights: Array, right: Array) -> Array:
    """left' diag(weights) right, for the same matrices. The weights may have the axis of a batch."""
    if left.shape[0] == 1:
        return left.T * total_along(weights, right)[..., None, :]
    if right.shape[0] == 1:
        return cross_product(right, weights, left).mT
    if on_host(weights) and weights.ndim == 2 and len(weights) > right.shape[1]:  # one product for the whole batch
        pairs = (left[:, :, None] * right[:, None]).reshape(len(left), -1)
        return (weights @ pairs).reshape(len(weights), left.shape[1], right.shape[1])
    return (left.T * weights[..., None, :]) @ right


def chain_to_coefficients(data: Data, slope: Array, curve: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian in the coefficients, from each row's in its predictors."""
    parts = range(len(data.matrices))
    gradient = xp.concatenate([total_along(slope[i], data.matrices[i]) for i in parts], -1)
    upper = {(i, j): cross_product(data.matrices[i], curve[i, j], data.matrices[j]) for i in parts for j in parts[i:]}
    rows = [xp.concatenate([upper[i, j] if i <= j else upper[j, i].mT for j in parts], -1) for i in parts]
    return gradient, xp.concatenate(rows, -2)


def _with_offset_of_rate(rows: Derivatives, offset: Array) -> Derivatives:
    """The location holds an `offset` that is divided by the shape, and so moves against the log shape."""
    slope, curve, parts = rows.gradient, rows.hessian, range(len(rows.gradient))
    row = [curve[1, j] - offset * curve[0, j] for j in parts]
    row[1] = row[1] + offset * (slope[0] - row[0])
    hessian = [[row[j] if i == 1 else row[i] if j == 1 else curve[i, j] for j in parts] for i in parts]
    return Derivatives(
        rows.value, xp.array([slope[i] - offset * slope[0] * (i == 1) for i in parts]), xp.array(hessian)
    )


def loss_at(structure: Structure, data: Data, coefficients: Array) -> Point:
    """Minus the log-likelihood, with its gradient and Hessian."""
    location, *others = data.predictors(coefficients)
    if data.rate_offset is None:
        rows = row_derivatives(structure, [location, *others], data.y, data.upper)
    else:
        location = location + (offset := data.rate_offset * xp.exp(-others[0]))
        rows = _with_offset_of_rate(row_derivatives(structure, [location, *others], data.y, data.upper), offset)
    value, slope, curve = (-data.weights * x for x in rows)
    size = total(xp.abs(value) + xp.abs(slope[0]) * (1 + xp.abs(location)))
    return Point(coefficients, total(value), *chain_to_coefficients(data, slope, curve), 16 * epsilon(size) * size)
