"""Any numpyro law on the counts as a comjax distribution, through its `log_prob`."""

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

_MOST_INTEGER = 2.0**31 - 128  # which float32 holds too


@jax.tree_util.register_static
class _Counts(Compiled):
    """How a `log_prob` takes its counts. Some use them as indices, and so need integers."""

    def __init__(self, are_integers: bool) -> None:
        self.are_integers = are_integers


_FLOATS, _INTEGERS = _Counts(False), _Counts(True)


def _log_mass(kind: _Counts, base: dist.Distribution, counts: Array) -> Array:
    given = jnp.minimum(counts, _MOST_INTEGER).astype(np.int32) if kind.are_integers else counts
    return jnp.broadcast_to(base.log_prob(given), counts.shape).astype(counts.dtype)


def _law(kind: _Counts, base: dist.Distribution, rows: Any, low: Any, high: Any) -> TermsLaw:
    low, high, _ = jnp.broadcast_arrays(*(jnp.asarray(x, rows.dtype) for x in (low, high, rows)))
    return TermsLaw(Partial(_log_mass, kind, base), low, high, is_normalised=True)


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
    pytree_aux_fields = ("_needs_integers",)

    def __init__(self, given: dist.Distribution) -> None:
        self.given, self._needs_integers = given, False
        self.rows = np.zeros(given.batch_shape, float_type(*jax.tree.leaves(given)))
        super().__init__(given.batch_shape, validate_args=False)
        try:
            jax.eval_shape(_log_mass, _FLOATS, given, self.rows)
        except (TypeError, IndexError):
            self._needs_integers = True
        except AttributeError as error:
            raise TypeError(
                f"{type(given).__name__} loses an attribute as a pytree ({error}). List it in pytree_data_fields."
            ) from error

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.rows)

    def _limits(self) -> tuple[Any, Any]:
        return _ends(self.given)

    def _float_type(self) -> np.dtype:
        return float_type(self.rows)

    def _recipe(self) -> Recipe:
        kind = _INTEGERS if self._needs_integers else _FLOATS
        return Recipe(_law, kind, self.given, self.rows, *map(as_counts, self._limits()))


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
