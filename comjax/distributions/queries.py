"""What a distribution's methods ask of its law. `run` gives each of these to NumPy or compiles it.

Each takes a `Recipe`: a pytree of the parameters as they were given, which builds the law when it is called.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from comjax.arrays.dispatch import as_floats, cast, is_known
from comjax.arrays.either import held_constant, special, xp
from comjax.distributions.row_slopes import row_by_row
from comjax.laws.any_terms import TermsLaw
from comjax.laws.base import CountLaw, Delegate
from comjax.laws.quantile import quantile
from comjax.laws.zero_mixture import ZeroMixture

Recipe = Partial


def unchanged(value: Any) -> Any:
    return np.asarray(value) if is_known(value) else value


def expit(logits: Any) -> Array:
    return special.expit(*as_floats(logits))


def logit(chance: Any) -> Array:
    return special.logit(*as_floats(chance))


@cache
def method(name: str, *arguments: Any) -> Callable[[Recipe], Any]:
    return lambda recipe: getattr(recipe(), name)(*arguments)


def _count(value: Any, law: CountLaw, otherwise: float, nan: float) -> Array:
    value = unchanged(value)
    whole = np.True_ if value.dtype.kind in "biu" else value == xp.floor(value)
    return xp.where(whole, cast(value, law.dtype), xp.where(xp.isnan(value), nan, otherwise).astype(law.dtype))


def _log_prob(recipe: Recipe, value: Any, nan: float) -> Array:
    law = recipe()
    count = _count(value, law, -1.0, nan)
    return xp.where(xp.isnan(count), np.nan, law.log_prob(count))


def log_prob(recipe: Recipe, value: Any) -> Array:
    return row_by_row(partial(_log_prob, nan=np.nan), recipe, value)


def validated_log_prob(recipe: Recipe, value: Any) -> Array:
    """As numpyro's validation has it, NaN is outside the support."""
    return row_by_row(partial(_log_prob, nan=-1.0), recipe, value)


def _floor(value: Any, law: CountLaw) -> Array:
    """A count from -1 up, or NaN."""
    value = unchanged(value)
    count = held_constant(cast(value if value.dtype.kind in "biu" else xp.floor(value), law.dtype))
    return xp.where(count < 0, -1.0, count)


def log_tails(recipe: Recipe, value: Any) -> list[Array]:
    count = _floor(value, law := recipe())
    return [xp.where(xp.isnan(count), np.nan, x) for x in law.tails()(xp.where(count >= 0, count, -1.0))]


def _is_by_terms(law: CountLaw) -> bool:
    return _is_by_terms(law.inner) if isinstance(law, Delegate) else isinstance(law, TermsLaw)


def _tails(law: CountLaw, count: Array) -> tuple[Array, Array]:
    """Not merely the exponentials of the logs, since the log of a tail of exactly 0 has no slope."""
    if isinstance(law, ZeroMixture):
        (zero, rest), (lower, upper) = law.chances, _tails(law.base, count)
        lower, upper = zero * (count >= 0) + rest * lower, zero * (count < 0) + rest * upper
        return xp.where(lower < upper, lower, 1 - upper), xp.where(lower < upper, 1 - lower, upper)
    lower, upper = map(xp.exp, law.tails()(count))
    if is_known(upper) or _is_by_terms(law):
        return lower, upper
    # As the location leaves 0, the mass that leaves the lowest count goes to the next, and is all that moves the mean.
    leaves = (upper == 0) & (count == law.limits()[0])
    excess = xp.where(leaves, law.moments(1)[0], 0.0)
    excess = excess - held_constant(excess)
    return xp.where(leaves, 1 - excess, lower), xp.where(leaves, excess, upper)


def tails(recipe: Recipe, value: Any) -> list[Array]:
    count = _floor(value, law := recipe())
    return [xp.where(xp.isnan(count), np.nan, x) for x in _tails(law, xp.where(count >= 0, count, -1.0))]


def icdf(recipe: Recipe, q: Any, low: Any, high: Any) -> Array:
    law = held_constant(recipe)()
    q, low, high = held_constant([cast(x, law.dtype) for x in (q, low, high)])
    inner = (q > 0) & (q < 1)
    count = quantile(law, xp.where(inner, q, 0.5))
    return xp.where(inner | xp.isnan(count), count, xp.where(q == 0, low, xp.where(q == 1, high, np.nan)))


def mode(recipe: Recipe) -> Array:
    return held_constant(recipe)().mode()


def skewness(recipe: Recipe) -> Array:
    _, variance, third = recipe().moments(3)
    return third / variance / xp.sqrt(variance)


def kurtosis(recipe: Recipe) -> Array:
    _, variance, _, fourth = recipe().moments(4)
    return fourth / variance / variance - 3
