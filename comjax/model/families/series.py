"""What the families with a series share.

They are exponential families in (tilt, shape), so the derivatives there are cumulants of the statistics u and v. Each
form of the location adds its own chain rule.
"""

from collections.abc import Callable
from typing import Any

from comjax.arrays.either import xp
from comjax.arrays.elementary import log_ratio, logarithm
from comjax.laws.series import Law
from comjax.model.families.family import Derivatives, Family, RowLaws
from comjax.model.families.links import weighted_mean
from comjax.sums.frame import Frame, log_term, statistics
from comjax.sums.request import UU, UV, VV, Power, Rows, U, V
from comjax.sums.terms import Terms

SECOND_ORDER = (U, V, UU, UV, VV)
SHARP = 10.0  # a shape this many times the count leaves all but exp(-10) of the mass on two values


def rows_of(kind: Terms, frame: Frame, log_total: Any, moment: dict[Power, Any], chain: tuple[Any, ...]) -> RowLaws:
    """`chain` holds the tilt's slopes in the location's predictor and the log shape, then its second derivatives."""
    shape, (by_location, by_shape, *bends) = frame.shape, chain
    variance, covariance = moment[UU] - moment[U] ** 2, shape * (moment[UV] - moment[U] * moment[V])
    cross = variance * by_shape - covariance
    spread = by_shape * (cross - covariance) + shape * shape * (moment[VV] - moment[V] ** 2)

    def derivatives(value: Any, u: Any, v: Any) -> Derivatives:
        u, v = u - moment[U], shape * (v - moment[V])
        mixed = u * bends[1] - by_location * cross
        hessian = [[u * bends[0] - by_location * (by_location * variance), mixed], [mixed, u * bends[2] - v - spread]]
        return Derivatives(value - log_total, xp.array([u * by_location, u * by_shape - v]), xp.array(hessian))

    def at(count: Any) -> Derivatives:
        there = statistics(kind, frame.anchor, count, count - frame.anchor)
        return derivatives(log_term(kind, frame, there), there.u, there.v)

    def within(low: Any, high: Any) -> Derivatives:
        """The means of a count's derivatives over the range, and in the Hessian the covariance of its score."""
        own, sums = Law(kind, Rows(frame.tilt, shape, frame.pivot, low, high)).sums(*SECOND_ORDER)
        there, given = statistics(kind, frame.anchor, own.anchor, own.anchor - frame.anchor), sums.moments
        shift = log_ratio(own.pivot, frame.pivot)  # the range's v, plus this times its u, is the whole law's v
        value = log_term(kind, frame, there) + sums.log_total
        mean = derivatives(value, there.u + given[U], there.v + given[V] + shift * given[U])
        uu, uv = given[UU] - given[U] ** 2, shape * (given[UV] - given[U] * given[V])
        slope = by_shape - shape * shift
        mixed, vv = by_location * (slope * uu - uv), shape * shape * (given[VV] - given[V] ** 2)
        covariance = [[by_location * (by_location * uu), mixed], [mixed, slope * (slope * uu - 2 * uv) + vv]]
        return mean._replace(hessian=mean.hessian + xp.array(covariance))

    return RowLaws(at, frame.anchor + moment[U], xp.array([variance * by_location, cross]), within)


def rows_by_rate(kind: Terms, log_rate: Any, log_shape: Any, *limits: Any) -> RowLaws:
    frame, sums = Law(kind, Rows(log_rate, xp.exp(log_shape), None, *limits)).sums(*SECOND_ORDER)
    by_shape = -frame.shape * logarithm(frame.pivot)
    return rows_of(kind, frame, sums.log_total, sums.moments, (1.0, by_shape, 0.0, 0.0, by_shape))


def rows_by_mu(kind: Terms, log_mu: Any, log_shape: Any, *limits: Any) -> RowLaws:
    shape = xp.exp(log_shape)
    frame, sums = Law(kind, Rows(log_mu * shape, shape, None, *limits)).sums(*SECOND_ORDER)
    return rows_of(kind, frame, sums.log_total, sums.moments, (shape, frame.tilt, 0.0, shape, frame.tilt))


def rate_lag(mean: Any, nu: Any) -> Any:
    """The lag in rate = mean * (mean + lag)^(nu - 1), which is exact at nu = 0 and 1 whatever the lag.

    This one is smooth, and makes it right to second order in 1 / mean and to first order in the mean.
    """
    return 0.5 + 0.5 / (1 + 12 * mean * (nu / (4 + nu)))


def log_rate_at(mean: Any, shape: Any) -> Any:
    return xp.log(mean) + (shape - 1) * xp.log(mean + rate_lag(mean, shape))


def log_mu_at(mean: Any, shape: Any) -> Any:
    return log_rate_at(mean, shape) / shape


def _shape_at(mean: Any, y: Any, shares: Any) -> Any:
    level, variance = weighted_mean(mean, shares), weighted_mean((y - mean) ** 2, shares)
    # Near shape 0 with small counts, an error in the log rate is a large one in mu, so the start stays clear of it.
    return xp.maximum(level / (variance + 0.1 * xp.minimum(level, 1.0)), xp.minimum(0.3, 3 / level))


def by_series(rows: Callable[..., RowLaws], **fields: Any) -> Family:
    """`rows` takes the two predictors, and perhaps two limits."""
    return Family(
        rows=rows,
        rows_within=rows,
        shape_at=_shape_at,
        reading="Above 1 is narrower than a Poisson, and below 1 wider.",
        collapse="given the covariates, the counts of some rows take one value or two adjacent ones. "
        "Use a simpler model, a Bernoulli model or priors (GLM.sample).",
        collapsed_at=lambda y: SHARP * xp.maximum(y, 1),
        **fields,
    )
