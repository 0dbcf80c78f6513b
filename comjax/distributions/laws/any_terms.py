"""A law whose masses are in proportion to any terms. It has the methods of `Law`, each by the general sum."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from comjax.distributions.laws.quantile import quantile
from comjax.distributions.laws.randomness import Source
from comjax.distributions.laws.sampling import as_integers
from comjax.series.arrays import Array, held_constant, only_if
from comjax.series.elementary import epsilon, log_one_minus_exp
from comjax.series.general.nodes import Nodes, most_of, nodes_within
from comjax.series.general.windows import Term, find_windows
from comjax.series.law import Tails, positive_range, shifted_moments

_FAINT = -0.01  # a log chance above which its complement is summed, and not taken as the rest


@dataclass(frozen=True)
class TermsLaw:
    """
    Attributes:
        low, high: They have the shape of the rows.
        poison: 0, or NaN where the parameters are invalid.
        is_normalised: Whether the terms are masses already, so that a mass takes no sum.
        found: The nodes, if they are at hand.
    """

    term: Term
    low: Array
    high: Array
    poison: Any = 0.0
    is_normalised: bool = False
    found: Nodes | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.low.dtype

    def limits(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _within(self, low: Any, high: Any) -> tuple[Array, Array]:
        """The part of this range that lies within the law's. An empty one starts at a count that has a term."""
        low, high = jnp.broadcast_arrays(jnp.maximum(low, self.low), jnp.minimum(high, self.high))
        is_empty = (low > high) | (low == np.inf)
        return jnp.where(is_empty, self.low, low), jnp.where(is_empty, -1.0, high)

    def restrict(self, low: Array, high: Array) -> Self:
        low, high = self._within(*held_constant((low, high)))
        return replace(self, low=low, high=high, is_normalised=False, found=None)

    @cached_property
    def nodes(self) -> Nodes:
        return self.found or nodes_within(self.term, self.low, self.high)

    def _means(self, features: Any) -> list[Array]:
        """With the log of the sum first, as `Nodes.add_up` has them. Terms that are all 0 make no law."""
        sums = self.nodes.add_up(features)
        return [x + jnp.where(sums[0] > -np.inf, self.poison, np.nan) for x in sums]

    @cached_property
    def log_total(self) -> tuple[Any, Any]:
        """In two parts, of which the first is large and constant."""
        return (0.0, self.poison) if self.is_normalised else (self.nodes.top, self._means(lambda *_: ())[0])

    def _as_chance(self, log: Array, rest: Any = 0.0) -> Array:
        log = (log - self.log_total[0]) + (rest - self.log_total[1])
        return jnp.where(log > 0, log - held_constant(log), log)

    def log_prob(self, count: Array) -> Array:
        inside = (count >= self.low) & (count <= self.high) & (count < np.inf)
        log = self._as_chance(self.term(held_constant(jnp.where(inside, count, self.low))[None])[0])
        return jnp.where(inside | jnp.isnan(self.log_total[1]), log, -np.inf)

    def log_prob_if_positive(self, count: Array) -> Array:
        log_zero = self.log_prob(jnp.zeros_like(self.low))
        is_faint = log_zero > _FAINT
        rest = log_one_minus_exp(jnp.where(is_faint, _FAINT, log_zero))
        summed = only_if(most_of(is_faint) > 0, lambda: self.log_mass(*positive_range(self)), rest)
        return self.log_prob(jnp.where(count == 0, -1.0, count)) - jnp.where(is_faint, summed, rest)

    def log_mass(self, low: Array, high: Array) -> Array:
        part = nodes_within(self.term, *self._within(low, high))
        return self._as_chance(part.top, part.add_up()[0])

    def tails(self, order: int = 1) -> Tails:
        self.log_total  # noqa: B018 - so that a search takes it before its loop

        def log_tails(count: Array) -> tuple[Array, Array]:
            # A law can be so skewed that either tail is the small one, on either side of the mean.
            zero = jnp.zeros_like(count := count + jnp.zeros_like(self.low))
            lower, upper = self.log_mass(jnp.stack([zero, count + 1]), jnp.stack([count, zero + np.inf]))
            rest = log_one_minus_exp(jnp.where(upper < lower, upper, lower))
            # An upper tail too heavy to sum is still the rest of the lower one, unless too few digits would be left.
            is_lost = jnp.isnan(upper) & (lower > -(epsilon(lower) ** 0.25))
            return jnp.where(upper < lower, rest, lower), jnp.where((upper < lower) | is_lost, upper, rest)

        return log_tails

    def moments(self, order: int) -> list[Array]:
        """The mean, then the central moments from the second up to `order`."""
        peak = self.nodes.peak
        raw = self._means(lambda counts, _: [(counts - peak) ** n for n in range(1, order + 1)])[1:]
        return [peak + raw[0], *shifted_moments(raw, -raw[0])[1:]]

    def mean_log_factorial(self) -> Array:
        return self._means(lambda counts, _: [jnp.where(counts < 2, 0.0, gammaln(counts + 1))])[1]

    def entropy(self) -> Array:
        log_total, mean_log = self._means(lambda _, logs: [logs])
        return log_total - mean_log

    def mode(self) -> Array:
        return find_windows(self.term, self.low, self.high, to_peak=True).peak + 0 * self.log_total[1]

    def draw(self, source: Source) -> Array:
        """The quantile of a uniform. Where the lattice holds every count that matters, that takes no search."""
        uniform, nodes = source.uniforms(1, self.dtype)[0], self.nodes
        masses = jnp.moveaxis(nodes.weights * jnp.exp(nodes.logs - nodes.top), 0, -1).cumsum(-1)
        counts = nodes.counts[0] + (masses < (uniform * masses[..., -1])[..., None]).sum(-1)
        is_wide = (nodes.weights[0] != 1) & (nodes.doubt == 0)
        counts = jnp.where(is_wide, only_if(most_of(is_wide) > 0, lambda: quantile(self, uniform), counts), counts)
        return as_integers(counts + 0 * self._means(lambda *_: ())[0], jnp.zeros_like(counts))
