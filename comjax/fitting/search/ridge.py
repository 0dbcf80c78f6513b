"""Coordinates in which a family by mu or by its rate has no bending ridge.

With s for the shape, log rate = s log(mu). At large counts the data fix log(mu) whatever s is, so the rate's
coefficients follow s along a narrow ridge, and their Hessian cancels. As s goes to 0 the data fix the log rate, and
it is log(mu) that runs away. So the search moves x, where

    the coefficients of log(mu) = origin + x (1 + knee / s),

`origin` gives the mean count, and the `knee` is the shape below which the law is nearly geometric. Above the knee x is
log(mu), and below it x is proportional to the log rate. If the shape varies, s is its geometric mean.
"""

from typing import NamedTuple

import numpy as np

from comjax.arrays.either import Array, total, xp
from comjax.optimisers.newton import Point


def outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def diagonal(vector: Array) -> Array:
    return vector[..., None] * np.eye(vector.shape[-1], dtype=vector.dtype)


def dot(a: Array, b: Array) -> Array:
    return total(a * b)[..., None]


class Ridge(NamedTuple):
    """Each vector has an entry for every coefficient, and may have the axis of a batch.

    Attributes:
        bends: 1 for the coefficients of the location, and 0 for the others.
        level, base: The mean log shape is x . level + base.
        shift: For a family by its rate, the part of the offset that its coefficients could stand for.
    """

    bends: Array
    level: Array
    base: Array
    origin: Array
    knee: Array
    shift: Array

    def _shape(self, x: Array) -> Array:
        return xp.exp(dot(x, self.level) + self.base)

    def by_mu(self, x: Array) -> tuple[Array, Array]:
        """The coefficients of a family by mu, and their slopes in x."""
        excess = self.bends * self.knee / self._shape(x)
        return self.origin + x * (1 + excess), diagonal(1 + excess) - outer(x * excess, self.level)

    def by_rate(self, x: Array) -> tuple[Array, Array]:
        """The same for the family by its rate."""
        grown = self.bends * self._shape(x) * (self.origin + x)
        scale = self.bends * (self._shape(x) + self.knee) + (1 - self.bends)
        return self._shape(x) * self.origin + scale * x - self.shift, diagonal(scale) + outer(grown, self.level)

    def place(self, coefficients: Array, is_by_rate: bool) -> Array:
        """The x of these."""
        shape = self._shape(coefficients)
        by_mu = (
            xp.where(self.bends > 0, (coefficients + self.shift) / shape, coefficients) if is_by_rate else coefficients
        )
        return (by_mu - self.origin) / (1 + self.bends * self.knee / shape)

    def pulled_back(self, point: Point, x: Array) -> Point:
        """A point of the family by mu, with its derivatives in x."""
        slopes, pull = self.by_mu(x)[1], point.gradient * self.bends * self.knee / self._shape(x)
        across = outer(pull - dot(pull, x) * self.level / 2, self.level)
        hessian = slopes.mT @ point.hessian @ slopes - across - across.mT
        return point._replace(x=x, gradient=(point.gradient[..., None, :] @ slopes)[..., 0, :], hessian=hessian)
