"""Each row's log mass and mean with their derivatives in its linear predictors, and from them the log-likelihood's.

The family gives those of its own law, and the chain rule here adds truncation and gates. Both solvers use these
formulas, and a test holds them to JAX's derivatives of the distributions.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from comjax.estimation.families.family import Derivatives, RowLaws
from comjax.estimation.newton import Point
from comjax.regression.likelihood.structure import Data, Structure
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


def _gated(base: Derivatives, logit: Any, is_zero: Any, hurdle: bool) -> Derivatives:
    """The log of (gate if the count is 0) + (1 - gate) * base. Under a hurdle a 0 has only the first part."""
    lead = xp.where(is_zero, np.inf if hurdle else logit - base.value, -np.inf)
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


def row_derivatives(
    structure: Structure, predictors: Sequence[Any], y: Any, laws: RowLaws | None = None
) -> Derivatives:
    """`laws` are the `family_rows` of these predictors, if they are at hand."""
    at = (laws or family_rows(structure, predictors, y)).at
    rows = given_positive(at(y), at(xp.zeros_like(y))) if structure.excludes_zero else at(y)
    return rows if structure.gate is None else _gated(rows, predictors[-1], y == 0, structure.gate == "hurdle")


def row_means(structure: Structure, predictors: Sequence[Any]) -> tuple[Any, Any]:
    """Each row's mean count, and its gradient with the predictors on the first axis."""
    zeros = xp.zeros_like(sum(predictors))
    at, mean, gradient = family_rows(structure, predictors, zeros)
    if structure.excludes_zero:
        zero = at(zeros)
        positive = -xp.expm1(zero.value)
        mean, gradient = mean / positive, (gradient + mean / positive * xp.exp(zero.value) * zero.gradient) / positive
    if structure.gate is None:
        return mean, gradient
    gate, rest = special.expit(predictors[-1]), special.expit(-predictors[-1])
    return rest * mean, xp.array([*(rest * gradient), -gate * rest * mean])


def cross_product(left: Array, weights: Array, right: Array) -> Array:
    """left' diag(weights) right, where a matrix of one row stands for all rows."""
    if len(left) == 1:
        return left.T * (weights.sum() * right if len(right) == 1 else weights @ right)
    return cross_product(right, weights, left).T if len(right) == 1 else (left * weights[:, None]).T @ right


def chain_to_coefficients(data: Data, slope: Array, curve: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian in the coefficients, from each row's in its predictors."""
    one, parts = np.ones((1, 1), data.y.dtype), range(len(data.matrices))
    gradient = xp.concatenate([cross_product(one, slope[i], data.matrices[i])[0] for i in parts])
    upper = {(i, j): cross_product(data.matrices[i], curve[i, j], data.matrices[j]) for i in parts for j in parts[i:]}
    return gradient, xp.block([[upper[i, j] if i <= j else upper[j, i].T for j in parts] for i in parts])


def loss_at(structure: Structure, data: Data, coefficients: Array, laws: RowLaws | None = None) -> Point:
    """Minus the log-likelihood, with its gradient and Hessian."""
    predictors = data.predictors(coefficients)
    value, slope, curve = (-data.weights * x for x in row_derivatives(structure, predictors, data.y, laws))
    size = xp.sum(xp.abs(value) + xp.abs(slope[0]) * (1 + xp.abs(predictors[0])))
    return Point(coefficients, value.sum(), *chain_to_coefficients(data, slope, curve), 16 * epsilon(size) * size)
