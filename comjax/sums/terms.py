"""What the engine knows about a law.

Write log k! = (k log k - k) + S(k), where S(k) is close to log(2 pi k) / 2. A law has terms

    exp(log_rate * k - shape * T(k) + C(k)),    T(k) = k log k - k + share * S(k),    C(k) = (share - 1) * S(k),

so it is a Poisson at shape 1. `share` says how much of S the shape acts on: all of it for the CMP, where
T(k) = log k!, and none for the double Poisson.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax

from comjax.arrays.either import Array, xp
from comjax.arrays.elementary import estrin


@jax.tree_util.register_static
@dataclass(frozen=True)
class Terms:
    """A law of the form above.

    Attributes:
        stirling_share: The share in T(k), 0 or 1.
        peak: Maps mu = exp(log_rate / shape) to the count that maximises log_rate * k - shape * T(k).
    """

    name: str
    stirling_share: int
    peak: Callable[[Array], Array]


def _identric_series(terms: int) -> list[float]:
    """The identric mean of m - 1/2 and m + 1/2 over m, as a series in 1 / (2 m)^2."""
    log, series = [0.0, *(-1 / (2 * n * (2 * n + 1)) for n in range(1, terms))], [1.0]
    for n in range(1, terms):
        series.append(sum(k * log[k] * series[n - k] for k in range(1, n + 1)) / n)
    return series


_IDENTRIC = _identric_series(15)


def _nearest_in_deviance(mu: Array) -> Array:
    """Two neighbouring counts are equally far from their identric mean, which for 0 and 1 is 1 / e."""
    below = xp.floor(mu)
    inverse = 1 / (2 * below + 1)
    middle = xp.where(below == 0, 1 / math.e, 0.5 + 0.5 * inverse * estrin(_IDENTRIC[1:], inverse * inverse))
    return below + (mu - below > middle)


def _floor(mu: Array) -> Array:
    return xp.floor(mu)


CMP = Terms("cmp", stirling_share=1, peak=_floor)
DOUBLE_POISSON = Terms("double_poisson", stirling_share=0, peak=_nearest_in_deviance)
