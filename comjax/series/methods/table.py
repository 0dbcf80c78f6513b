"""The fast method for small counts: sum from 0 with T(k) from a table, and take all moments in one product."""

import itertools
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from comjax.series.elementary import exact_parts, log_one_plus
from comjax.series.frame import Frame, depth
from comjax.series.methods.tuning import Tuning
from comjax.series.request import ONE, Power, Sums, times
from comjax.series.terms import Terms

_TERMS = 640  # past this many terms the general method is no slower
_SHORT = 128  # up to this many, a chunk waits even for a single row
# Moments are summed about 0 and then moved to the anchor, which multiplies the rounding of a variance by
# mean^2 / variance, about shape * anchor. A larger shape can make the variance vanish.
_MOST_SHAPE, _MOST_SHAPE_TIMES_ANCHOR = 8.0, 100.0


@cache
def _columns(share: int) -> np.ndarray:
    """The columns k, T(k), S(k) and log(max(k, 1))."""
    parts = [exact_parts(k) for k in range(_TERMS)]
    counts = np.arange(_TERMS)
    statistic, stirling = [float(lead + share * rest) for lead, rest in parts], [float(rest) for _, rest in parts]
    return np.array([counts, statistic, stirling, np.log(np.maximum(counts, 1))])


def _raw_powers(powers: tuple[Power, ...]) -> list[Power]:
    """The moments of k, T and S from which those of u, v and s follow. v brings powers of k with it."""
    boxes = (itertools.product(range(i + j + 1), range(j + 1), range(n + 1)) for i, j, n in powers)
    needed = {(a, b, c) for box, (i, j, _) in zip(boxes, powers, strict=True) for a, b, c in box if a + b <= i + j}
    return sorted(needed - {ONE})


def _centre(
    raw: dict[Power, Array], powers: tuple[Power, ...], origin: list[Array], slope: Array
) -> dict[Power, Array]:
    """Moments of (k, T, S) - origin, with slope * u then taken from the second, one factor at a time."""
    units: list[Power] = [(1, 0, 0), (0, 1, 0), (0, 0, 1)]

    @cache
    def mixed(centred: Power, plain: Power) -> Array:
        if centred == ONE:
            return raw[plain]
        axis = next(axis for axis in (1, 2, 0) if centred[axis])
        fewer = (centred[0] - (axis == 0), centred[1] - (axis == 1), centred[2] - (axis == 2))
        moment = mixed(fewer, times(plain, units[axis])) - origin[axis] * mixed(fewer, plain)
        return moment - slope * mixed(times(fewer, units[0]), plain) if axis == 1 else moment

    return {power: mixed(power, ONE) for power in powers}


def from_table(
    kind: Terms, frame: Frame, powers: tuple[Power, ...], tuning: Tuning, stragglers: int = 0
) -> tuple[Sums, Array]:
    """Sum the flat rows whose mass lies within the table, and say which those are.

    Up to `stragglers` long rows are left undone, rather than have all the others wait for them.
    """
    anchor, tilt, shape = frame
    block, dtype = tuning.table_block, tilt.dtype
    exact = _columns(kind.stirling_share)
    columns = exact.astype(dtype)
    index = jnp.where(anchor < _TERMS, anchor, 0).astype(np.int32)
    statistic, stirling, log_pivot = (
        jnp.asarray(column).at[index].get(mode="promise_in_bounds") for column in columns[1:]
    )
    log_rate = tilt + shape * log_pivot

    def log_terms(at: Array | np.ndarray) -> Array:
        log = log_rate * (at[0] - anchor) - shape * (at[1] - statistic)
        return log if kind.stirling_share else log - (at[2] - stirling)

    # A rare count's E[T] starts at k = 2, so its depth is measured from there.
    floor = jnp.where(anchor == 0, 2 * jnp.minimum(tilt, 0), 0.0) - depth(tilt)

    def has_ended(at: Array | np.ndarray) -> Array:
        """Past the peak the terms fall ever faster, so what follows one below the floor is negligible."""
        return (at[0] > anchor) & (log_terms(at) < floor)

    fits = has_ended(columns[:, -1]) & (shape <= _MOST_SHAPE) & (shape * anchor <= _MOST_SHAPE_TIMES_ANCHOR)

    raw_powers = _raw_powers(powers)
    factors = [exact[0] == 0, exact[0] > 0, *(exact[0] ** i * exact[1] ** j * exact[2] ** n for i, j, n in raw_powers)]
    by_block = np.array(factors, dtype).reshape(len(factors), -1, block).swapaxes(0, 1)

    def reached(blocks: Array) -> Array:
        return has_ended(jnp.asarray(columns)[:, jnp.maximum(blocks * block - 1, 0)])

    def unfinished(state: tuple[Array, Array]) -> Array:
        waiting = jnp.sum(fits & ~reached(state[0]), dtype=np.int32)
        return (state[0] < len(by_block)) & (waiting > jnp.where(state[0] * block < _SHORT, 0, stragglers))

    def add_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        i, totals = state
        terms = tuning.exp(log_terms(lax.dynamic_slice_in_dim(columns, i * block, block, axis=1)[..., None]))
        return i + 1, totals + jnp.matmul(jnp.asarray(by_block)[i], terms, precision=lax.Precision.HIGHEST)

    start = jnp.zeros((), np.int32), jnp.zeros((len(factors), tilt.size), dtype)
    blocks, (first, rest, *totals) = lax.while_loop(unfinished, add_block, start)
    raw = {ONE: jnp.ones_like(tilt)} | {p: total / (first + rest) for p, total in zip(raw_powers, totals, strict=True)}
    moments = _centre(raw, powers, [anchor, statistic, stirling], log_pivot)
    return Sums(anchor, tilt, log_one_plus((first - 1) + rest), moments), fits & reached(blocks)
