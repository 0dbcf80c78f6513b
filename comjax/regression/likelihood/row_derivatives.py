"""Each row's log mass with its gradient and Hessian in the linear predictors, by formula and in NumPy.

The laws are exponential families in (tilt, shape), so the derivatives there are cumulants of the statistics u
and v. The chain rule does the rest.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from comjax.estimation.families import Family
from comjax.regression.likelihood.structure import Structure
from comjax.series.elementary import log_one_minus_exp, log_poisson_kernel
from comjax.series.frame import Frame, log_term, statistics
from comjax.series.methods.apply import sum_rows
from comjax.series.methods.direct import sum_directly
from comjax.series.request import UU, UUU, UUV, UV, UVV, VV, Request, Rows, U, V


class Derivatives(NamedTuple):
    """The predictors are on the leading axes, and the rows on the last."""

    value: Any
    gradient: Any
    hessian: Any


def _outer(gradient: np.ndarray) -> np.ndarray:
    return gradient[:, None] * gradient


def _poisson(log_mean: np.ndarray, count: Any) -> Derivatives:
    mean: Any = np.exp(log_mean)
    return Derivatives(log_poisson_kernel(count, mean, 1.0), (count - mean)[None], -mean[None, None])


def _tilt_of_mean(mean: np.ndarray, shape: np.ndarray, moment: dict[Any, Any]) -> tuple[Any, ...]:
    """Implicitly, from d mean = Cov(u, score) and its derivative, where the score is u d tilt - v d shape."""
    u, v = moment[U], moment[V]
    variance, covariance = moment[UU] - u * u, moment[UV] - u * v
    uuu = moment[UUU] - u * (3 * variance + u * u)
    uuv = shape * (moment[UUV] - v * moment[UU] - 2 * u * covariance)
    uvv = shape * shape * (moment[UVV] - u * moment[VV] - 2 * v * covariance)
    by_location, by_shape = mean / variance, shape * covariance / variance
    lean = (uuv - uuu * by_shape) / variance
    return (
        by_location,
        by_shape,
        by_location * (1 - uuu * by_location / variance),
        by_location * lean,
        by_shape * (1 + lean) + (by_shape * uuv - uvv) / variance,
    )


def _law(family: Family, location: np.ndarray, log_shape: np.ndarray) -> Callable[[Any], Derivatives]:
    """A function from counts to their derivatives in the location's predictor and the log shape."""
    shape, by_mean = np.exp(log_shape) + np.zeros_like(location), family.location == "mean"
    given: Any = np.exp(location) if by_mean else location * shape if family.location == "mu" else location
    request = Request(family.series, (U, V, UU, UV, VV, *[UUU, UUV, UVV] * by_mean), by_mean)
    sums = sum_rows(request, Rows(given, shape), partial(sum_directly, family.series))[0]
    frame, moment = Frame(sums.anchor, sums.tilt, shape), sums.moments

    # The tilt's two slopes, then its three second derivatives.
    if by_mean:
        by_location, by_shape, *bends = _tilt_of_mean(given, shape, moment)
    elif family.location == "mu":
        by_location, by_shape, *bends = shape, frame.tilt, 0.0, shape, frame.tilt
    else:
        by_shape = -shape * np.log(frame.pivot)
        by_location, *bends = 1.0, 0.0, 0.0, by_shape
    variance, covariance = moment[UU] - moment[U] ** 2, shape * (moment[UV] - moment[U] * moment[V])
    cross = variance * by_shape - covariance
    spread = by_shape * (cross - covariance) + shape * shape * (moment[VV] - moment[V] ** 2)

    def at(count: Any) -> Derivatives:
        there = statistics(family.series, frame.anchor, count, count - frame.anchor)
        u, v = there.u - moment[U], shape * (there.v - moment[V])
        mixed = u * bends[1] - by_location * cross
        hessian = [[u * bends[0] - by_location * (by_location * variance), mixed], [mixed, u * bends[2] - v - spread]]
        value = log_term(family.series, frame, there) - sums.log_total
        return Derivatives(value, np.array([u * by_location, u * by_shape - v]), np.array(hessian))

    return at


def _given_positive(count: Derivatives, zero: Derivatives) -> Derivatives:
    odds = 1 / np.expm1(-zero.value)
    pull = odds * zero.gradient
    hessian = count.hessian + odds * zero.hessian + pull[:, None] * (zero.gradient + pull)
    return Derivatives(count.value - log_one_minus_exp(zero.value), count.gradient + pull, hessian)


def _gated(base: Derivatives, logit: np.ndarray, is_zero: np.ndarray, hurdle: bool) -> Derivatives:
    """The log of (gate if the count is 0) + (1 - gate) * base. Under a hurdle a 0 has only the first part."""
    lead = np.where(is_zero, np.inf if hurdle else logit - base.value, -np.inf)
    from_gate, from_base = expit(lead), expit(-lead)
    gate, rest = expit(logit), expit(-logit)
    value = np.where(lead > 0, log_expit(logit), log_expit(-logit) + base.value) - log_expit(np.abs(lead))
    hessian = from_gate * from_base * _outer(np.vstack([-base.gradient, np.ones_like(lead)]))
    hessian[:-1, :-1] += from_base * base.hessian
    hessian[-1, -1] -= gate * rest
    return Derivatives(value, np.vstack([from_base * base.gradient, from_gate * rest - from_base * gate]), hessian)


def closed_form_derivatives(structure: Structure, predictors: Sequence[Any], y: Any) -> Derivatives:
    """What `row_derivatives` gives, with nothing to compile."""
    location = predictors[0] + np.zeros(len(y))
    if structure.family.shape is None:
        at: Callable[[Any], Derivatives] = partial(_poisson, location)
    else:
        at = _law(structure.family, location, predictors[1])
    rows = at(y)
    if structure.truncated or structure.gate == "hurdle":
        rows = _given_positive(rows, at(np.zeros(len(y))))
    return rows if structure.gate is None else _gated(rows, predictors[-1], y == 0, structure.gate == "hurdle")
