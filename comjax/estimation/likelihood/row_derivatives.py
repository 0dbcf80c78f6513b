"""Each row's log mass and mean with their derivatives in its linear predictors, and from them the log-likelihood's.

The family gives those of its own law, and the chain rule here adds truncation and gates. Every solver uses these
formulas, and a test holds them to JAX's derivatives of the distributions.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from comjax.estimation.families.family import Derivatives, RowLaws
from comjax.estimation.likelihood.ranges import range_derivatives
from comjax.estimation.likelihood.structure import Data, Structure
from comjax.estimation.newton import Point
from comjax.series.arrays import Array, special, xp
from comjax.series.elementary import epsilon, log_one_minus_exp


def family_rows(structure: Structure, predictors: Sequence[Any], like: Any) -> RowLaws:
    """A predictor of one row stands for all, and a shape of one row is summed as a shared one."""
    has_shape = structure.family.shape is not None
    return structure.family.rows(predictors[0] + xp.zeros_like(like), predictors[1] if has_shape else None)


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
    return Derivatives(*(a - b for a, b in zip(event, condition, strict=True)))


def _of_ranges(structure: Structure, predictors: Sequence[Any], y: Any, upper: Any) -> Derivatives:
    """The chance of each row's range, over the chance of lying within its limits."""
    family, zero = structure.family, xp.zeros_like(y)
    chance = partial(range_derivatives, family, predictors[0] + zero, predictors[1] if family.shape else None)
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
    at = family_rows(structure, predictors, y).at
    rows = given_positive(at(y), at(xp.zeros_like(y))) if structure.excludes_zero else at(y)
    return rows if structure.gate is None else _gated(rows, predictors[-1], y == 0, structure.gate == "hurdle")


def row_means(structure: Structure, predictors: Sequence[Any]) -> tuple[Any, Any]:
    """Each row's mean count, and its gradient with the predictors on the first axis. The rows have no limits."""
    zeros = xp.zeros_like(sum(predictors))
    at, mean, gradient, _ = family_rows(structure, predictors, zeros)
    if structure.excludes_zero:
        zero = at(zeros)
        positive = -xp.expm1(zero.value)
        mean, gradient = mean / positive, (gradient + mean / positive * xp.exp(zero.value) * zero.gradient) / positive
    if structure.gate is None:
        return mean, gradient
    gate, rest = special.expit(predictors[-1]), special.expit(-predictors[-1])
    return rest * mean, xp.array([*(rest * gradient), -gate * rest * mean])


def total_along(weights: Array, matrix: Array) -> Array:
    """weights @ matrix, where a matrix of one row stands for all rows."""
    return weights.sum(-1, keepdims=True) * matrix[0] if len(matrix) == 1 else weights @ matrix


def cross_product(left: Array, weights: Array, right: Array) -> Array:
    """left' diag(weights) right, for the same matrices. The weights may have the axis of a batch."""
    if len(left) == 1:
        return left.T * total_along(weights, right)[..., None, :]
    return cross_product(right, weights, left).mT if len(right) == 1 else (left.T * weights[..., None, :]) @ right


def chain_to_coefficients(data: Data, slope: Array, curve: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian in the coefficients, from each row's in its predictors."""
    parts = range(len(data.matrices))
    gradient = xp.concatenate([total_along(slope[i], data.matrices[i]) for i in parts], -1)
    upper = {(i, j): cross_product(data.matrices[i], curve[i, j], data.matrices[j]) for i in parts for j in parts[i:]}
    rows = [xp.concatenate([upper[i, j] if i <= j else upper[j, i].mT for j in parts], -1) for i in parts]
    return gradient, xp.concatenate(rows, -2)


def loss_of_rows(data: Data, coefficients: Array, location: Array, rows: Derivatives) -> Point:
    """Minus the log-likelihood, with its gradient and Hessian. `location` is the first predictor."""
    value, slope, curve = (-data.weights * x for x in rows)
    size = (xp.abs(value) + xp.abs(slope[0]) * (1 + xp.abs(location))).sum(-1)
    return Point(coefficients, value.sum(-1), *chain_to_coefficients(data, slope, curve), 16 * epsilon(size) * size)


def loss_at(structure: Structure, data: Data, coefficients: Array) -> Point:
    predictors = data.predictors(coefficients)
    return loss_of_rows(data, coefficients, predictors[0], row_derivatives(structure, predictors, data.y, data.upper))
