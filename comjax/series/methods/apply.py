"""Apply one method of summing to rows of parameters, whatever those hold."""

import jax
import jax.numpy as jnp
from jax import Array

from comjax.series.arrays import namespace
from comjax.series.elementary import epsilon, log_ratio
from comjax.series.frame import in_range, locate, retilt
from comjax.series.methods.mean import solve_mean
from comjax.series.request import Method, Request, Rows, Sums


def is_valid(rows: Rows, by_mean: bool = False) -> Array:
    valid = (rows.shape >= 0) & ((rows.location >= 0) if by_mean else ~namespace(rows.location).isnan(rows.location))
    return valid if rows.low is None or rows.high is None else valid & (rows.low >= 0) & (rows.low <= rows.high)


def sum_rows(request: Request, rows: Rows, method: Method) -> tuple[Sums, Array]:
    """The sums of ordinary rows by `method`, and the rows for which they hold."""
    if request.by_mean:
        anchor = namespace(rows.location).round(rows.location)
        sums, holds = solve_mean(method, anchor, rows.location - anchor, rows.shape, request.powers)
    else:
        sums, holds = method(locate(request.kind, *rows), request.powers)
    return sums, holds & is_valid(rows, request.by_mean) & in_range(sums.anchor)


def sum_any_rows(request: Request, rows: Rows, method: Method) -> tuple[Sums, Array]:
    """The same, with an answer for the other rows too: NaN if invalid, and the limit if the peak overflows."""
    valid = is_valid(rows, request.by_mean)
    sums, holds = sum_rows(request, rows._replace(location=jnp.where(valid, rows.location, jnp.nan)), method)
    beyond, zero = ~in_range(sums.anchor), jnp.zeros_like(rows.location)
    log_rate = zero if request.by_mean else retilt(rows.location, rows.shape, rows.pivot, zero)
    # log Z is shape * mu and a few logarithms, so it can be finite and exact when mu itself is not.
    leading = jnp.exp(log_rate / rows.shape + log_ratio(rows.shape, zero + 1))
    leading = jnp.where(leading > 1024 / epsilon(zero), leading, jnp.inf)
    tilt = jnp.where(log_rate < jnp.inf, log_rate, 0.0)
    limit = Sums(zero, tilt, leading, dict.fromkeys(request.powers, zero + jnp.inf))
    sums = jax.tree.map(lambda near, far: jnp.where(valid, jnp.where(beyond, far, near), jnp.nan), sums, limit)
    return sums, holds | beyond | ~valid
