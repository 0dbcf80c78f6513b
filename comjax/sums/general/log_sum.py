"""`log_sum`, the public face of the general sum."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from comjax.arrays.dispatch import as_array, float_type, is_known
from comjax.arrays.either import own_rules
from comjax.sums.general.functions import UserFunction, trace_of
from comjax.sums.general.nodes import nodes_within
from comjax.sums.general.windows import Doubt

_CAUSES = {
    Doubt.UNDEFINED: "a log term is NaN or +inf. A parameter may be invalid, or the term undefined from low to high",
    Doubt.ENDLESS: "it diverges, or its terms fall so slowly that they still matter at k = 4e15",
    Doubt.ROUGH: "its terms are too rough or have too many peaks, and are too many to add one by one. If they have a "
    "period, sum each residue by itself; in float32, rounding alone does this at large counts",
    Doubt.NO_TILT: "no tilt gives it that mean. The mean must lie from low to high, and the weights must allow it",
}


def term_of(function: UserFunction, parameters: tuple[Any, ...], counts: Array) -> Array:
    return function(counts, *parameters)


def _log_sum(function: UserFunction, parameters: tuple[Any, ...], low: Array, high: Array) -> tuple[Array, Array]:
    with own_rules(low):
        nodes = nodes_within(Partial(term_of, function, parameters), low, high)
        return nodes.top + nodes.add_up()[0], nodes.doubt


_compiled = jax.jit(_log_sum)


def check_limits(low: Any, high: Any, least: float = -np.inf) -> None:
    """Those that are known must be whole numbers, and `high` may be infinite."""
    for name, limit in (("low", low), ("high", high)):
        if limit is None or not is_known(limit):
            continue
        values = np.asarray(limit, float)
        is_good = (
            (values == np.floor(values)) & (values >= least) & (np.isfinite(values) | (values > 0) & (name == "high"))
        )
        if not is_good.all():
            rule = "a whole number" + ", 0 or more" * (least == 0)
            raise ValueError(f"{name} must be {rule}; got {values[~is_good].flat[0]}.")


def raise_doubt(doubt: Array, who: str) -> None:
    if is_known(doubt) and (doubts := np.asarray(doubt)).any():
        row = tuple(map(int, np.argwhere(doubts)[0]))
        place = f" at index {', '.join(map(str, row))} ({np.count_nonzero(doubts)} of {doubts.size} fail)" * bool(row)
        raise ValueError(f"{who} cannot sum the series{place}: {_CAUSES[Doubt(int(doubts[row]))]}.")


def log_sum(
    log_term: Callable[..., ArrayLike], *parameters: ArrayLike, low: ArrayLike = 0, high: ArrayLike | None = None
) -> Array:
    """The log of the sum of `exp(log_term(k, *parameters))` over the whole numbers k from `low` to `high`.

    It chooses the terms itself, and works under `jit`, `vmap`, `scan` and derivatives of any order. A sum that
    diverges, or that cannot be vouched for, raises a `ValueError`, and is NaN where nothing can be raised.

    Args:
        log_term: An elementwise JAX function. It gets whole numbers, as floats.
        parameters: Arrays, which broadcast with the limits to the shape of the result.
        low: The first k.
        high: The last k, or None for no end. Below `low` it gives an empty sum, whose log is -inf.

    Examples:
        >>> import comjax
        >>> from jax.scipy.special import gammaln
        >>> print(f"{comjax.log_sum(lambda k, x: k * x - gammaln(k + 1), 2.0):.4f}")  # exp(2)
        7.3891
    """
    values, limits = [as_array(x) for x in parameters], [as_array(low), as_array(np.inf if high is None else high)]
    check_limits(*limits)
    with own_rules():
        dtype = float_type(*values)
        values = [jnp.asarray(x, dtype) for x in values]
        trace = trace_of(log_term, "log_term", dtype, values)
        shape = jnp.broadcast_shapes(trace.out_avals[0].shape, *map(np.shape, (*values, *limits)))
        limits = [jnp.broadcast_to(jnp.asarray(x, dtype), shape) for x in limits]
        # A program that is kept must not hold the tracers of a closure.
        add_up = _compiled if is_known(*trace.consts) else _log_sum
        total, doubt = add_up(UserFunction.of(log_term, trace), tuple(values), *limits)
    raise_doubt(doubt, "log_sum")
    return total
