"""The most probable count."""

import numpy as np

from comjax.arrays.either import Array, repeat, xp
from comjax.sums.frame import Frame, in_range, log_term, statistics
from comjax.sums.terms import Terms

_STEPS = 64  # of a fixed point that at least halves its error wherever the inner peak can beat the lowest count


def find_mode(kind: Terms, peak: Frame, low: Array, high: Array) -> Array:
    """The mode from the frame of the peak, which is the mode itself unless S(k) pulls it down."""
    if kind.stirling_share:
        return xp.where(xp.isnan(peak.tilt) & (peak.anchor != np.inf), np.nan, peak.anchor - (peak.rise(low) > 0))

    # S'(x) is close to 1 / (2 x), so an inner maximum solves shape * log(mu / x) = 1 / (2 x).
    def improve(_: Array, x: Array) -> Array:
        return xp.clip(peak.pivot * xp.exp((peak.tilt - 0.5 / (x + 1 / 3)) / peak.shape), low, high)

    inner = xp.floor(repeat(_STEPS, improve, peak.anchor + xp.zeros_like(peak.tilt)))
    counts = xp.clip(xp.stack(xp.broadcast_arrays(low, inner - 1, inner, inner + 1, inner + 2)), low, high)
    logs = log_term(kind, peak, statistics(kind, peak.anchor, counts, counts - peak.anchor))
    best = xp.where(logs == logs.max(0), counts, np.inf).min(0)
    return xp.where(in_range(peak.anchor), xp.where(xp.isnan(peak.tilt), np.nan, best), peak.anchor)
