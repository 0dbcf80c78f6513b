"""The most probable count."""

import jax.numpy as jnp
from jax import Array, lax

from comjax.series.frame import Frame, in_range, log_term, statistics
from comjax.series.terms import Terms

_STEPS = 64  # of a fixed point that at least halves its error wherever the inner peak can beat the lowest count


def find_mode(kind: Terms, peak: Frame, low: Array, high: Array) -> Array:
    """The mode from the frame of the peak, which is the mode itself unless S(k) pulls it down."""
    if kind.stirling_share:
        return jnp.where(jnp.isnan(peak.tilt) & (peak.anchor != jnp.inf), jnp.nan, peak.anchor)

    # S'(x) is close to 1 / (2 x), so an inner maximum solves shape * log(mu / x) = 1 / (2 x).
    def improve(_: Array, x: Array) -> Array:
        return jnp.clip(peak.pivot * jnp.exp((peak.tilt - 0.5 / (x + 1 / 3)) / peak.shape), low, high)

    inner = jnp.floor(lax.fori_loop(0, _STEPS, improve, peak.anchor + jnp.zeros_like(peak.tilt)))
    counts = jnp.clip(jnp.stack(jnp.broadcast_arrays(low, inner - 1, inner, inner + 1, inner + 2)), low, high)
    logs = log_term(kind, peak, statistics(kind, peak.anchor, counts, counts - peak.anchor))
    best = jnp.where(logs == logs.max(0), counts, jnp.inf).min(0)
    return jnp.where(in_range(peak.anchor), jnp.where(jnp.isnan(peak.tilt), jnp.nan, best), peak.anchor)
