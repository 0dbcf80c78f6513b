"""Any numpyro law on the counts as a comjax distribution, through its `log_prob`."""

import copy
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import constraints

from comjax.arrays.dispatch import Compiled, float_type, is_known
from comjax.arrays.either import xp
from comjax.distributions.base import CountDistribution, ExpandedCounts, as_counts
from comjax.distributions.poisson import Poisson
from comjax.distributions.queries import Recipe
from comjax.laws.any_terms import TermsLaw
from comjax.sums.general.functions import guarded
from comjax.sums.general.windows import TABLE, UNKNOWN

_MOST_INTEGER = 2.0**31 - 128  # which float32 holds too


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Call(Compiled):
    """How a `log_prob` is called. Some use their counts as indices, and so need integers.

    Attributes:
        stacked: The number of axes that `scan` or `vmap` has put before each of the law's leaves.
        rank: That of the rows, of whose axes those are the first.
    """

    takes_integers: bool
    stacked: int = 0
    rank: int = 0

    def __call__(self, counts: Array, base: dist.Distribution) -> Array:
        def log_prob(base: dist.Distribution, counts: Array) -> Array:
            given = jnp.minimum(counts, _MOST_INTEGER).astype(np.int32) if self.takes_integers else counts
            return jnp.broadcast_to(base.log_prob(given), counts.shape).astype(counts.dtype)

        first = counts.ndim - self.rank
        sizes = counts.shape[first : first + self.stacked]
        for _ in sizes:
            log_prob = jax.vmap(log_prob, (0, first), first)
        return log_prob(jax.tree.map(lambda x: jnp.broadcast_to(x, sizes + x.shape[len(sizes) :]), base), counts)


def _log_mass(call: _Call, base: dist.Distribution, counts: Array) -> Array:
    return guarded(call, counts, base)


def _law(call: _Call, base: dist.Distribution, rows: Any, low: Any, high: Any) -> TermsLaw:
    low, high, _ = jnp.broadcast_arrays(*(jnp.asarray(x, rows.dtype) for x in (low, high, rows)))
    every = TABLE if call.takes_integers else UNKNOWN
    return TermsLaw(Partial(_log_mass, call, base), low, high, is_normalised=True, every=every)


def _ends(base: dist.Distribution) -> tuple[Any, Any]:
    if isinstance(base, CountDistribution):
        return base._limits()
    if isinstance(base, dist.MixtureGeneral):  # whose own support is only that of its first component
        lows, highs = zip(*map(_ends, base.component_distributions), strict=True)
        return reduce(xp.minimum, lows), reduce(xp.maximum, highs)
    if isinstance(base, dist.MixtureSameFamily):
        own = (xp.broadcast_to(x, base.component_distribution.batch_shape) for x in _ends(base.component_distribution))
        return next(own).min(-1), next(own).max(-1)
    if isinstance(base.support, type(constraints.boolean)):
        return 0, 1
    return getattr(base.support, "lower_bound", -np.inf), getattr(base.support, "upper_bound", np.inf)


class Foreign(CountDistribution):
    """Nothing is taken from `given` but its masses and its support.

    Its leaves need not have the batch shape, as a categorical law's do not. So `rows`, which is 0, holds it.
    """

    pytree_data_fields = ("given", "rows")
    pytree_aux_fields = ("_needs_integers", "_ranks")
    _ranks: tuple[int, ...] | None = None  # those of the leaves of `given`

    def __init__(self, given: dist.Distribution) -> None:
        self.given, self._needs_integers, self._ranks = given, False, tuple(map(np.ndim, jax.tree.leaves(given)))
        self.rows = np.zeros(given.batch_shape, float_type(*jax.tree.leaves(given)))
        super().__init__(given.batch_shape, validate_args=False)
        try:
            jax.eval_shape(_Call(False), self.rows, given)
        except (TypeError, IndexError):
            self._needs_integers = True
        except AttributeError as error:
            raise TypeError(
                f"{type(given).__name__} loses an attribute as a pytree ({error}). List it in pytree_data_fields."
            ) from error

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.rows)

    @property
    def _stacked(self) -> int:
        return max(
            (np.ndim(x) - rank for x, rank in zip(jax.tree.leaves(self.given), self._ranks or (), strict=False)),
            default=0,
        )

    def _with_rank(self, rank: int) -> "Foreign":
        """Only `rows` has the batch's axes, so only that gets more."""
        found = copy.copy(self)
        found.rows = self.rows.reshape((1,) * (rank - self.rows.ndim) + self.rows.shape)
        return found

    def _limits(self) -> tuple[Any, Any]:
        if not (stacked := self._stacked):
            return _ends(self.given)

        def ends(given: dist.Distribution) -> tuple[Any, ...]:
            return tuple(x + jnp.zeros([1] * (self.rows.ndim - stacked)) for x in _ends(given))

        return reduce(lambda function, _: jax.vmap(function), range(stacked), ends)(self.given)  # type: ignore[arg-type]

    def _float_type(self) -> np.dtype:
        return float_type(self.rows)

    def _recipe(self) -> Recipe:
        call = _Call(self._needs_integers, self._stacked, self.rows.ndim)
        return Recipe(_law, call, self.given, self.rows, *map(as_counts, self._limits()))


def as_count_distribution(law: Any) -> CountDistribution:
    """A law is trusted to be ours, or numpyro's Poisson, only if its class has not replaced their `log_prob`."""
    if isinstance(law, dist.ExpandedDistribution):
        inner = as_count_distribution(law.base_dist)
        return law if inner is law.base_dist and isinstance(law, ExpandedCounts) else inner.expand(law.batch_shape)  # type: ignore[return-value]
    if not isinstance(law, dist.Distribution):
        raise TypeError(f"A count distribution of comjax or of numpyro is needed; got {type(law).__name__}.")
    if type(law).log_prob is CountDistribution.log_prob:
        return law  # type: ignore[return-value]
    if type(law).log_prob is dist.Poisson.log_prob:
        return Poisson(law.rate)  # type: ignore[attr-defined]
    low = _ends(law)[0]
    if law.event_shape or not law.support.is_discrete or (is_known(low) and np.any(np.asarray(low) < 0)):
        raise TypeError(f"{type(law).__name__} is not a law of one count: its support is {law.support}.")
    return Foreign(law)
