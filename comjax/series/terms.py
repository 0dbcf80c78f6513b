"""What the engine knows about a law.

Write log k! = (k log k - k) + S(k), where S(k) is close to log(2 pi k) / 2. A law has terms

    exp(log_rate * k - shape * T(k) + C(k)),    T(k) = k log k - k + share * S(k),    C(k) = (share - 1) * S(k),

so it is a Poisson at shape 1. `share` says how much of S the shape acts on: all of it for the CMP, where
T(k) = log k!, and none for the double Poisson.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax

from comjax.series.arrays import Array, xp
from comjax.series.elementary import log_one_plus, log_ratio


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


def _nearest_in_deviance(mu: Array) -> Array:
    below = xp.floor(mu)
    return below + (log_ratio(mu, below + 1) > below * log_one_plus(1 / xp.maximum(below, 1)) - 1)


def _floor(mu: Array) -> Array:
    return xp.floor(mu)


CMP = Terms("cmp", stirling_share=1, peak=_floor)
DOUBLE_POISSON = Terms("double_poisson", stirling_share=0, peak=_nearest_in_deviance)
