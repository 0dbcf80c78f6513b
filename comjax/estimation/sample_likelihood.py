"""The likelihood of one sample, through its sufficient statistics.

It is convex in x = (tilt, shape). The frame is the sample mean's, which keeps both well conditioned at any
size of count.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from comjax.estimation.newton import Point, to_second_order
from comjax.series.elementary import epsilon, log_ratio
from comjax.series.frame import Statistics, pivot_of, statistics
from comjax.series.law import Law
from comjax.series.methods.mean import rate_lag
from comjax.series.request import Rows
from comjax.series.terms import Terms


class Summary(NamedTuple):
    """The means of the statistics about `anchor`, and the variance of the counts."""

    anchor: Array
    means: Statistics
    variance: Array

    @property
    def pivot(self) -> Array:
        return pivot_of(self.anchor)

    @property
    def mean(self) -> Array:
        return self.anchor + self.means.u


def summarise_sample(kind: Terms, y: Array, shares: Array) -> Summary:
    anchor = jnp.round(jnp.sum(shares * y))
    means = Statistics(*(jnp.sum(shares * x) for x in statistics(kind, anchor, y, y - anchor)))
    return Summary(anchor, means, jnp.sum(shares * (y - anchor - means.u) ** 2))


def law_at(kind: Terms, summary: Summary, x: Array) -> Law:
    return Law(kind, Rows(x[0], x[1], summary.pivot))


def loss(kind: Terms, summary: Summary, x: Array) -> Array:
    """Minus the mean log-likelihood."""
    _, v, s = summary.means
    linear = x[0] * summary.means.u - x[1] * v - (1 - kind.stirling_share) * s
    return -law_at(kind, summary, x).log_prob(summary.anchor) - linear


def evaluate(kind: Terms, summary: Summary, x: Array) -> Point:
    value, gradient, hessian = to_second_order(partial(loss, kind, summary), x)
    size = 1 + jnp.abs(value) + jnp.abs(x[0]) * jnp.sqrt(summary.variance)
    return Point(x, value, gradient, hessian, 16 * epsilon(x) * size)


def bounded_step(point: Point, fixed_shape: bool) -> Array:
    """The minimum of the quadratic model over shape >= 0."""
    (along_tilt, along_shape), ((curve, cross), (_, shape_curve)) = point.gradient, point.hessian
    lean = cross / curve
    left_over = jnp.maximum(shape_curve - lean * cross, epsilon(curve) * shape_curve)
    d_shape = jnp.clip((lean * along_tilt - along_shape) / left_over, -point.x[1], 10 * (point.x[1] + 1))
    d_shape = jnp.where(fixed_shape | jnp.isnan(d_shape), 0.0, d_shape)
    return jnp.stack([-along_tilt / curve - lean * d_shape, d_shape])


def from_free(summary: Summary, free: Array, fixed_shape: bool) -> Array:
    """Map the plane onto the parameters, with the moment estimate at 0 and a curvature near 1 there.

    The shape is a square, so its bound at 0 is an ordinary minimum that an optimizer can reach. The tilt is
    that of a law with about the given mean, and is negative at shape 0, so every point is a valid law.
    """
    spread = summary.variance + 0.1 * jnp.minimum(summary.mean, 1)
    shape = jnp.where(fixed_shape, 1.0, summary.mean / spread * (1 + free[1] * 0.7) ** 2)
    mean = summary.mean * jnp.exp(free[0] * jnp.minimum(jnp.sqrt(spread) / summary.mean, 2))
    lag = rate_lag(summary.mean, shape)
    return jnp.stack([shape * log_ratio(mean + lag, summary.pivot) - jnp.log1p(lag / mean), shape])
