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
from comjax.sums.general.functions import UserFunction, adds_up_rows, trace_of, with_closure_as_parameters
from comjax.sums.general.nodes import nodes_within
from comjax.sums.general.windows import UNKNOWN, Doubt

_CAUSES = {
    Doubt.UNDEFINED: "a log term is NaN or +inf. A parameter may be invalid, or the term undefined from low to high",
    Doubt.ENDLESS: "it diverges, or its terms fall so slowly that they still matter at k = 4e15",
    Doubt.ROUGH: "its terms are too rough, and too many to add one by one. If they have a period, sum each residue by "
    "itself",
    Doubt.NO_DIGITS: "its counts or its log terms are so large that rounding leaves them too few digits. In float32, "
    "use float64 by jax_enable_x64, or take a constant from the log terms",
    Doubt.NO_TILT: "no tilt gives it that mean. The mean must lie from low to high, and the weights must allow it",
}


def term_of(function: UserFunction, parameters: tuple[Any, ...], counts: Array) -> Array:
    return function(counts, *parameters)


def _log_sum(function: UserFunction, parameters: tuple[Any, ...], low: Array, high: Array) -> tuple[Array, Array]:
    with own_rules(low):
        nodes = nodes_within(Partial(term_of, function, parameters), low, high, UNKNOWN)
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


def raise_doubt(doubt: Any, who: str) -> None:
    if is_known(doubt) and (doubts := np.asarray(doubt)).any():
        row = tuple(map(int, np.argwhere(doubts)[0]))
        place = f" at index {', '.join(map(str, row))} ({np.count_nonzero(doubts)} of {doubts.size} fail)" * bool(row)
        raise ValueError(f"{who} cannot sum the series{place}: {_CAUSES[Doubt(int(doubts[row]))]}.")


def _as_tree(parameter: Any) -> Any:
    """A plain list or tuple of numbers, or of arrays of one shape, is an array."""

    def is_array(x: Any) -> bool:
        is_plain = type(x) in (list, tuple) and all(jax.tree_util.all_leaves([y]) or is_array(y) for y in x)
        return is_plain and len(set(map(np.shape, x))) <= 1

    return jax.tree.map(as_array, parameter, is_leaf=is_array)


def _rows(log_term: Callable[..., Any], values: list[Any], limits: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Counts in the shape of the result, which is that of the terms and the limits together."""
    shape = trace_of(log_term, "log_term", np.zeros(limits, dtype), values).out_avals[0].shape
    counts = np.broadcast_to(np.zeros((), dtype), jnp.broadcast_shapes(shape, limits))
    trace = trace_of(log_term, "log_term", counts, values)
    if (shape := trace.out_avals[0].shape) != counts.shape or adds_up_rows(trace):
        raise TypeError(
            f"log_term gets a count for each row, in the shape {counts.shape}, and must give each row its own term. "
            f"But it "
            + (f"gives the shape {shape}." if shape != counts.shape else "adds up the rows.")
            + " Sum only over a parameter's own axes, as by .sum(-1)."
        )
    return counts


def log_sum(
    log_term: Callable[..., ArrayLike], *parameters: Any, low: ArrayLike = 0, high: ArrayLike | None = None
) -> Array:
    """The log of the sum of `exp(log_term(k, *parameters))` over the whole numbers k from `low` to `high`.

    It chooses the terms itself, and works under `jit`, `vmap`, `scan` and derivatives of any order. A sum that
    diverges, or that cannot be vouched for, raises a `ValueError`, and is NaN where nothing can be raised.

    Args:
        log_term: A JAX function. It gets a whole number for each row, as floats, and gives each row's log term. The
            rows have the shape of that result and of the limits, broadcast together.
        parameters: Arrays or pytrees of them, as floats. They may have axes of their own, which `log_term` sums over.
        low: The first k.
        high: The last k, or None for no end. Below `low` it gives an empty sum, whose log is -inf.

    Examples:
        >>> import comjax
        >>> from jax.scipy.special import gammaln
        >>> print(f"{comjax.log_sum(lambda k, x: k * x - gammaln(k + 1), 2.0):.4f}")  # exp(2)
        7.3891
    """
    values, limits = list(map(_as_tree, parameters)), [as_array(low), as_array(np.inf if high is None else high)]
    check_limits(*limits)
    with own_rules():
        dtype = float_type(*jax.tree.leaves(values))
        values = jax.tree.map(lambda x: jnp.asarray(x, dtype), values)
        counts = _rows(log_term, values, jnp.broadcast_shapes(*map(np.shape, limits)), dtype)
        function, traced = with_closure_as_parameters(log_term, "log_term", counts, values, takes_rows=True)
        limits = [jnp.broadcast_to(jnp.asarray(x, dtype), counts.shape) for x in limits]
        total, doubt = (_log_sum if traced else _compiled)(function, (*values, *traced), *limits)
    raise_doubt(doubt, "log_sum")
    return total
