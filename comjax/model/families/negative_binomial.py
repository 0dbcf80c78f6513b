"""The negative binomial with variance mean + mean^2 / theta, and with variance mean * (1 + 1 / theta).

The second is the first with theta * mean in place of theta. Both are the Poisson on their boundary, at infinity.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import betainc

from comjax.arrays.either import on_host, xp
from comjax.distributions.base import CountDistribution
from comjax.distributions.negative_binomial import NegativeBinomial
from comjax.laws.negative_binomial import NegativeBinomialLaw, finite_theta, log_mass_at, slope_in_log_theta
from comjax.model.families.family import Boundary, Derivatives, Family, RowLaws
from comjax.model.families.links import weighted_mean
from comjax.sums.stirling import gamma_remainder

_STEP = 0.01  # in log theta


def slopes_at(mean: Any, theta: Any, count: Any) -> tuple[Any, Any]:
    """The gradient and the Hessian of the log mass, in the log mean and log theta. The digamma functions come less
    their logs, which cancel near the Poisson."""
    total, share, gap = count + theta, theta / (mean + theta), (count - mean) / (mean + theta)
    trigammas = theta * theta * (gamma_remainder(total, 2) - gamma_remainder(theta, 2))
    trigammas = trigammas - count / total * (1 + theta / total) / 2
    by_theta = slope_in_log_theta(count, mean, theta)
    cross, curve = mean * share * gap, -mean * share * (total / (mean + theta))
    hessian = [[curve, cross], [cross, by_theta + (theta * gap) ** 2 / total + trigammas]]
    return xp.array([theta * gap, by_theta]), xp.array(hessian)


def _derivatives(mean: Any, theta: Any, count: Any) -> Derivatives:
    return Derivatives(log_mass_at(count, mean, theta), *slopes_at(mean, theta, count))


def _by_sums(mean: Any, theta: Any, low: Any, high: Any) -> Derivatives:
    def scores(count: Any, _: Any, __: Any, mean: Any, theta: Any) -> list[Any]:
        (a, b), ((aa, ab), (_, bb)) = slopes_at(mean, theta, count)
        return [a, b, aa + a * a, ab + a * b, bb + b * b]

    value, a, b, aa, ab, bb = NegativeBinomialLaw(mean, theta).sums(low, high, scores, 5)
    return Derivatives(value, xp.array([a, b]), xp.array([[aa - a * a, ab - a * b], [ab - a * b, bb - b * b]]))


def _by_incomplete_beta(mean: Any, theta: Any, low: Any, high: Any) -> Derivatives:
    """P(count >= k) is a regularised incomplete beta function, whose slope in the log mean is k P(k). Its slopes in
    log theta alone are five-point differences, good to about 1e-8. The value is NaN where digits would be lost."""
    thetas, tails, edges = theta * np.exp(_STEP * np.arange(-2, 3))[:, None], [], []
    for end in (low, high + 1):
        k = np.where(is_inside := (end > 0) & (end < np.inf), end, 1.0)
        tail = betainc(k, thetas, mean / (mean + thetas), out=np.zeros((5, len(mean))) + (end == 0), where=is_inside)
        value, (a, b), _ = _derivatives(mean, theta, k)
        tails.append(tail)
        edges.append(is_inside * k * np.exp(value) * np.array([np.ones_like(a), a, b]))
    chance, logs = tails[0][2] - tails[1][2], np.log(tails[0] - tails[1])
    a, aa, ab = (edges[0] - edges[1]) / chance
    b, bb = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) @ logs / (12 * _STEP ** np.array([[1], [2]]))
    holds = (chance > 1e-3 * tails[0][2] + 1e-30) & (mean < 1e3 * theta) & (theta < 1e4 * (mean + 1)) & np.isfinite(bb)
    hessian = np.array([[aa - a * a, ab - a * b], [ab - a * b, bb]])
    return Derivatives(np.where(holds, logs[2], np.nan), np.array([a, b]), hessian)


def _derivatives_within(mean: Any, theta: Any, low: Any, high: Any) -> Derivatives:
    if not on_host(mean, theta, low, high):
        return _by_sums(mean, theta, low, high)
    inputs = np.array(np.broadcast_arrays(mean, theta, low, high))
    found = _by_incomplete_beta(*inputs.reshape(4, -1))
    if (rest := np.isnan(found.value)).any():
        for whole, part in zip(found, _by_sums(*inputs.reshape(4, -1)[:, rest]), strict=True):
            whole[..., rest] = part
    return Derivatives(*(x.reshape(*x.shape[:-1], *inputs.shape[1:]) for x in found))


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


def _form(name: str, variance: str, power: int) -> Family:
    return Family(
        name=name,
        title=f"negative binomial with variance {variance}",
        location="mean",
        shape="theta",
        distribution=partial(_distribution, power),
        rows=partial(_rows, power),
        shape_at=partial(_theta_at, power),
        is_by_mean=True,
        boundary=Boundary(
            1, "the Poisson", "The counts are no wider than that; for narrower ones try family='cmp_mean'."
        ),
        baseline_shape=np.inf,
        reading="A larger theta is narrower, and infinity is the Poisson.",
        collapse="the positive counts are as skewed as a logarithmic series, or more. "
        "Use another family, or priors (GLM.sample).",
    )


QUADRATIC = _form("negative_binomial", "mean + mean^2 / theta", 0)
LINEAR = _form("negative_binomial_1", "mean * (1 + 1 / theta)", 1)
