"""The CMP by its rate, by mu and by its mean."""

from functools import partial
from typing import Any

from comjax.arrays.either import xp
from comjax.arrays.elementary import log_ratio
from comjax.distributions.com_poisson import COMPoissonLogRate, COMPoissonMean, COMPoissonMode
from comjax.laws.series import Law
from comjax.model.families.family import Boundary, RowLaws
from comjax.model.families.series import (
    SECOND_ORDER,
    by_series,
    log_mu_at,
    log_rate_at,
    rows_by_mu,
    rows_by_rate,
    rows_of,
)
from comjax.sums.request import UU, UUU, UUV, UV, UVV, VV, Rows, U, V
from comjax.sums.terms import CMP


def _tilt_of_mean(mean: Any, shape: Any, moment: dict[Any, Any]) -> tuple[Any, ...]:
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


def _rows_by_mean(log_mean: Any, log_shape: Any, *limits: Any) -> RowLaws:
    mean = xp.exp(log_mean)
    frame, sums = Law(CMP, Rows(mean, xp.exp(log_shape)), by_mean=True).sums(*SECOND_ORDER, UUU, UUV, UVV)
    by_location, by_shape, *bends = chain = _tilt_of_mean(mean, frame.shape, sums.moments)
    if limits:  # the same tilt, at the pivot of the range
        own, sums = Law(CMP, Rows(frame.tilt, frame.shape, frame.pivot, *limits)).sums(*SECOND_ORDER)
        shift = frame.shape * log_ratio(own.pivot, frame.pivot)
        return rows_of(
            CMP, own, sums.log_total, sums.moments, (by_location, by_shape - shift, *bends[:2], bends[2] - shift)
        )
    rows = rows_of(CMP, frame, sums.log_total, sums.moments, chain)
    mean = mean + xp.zeros_like(frame.tilt)
    return rows._replace(mean=mean, mean_gradient=xp.array([mean, xp.zeros_like(mean)]))


_ADVICE = "The counts may be more dispersed than any CMP; try family='negative_binomial'."
_form = partial(by_series, shape="nu", boundary=Boundary(-1, "the geometric law", _ADVICE))

RATE = _form(
    name="cmp_rate",
    title="CMP by its rate",
    location="rate",
    distribution=lambda log, nu: COMPoissonLogRate(log, nu, validate_args=False),
    rows=partial(rows_by_rate, CMP),
    predictor_at=log_rate_at,
    drift=1,
)
MODE = _form(
    name="cmp_mode",
    title="CMP by mu = rate^(1/nu), next to its mode",
    location="mu",
    distribution=lambda log, nu: COMPoissonMode._from_log_rate(nu * log, nu),
    rows=partial(rows_by_mu, CMP),
    predictor_at=log_mu_at,
    drift=-1,
    limit=RATE,
)
MEAN = _form(
    name="cmp_mean",
    title="CMP by its exact mean",
    location="mean",
    distribution=lambda log, nu: COMPoissonMean(xp.exp(log), nu, validate_args=False),
    rows=_rows_by_mean,
    is_by_mean=True,
)
