"""The Kullback-Leibler divergence between any two laws of counts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from comjax.arrays.dispatch import as_floats, cast, run
from comjax.arrays.either import own_rules
from comjax.distributions.any_law.foreign import as_count_distribution
from comjax.distributions.base import CountDistribution, ExpandedCounts
from comjax.distributions.com_poisson import COMPoissonBase
from comjax.distributions.queries import Recipe
from comjax.laws.base import CountLaw, Delegate
from comjax.laws.series import Law
from comjax.laws.zero_mixture import Positive, ZeroMixture
from comjax.sums.general.nodes import nodes_within
from comjax.sums.general.windows import SMOOTH

_MOST_LISTED = 2.0**16  # a table's counts are all added up, but the other law may have no end


def _masses(law: CountLaw) -> Callable[[Array], Array]:
    """`log_prob`, with the law's own sum already taken."""
    if isinstance(law, Positive):
        return _masses(law.inner)
    if isinstance(law, ZeroMixture):
        return replace(law, base=SimpleNamespace(log_prob=_masses(law.base))).log_prob  # type: ignore[arg-type]
    if isinstance(law, Law):
        return partial(law.log_prob, summed=law.sums())
    law.log_prob(law.limits()[0])  # the other laws keep theirs
    return law.log_prob


def _every(law: CountLaw) -> float:
    if isinstance(law, Delegate | ZeroMixture):
        return _every(
            law.base if isinstance(law, ZeroMixture) else law.whole if isinstance(law, Positive) else law.inner
        )
    return min(getattr(law, "every", SMOOTH), _MOST_LISTED)


def _by_sum(p: Recipe, q: Recipe, rows: Array) -> Array:
    """The count 0 is taken by itself, since a gate puts a step there that no rule for smooth terms would follow."""
    own, other = (jax.tree.map(lambda x: cast(x, rows.dtype), recipe)() for recipe in (p, q))
    (low, high), (first, last), log_p, log_q = own.limits(), other.limits(), _masses(own), _masses(other)

    def parts(mine: Array, theirs: Array) -> list[Array]:
        is_finite = (mine != -np.inf) & (theirs != -np.inf)
        return [jnp.where(is_finite, mine - theirs, 0.0), ((mine > -np.inf) & (theirs == -np.inf)).astype(rows.dtype)]

    start = jnp.maximum(low, 1) + rows

    def guide(counts: Array) -> Array:
        """The size of what is added up, which is as rough and as long as either law makes it."""
        return (mine := log_p(counts)) + jnp.log1p(parts(mine, log_q(counts))[0] ** 2) / 2

    def features(counts: Array, _: Array) -> list[Array]:
        lead, is_uncovered = parts(log_p(counts), log_q(counts))
        return [lead / jnp.sqrt(1 + lead**2), is_uncovered]

    nodes = nodes_within(guide, start, high + rows, max(map(_every, (own, other))))
    log_rest, lead, uncovered = nodes.add_up(features)
    # The sum may never visit the far end of p's range, where q must have mass too.
    edges = jnp.stack([rows, jnp.clip(first - 1, start, high), jnp.clip(last + 1, start, high)])
    at_edges = log_p(edges)
    leads, is_uncovered = parts(at_edges, log_q(edges))
    total = jnp.exp(at_edges[0]) * leads[0] + jnp.exp(log_rest + nodes.top) * lead
    return jnp.where(((uncovered > 0) | is_uncovered.any(0)) & ~jnp.isnan(total), np.inf, total)


def _by_moments(p: Recipe, q: Recipe) -> Array:
    leaves, laws = jax.tree.flatten([x.inner if isinstance(x, Delegate) else x for x in (p(), q())])
    return Law.divergence_from(*jax.tree.unflatten(laws, as_floats(*leaves)))


_compiled = jax.jit(_by_sum)


def divergence(p: dist.Distribution, q: dist.Distribution) -> Array:
    """Two CMP laws, of which the Poisson is one, have it from their moments."""
    if type(p) is dist.ExpandedDistribution:
        return jnp.broadcast_to(dist.kl_divergence(p.base_dist, q), jnp.broadcast_shapes(p.batch_shape, q.batch_shape))
    if any(
        isinstance(x.base_dist if type(x) is dist.ExpandedDistribution else x, dist.MaskedDistribution) for x in (p, q)
    ):
        raise NotImplementedError("A masked distribution is no law where it is masked.")
    try:
        p, q = as_count_distribution(p), as_count_distribution(q)
    except TypeError as error:  # numpyro's ELBO falls back on sampling where there is no rule
        raise NotImplementedError(str(error)) from error
    shape = jnp.broadcast_shapes(p.batch_shape, q.batch_shape)
    if all(isinstance(x.base_dist if isinstance(x, ExpandedCounts) else x, COMPoissonBase) for x in (p, q)):
        return run(_by_moments, p._recipe(), q._recipe(), shape=shape)
    rows = np.zeros(shape, np.promote_types(p._float_type(), q._float_type()))
    with own_rules(rows):
        return _compiled(p._recipe(), q._recipe(), rows)


def _register() -> None:
    """numpyro has rules for any expanded law and for a `Delta`, so each such pair needs one that is more specific."""
    rules, ours = dist.kl_divergence, (CountDistribution, ExpandedCounts)
    for own in ours:
        rules.register(dist.Delta, own)(rules.funcs[dist.Delta, dist.Distribution])
    for own, other in product(ours, (*ours, dist.Distribution, dist.ExpandedDistribution)):
        rules.register(own, other)(divergence)
        rules.register(other, own)(divergence)


_register()
