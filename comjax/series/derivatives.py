"""The JVP rule of the sums: each derivative is a moment of one order more, from the same pass."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from comjax.series.frame import retilt
from comjax.series.request import ONE, UU, UV, Request, Rows, Sums, U, V, ordered, times


def sums_jvp(
    summarise: Callable[[Request, Rows], Sums], request: Request, rows: Rows, d_location: Array, d_shape: Array
) -> tuple[Sums, Sums]:
    """The sums and their tangents. The anchor is a constant."""
    needed = [*request.powers, *(times(power, step) for power in (ONE, *request.powers) for step in (U, V))]
    sums = summarise(replace(request, powers=ordered(needed + [UU, UV] * request.by_mean)), rows)
    # An infinite sum gets slope 0: inf * 0 would turn a row that is masked out into NaN for all rows.
    moment = {power: jnp.where(sums.log_total == jnp.inf, 0.0, value) for power, value in sums.moments.items()}

    if request.by_mean:  # implicitly, from d mean = Var(u) d tilt - Cov(u, v) d shape
        variance = jnp.maximum(moment[UU] - moment[U] ** 2, float(jnp.finfo(d_shape.dtype).tiny))
        d_tilt = d_location * (1 / variance) + d_shape * ((moment[UV] - moment[U] * moment[V]) / variance)
    else:
        d_tilt = retilt(d_location, d_shape, rows.pivot, sums.anchor)

    d_moments = {
        p: (moment[times(p, U)] - moment[p] * moment[U]) * d_tilt
        - (moment[times(p, V)] - moment[p] * moment[V]) * d_shape
        for p in request.powers
    }
    value = sums._replace(moments={power: sums.moments[power] for power in request.powers})
    return value, Sums(jnp.zeros_like(d_tilt), d_tilt, moment[U] * d_tilt - moment[V] * d_shape, d_moments)
