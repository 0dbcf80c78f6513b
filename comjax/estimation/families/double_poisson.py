"""The double Poisson by mu, and by its rate for the boundary."""

from functools import partial

from comjax.distributions.double_poisson import DoublePoisson
from comjax.estimation.families.family import Boundary
from comjax.estimation.families.series import log_mu_at, log_rate_at, rows_by_mu, rows_by_rate, series_family
from comjax.estimation.families.series_sample import Report, SeriesSample, shape_of
from comjax.estimation.newton import Point
from comjax.series.terms import DOUBLE_POISSON


def _report(sample: SeriesSample, point: Point) -> Report:
    law = DoublePoisson._from_log_rate(sample.by_log_rate(point)[0], point.x[1])
    return {"mu": sample.by_mu(point), "phi": shape_of(point)}, law


_ADVICE = "The counts may be more dispersed than any double Poisson; try family='negative_binomial'."
_form = partial(
    series_family,
    shape="phi",
    sample=partial(SeriesSample, DOUBLE_POISSON, _report),
    boundary=Boundary(-1, "the widest double Poisson", _ADVICE),
)

RATE = _form(
    name="double_poisson_rate",
    title="double Poisson by its rate, mu^phi",
    location="rate",
    distribution=DoublePoisson._from_log_rate,
    rows=partial(rows_by_rate, DOUBLE_POISSON),
    predictor_at=log_rate_at,
    drift=1,
)
MU = _form(
    name="double_poisson",
    title="double Poisson, with mu close to its mean",
    location="mu",
    distribution=lambda log, phi: DoublePoisson._from_log_rate(phi * log, phi),
    rows=partial(rows_by_mu, DOUBLE_POISSON),
    predictor_at=log_mu_at,
    drift=-1,
    limit=RATE,
)
