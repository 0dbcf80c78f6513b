"""The negative binomial with variance mean + mean^2 / theta, and with variance mean * (1 + 1 / theta).

The second is the first with theta * mean in place of theta. Both are the Poisson on their boundary, at infinity.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from comjax.distributions.base import CountDistribution
from comjax.distributions.laws.negative_binomial import (
    NegativeBinomialLaw,
    finite_theta,
    log_mass_at,
    slope_in_log_theta,
)
from comjax.distributions.negative_binomial import NegativeBinomial
from comjax.estimation.families.family import Boundary, Derivatives, Family, RowLaws, weighted_mean
from comjax.estimation.newton import Point
from comjax.series.arrays import xp
from comjax.series.elementary import epsilon
from comjax.series.stirling import gamma_remainder


def _derivatives(mean: Any, theta: Any, count: Any) -> Derivatives:
    """In the log mean and log theta. The digamma functions come less their logs, which cancel near the Poisson."""
    total, share, gap = count + theta, theta / (mean + theta), (count - mean) / (mean + theta)
    trigammas = theta * theta * (gamma_remainder(total, 2) - gamma_remainder(theta, 2))
    trigammas = trigammas - count / total * (1 + theta / total) / 2
    by_theta = slope_in_log_theta(count, mean, theta)
    cross, curve = mean * share * gap, -mean * share * (total / (mean + theta))
    hessian = [[curve, cross], [cross, by_theta + (theta * gap) ** 2 / total + trigammas]]
    return Derivatives(log_mass_at(count, mean, theta), xp.array([theta * gap, by_theta]), xp.array(hessian))


def _derivatives_within(mean: Any, theta: Any, low: Any, high: Any) -> Derivatives:
    def scores(count: Any, _: Any, __: Any, mean: Any, theta: Any) -> list[Any]:
        _, (a, b), ((aa, ab), (_, bb)) = _derivatives(mean, theta, count)
        return [a, b, aa + a * a, ab + a * b, bb + b * b]

    value, a, b, aa, ab, bb = NegativeBinomialLaw(mean, theta).sums(low, high, scores, 5)
    return Derivatives(value, xp.array([a, b]), xp.array([[aa - a * a, ab - a * b], [ab - a * b, bb - b * b]]))


def _rows(power: int, log_mean: Any, log_theta: Any) -> RowLaws:
    """The law's own theta is the family's times the mean to this `power`."""
    mean = xp.exp(log_mean)
    theta = finite_theta(xp.exp(log_theta + log_mean if power else log_theta))

    def chained(derivatives: Callable[..., Derivatives], *counts: Any) -> Derivatives:
        rows = derivatives(mean, theta, *counts)
        if not power:
            return rows
        (by_mean, by_theta), ((curve, cross), (_, bend)) = rows.gradient, rows.hessian
        hessian = [[curve + 2 * cross + bend, cross + bend], [cross + bend, bend]]
        return Derivatives(rows.value, xp.array([by_mean + by_theta, by_theta]), xp.array(hessian))

    at, within = partial(chained, _derivatives), partial(chained, _derivatives_within)
    return RowLaws(at, mean, xp.array([mean, xp.zeros_like(mean)]), within)


def _distribution(power: int, log_mean: Any, theta: Any) -> CountDistribution:
    mean = xp.exp(log_mean)
    return NegativeBinomial(mean, theta * mean if power else theta, validate_args=False)


def _theta_at(power: int, mean: Any, y: Any, shares: Any) -> Any:
    level = weighted_mean(mean, shares)
    excess = xp.maximum(weighted_mean((y - mean) ** 2, shares) - level, 0.1 * level)
    return xp.maximum(weighted_mean(mean ** (2 - power), shares) / excess, 0.05 / level**power)


class _Sample:
    """x is the log of the mean over the sample's, and the sample's mean over theta, which is 0 for a Poisson."""

    def __init__(self, power: int, y: Array, shares: Array) -> None:
        self._power, self._y, self._shares = power, y, shares
        self._mean = xp.sum(shares * y)
        self._variance = xp.sum(shares * (y - self._mean) ** 2)

    def _parameters(self, x: Array) -> tuple[Array, Array]:
        safe = xp.where(x[1] == 0, 1.0, x[1])
        return self._mean * xp.exp(x[0]), xp.where(x[1] == 0, np.inf, self._mean / safe)

    def from_free(self, free: Array) -> Array:
        excess = xp.maximum(self._variance / self._mean - 1, 0.1)
        root = xp.sqrt(excess) + free[1] * 0.7 * (1 + excess) / xp.sqrt(excess + 0.5)
        return xp.stack([free[0] * xp.minimum(xp.sqrt((1 + excess) / self._mean), 2), root * root])

    def loss(self, x: Array) -> Array:
        mean, theta = self._parameters(x)
        return -xp.sum(self._shares * log_mass_at(self._y, mean, finite_theta(theta)))

    def evaluate(self, x: Array) -> Point:
        # Derivatives in log theta vanish at the Poisson, so near it they are taken just inside and carried on.
        inside = xp.maximum(x[1], xp.minimum(self._mean, 1) * epsilon(x) ** (1 / 3))
        _, slopes, curves = _derivatives(self._mean * xp.exp(x[0]), self._mean / inside, self._y)
        (by_mean, by_theta), ((curve, cross), (_, bend)) = (xp.sum(self._shares * d, -1) for d in (slopes, curves))
        hessian = xp.array([[-curve, cross / inside], [cross / inside, -(bend + by_theta) / inside**2]])
        gradient = xp.stack([-by_mean, by_theta / inside]) + hessian[1] * (x[1] - inside)
        value = self.loss(x)
        return Point(x, value, gradient, hessian, 64 * epsilon(x) * (1 + xp.abs(value)))

    def report(self, point: Point) -> tuple[dict[str, tuple[Array, Array]], CountDistribution]:
        mean, size = self._parameters(point.x)
        theta = size / mean**self._power
        slopes = xp.stack([mean, 0 * mean]), xp.stack([-self._power * theta, -theta / point.x[1]])
        law = NegativeBinomial(mean, size, validate_args=False)
        return {"mean": (mean, slopes[0]), "theta": (theta, slopes[1])}, law


def _form(name: str, variance: str, power: int) -> Family:
    return Family(
        name=name,
        title=f"negative binomial with variance {variance}",
        location="mean",
        shape="theta",
        distribution=partial(_distribution, power),
        rows=partial(_rows, power),
        sample=partial(_Sample, power),
        shape_at=partial(_theta_at, power),
        is_by_mean=True,
        boundary=Boundary(
            1, "the Poisson", "The counts are no wider than that; for narrower ones try family='cmp_mean'."
        ),
        poisson_shape=np.inf,
        reading="A larger theta is narrower, and infinity is the Poisson.",
        collapse="the positive counts are as skewed as a logarithmic series, or more. "
        "Use another family, or priors (GLM.sample).",
    )


QUADRATIC = _form("negative_binomial", "mean + mean^2 / theta", 0)
LINEAR = _form("negative_binomial_1", "mean * (1 + 1 / theta)", 1)
