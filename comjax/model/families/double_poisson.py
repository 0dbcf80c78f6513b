"""The double Poisson by mu, and by its rate for the boundary."""

from functools import partial

from comjax.distributions.double_poisson import DoublePoisson
from comjax.model.families.family import Boundary
from comjax.model.families.series import by_series, log_mu_at, log_rate_at, rows_by_mu, rows_by_rate
from comjax.sums.terms import DOUBLE_POISSON

_ADVICE = "The counts may be more dispersed than any double Poisson; try family='negative_binomial'."
_form = partial(by_series, shape="phi", boundary=Boundary(-1, "the widest double Poisson", _ADVICE))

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
