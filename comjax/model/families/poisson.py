"""The Poisson, which has no shape."""

from typing import Any

import numpy as np

from comjax.arrays.either import xp
from comjax.distributions.poisson import Poisson
from comjax.model.families.family import Derivatives, Family, RowLaws
from comjax.model.families.series import rows_by_rate
from comjax.sums.stirling import log_poisson_kernel
from comjax.sums.terms import CMP


def _rows(log_mean: Any, _: Any) -> RowLaws:
    mean = xp.exp(log_mean)

    def at(count: Any) -> Derivatives:
        return Derivatives(log_poisson_kernel(count, mean, 1.0), (count - mean)[None], -mean[None, None])

    def within(low: Any, high: Any) -> Derivatives:
        value, gradient, hessian = rows_by_rate(CMP, log_mean, np.zeros(1, mean.dtype)).within(low, high)
        return Derivatives(value, gradient[:1], hessian[:1, :1])

    return RowLaws(at, mean, mean[None], within)


POISSON = Family(
    name="poisson",
    title="Poisson",
    location="mean",
    shape=None,
    distribution=lambda log, _: Poisson(xp.exp(log), validate_args=False),
    rows=_rows,
    is_by_mean=True,
)
