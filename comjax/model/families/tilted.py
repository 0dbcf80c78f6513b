"""The derivatives of a law whose log terms are k * tilt + log weight, at the tilt that gives it its mean.

At a fixed shape such a law is an exponential family in its tilt. So a row's derivatives are moments of the count and of
the weight's slopes in the log shape, and the tilt's own follow from holding the mean where it belongs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

from comjax.arrays.either import Array, xp
from comjax.model.families.family import Derivatives
from comjax.sums.general.nodes import nodes_within, with_log_peak
from comjax.sums.general.short import in_parts
from comjax.sums.general.windows import SMOOTH, Term

Weights = Callable[[Array], tuple[Array, Array, Array]]  # the log weights, with two derivatives in the log shape


class Tilted(NamedTuple):
    """Each row's law. A count's log mass is measured from that of the `peak`.

    Attributes:
        at_peak, log_peak: The peak's log weight and log mass.
        shift, slope, curve: The means of the distance from the peak, and of the log weight's two derivatives.
        tilts: The tilt's derivatives in the location's predictor and in the log shape.
        bends: Its second derivatives: twice in the first of those, in both, and twice in the second.
        information: The variances of the two scores. Their covariance is 0.
    """

    weights: Weights
    tilt: Array
    peak: Array
    at_peak: Array
    log_peak: Array
    shift: Array
    slope: Array
    curve: Array
    tilts: tuple[Array, Array]
    bends: tuple[Array, Array, Array]
    information: tuple[Array, Array]

    @classmethod
    def of(cls, nodes: Any, weights: Weights, pace: Array, bend: Array) -> Self:
        """`pace` and `bend` are the mean's first two derivatives in the location's predictor."""
        log_peak, shift, slope, curve = with_log_peak(nodes, lambda k, _: [k - nodes.peak, *weights(k)[1:]])

        def products(counts: Array, _: Array) -> list[Array]:
            _, own_slope, own_curve = weights(counts)
            u, s = counts - nodes.peak - shift, own_slope - slope
            uu, ss = u * u, s * s
            return [uu, u * s, ss, uu * u, uu * s, u * (ss + (own_curve - curve))]

        _, uu, us, ss, uuu, uus, uss = nodes.add_up(products)
        a, b = pace / uu, -us / uu
        bends = (bend - a * a * uuu) / uu, -a * (b * uuu + uus) / uu, -(b * (b * uuu + 2 * uus) + uss) / uu
        peak = nodes.peak, weights(nodes.peak[None])[0][0], log_peak
        return cls(weights, nodes.tilt, *peak, shift, slope, curve, (a, b), bends, (a * pace, ss + b * us))

    def log_mass(self, counts: Array, weight: Array | None = None) -> Array:
        weight = self.weights(counts)[0] if weight is None else weight
        lead = self.tilt * (counts - self.peak) + (weight - self.at_peak)
        return xp.where(counts == self.peak, 0.0, lead) + self.log_peak

    def at(self, counts: Array) -> Derivatives:
        weight, slope, curve = self.weights(counts)
        distance = counts - self.peak - self.shift
        gradient = [self.tilts[0] * distance, self.tilts[1] * distance + (slope - self.slope)]
        first, cross, second = (bend * distance for bend in self.bends)
        hessian = [[first - self.information[0], cross], [cross, second - self.information[1] + (curve - self.curve)]]
        return Derivatives(self.log_mass(counts, weight), xp.array(gradient), xp.array(hessian))


def _summed_within(
    every: float, log_mass: Term, at: Callable[[Array], Derivatives], low: Array, high: Array
) -> Derivatives:
    def features(counts: Array, _: Array) -> list[Array]:
        _, gradient, hessian = at(counts)
        return [*gradient, *(x for row in hessian + gradient * gradient[:, None] for x in row)]

    nodes = nodes_within(log_mass, low, high, every)
    log_total, *means = nodes.add_up(features)
    gradient = xp.array(means[: (size := int(len(means) ** 0.5))])
    squares = xp.array(means[size:]).reshape(size, *gradient.shape)
    return Derivatives(nodes.top + log_total, gradient, squares - gradient * gradient[:, None])


def summed_within(
    log_mass: Term, at: Callable[[Array], Derivatives], low: Array, high: Array, every: float = SMOOTH
) -> Derivatives:
    """The log chance of each row's range. Its derivatives are the means of a count's over the range, and the Hessian
    gains the covariance of the score. Both functions are `Partial`s, and the limits have the rows' shape."""
    return in_parts(partial(_summed_within, every), (log_mass, at, low, high), high - low)
