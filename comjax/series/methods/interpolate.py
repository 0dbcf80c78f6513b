"""The fast method for many rows with one shape: their sums are smooth functions of one number.

The range of the locations is cut into pieces, each with its own frame. The general method fills in a few
Chebyshev nodes a piece, and a piece is used only if its last coefficient is down at rounding.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from comjax.series.elementary import computed_once, epsilon, horner, is_double, log_one_plus, log_ratio
from comjax.series.frame import Frame, in_range, locate, retilt
from comjax.series.methods.mean import solve_mean
from comjax.series.request import Method, Request, Rows, Sums

_NODES = {True: 8, False: 5}  # in a piece, for float64 and float32
_HIGHEST_EXCESS = 14.0  # nats from the anchor's term to the peak, beyond which a piece would lose digits
_SMALLEST_SCALE = 1e-6  # stands in for a shape of 0 in the coordinate
_PIECES_A_STEP = 32
_ROWS_A_STEP, _FEWEST_STEPS, _MOST_STEPS = 2048, 8, 128  # limits the nodes to a fraction of the rows
_TOLERANCE = {True: 256, False: 16}  # the last coefficient, in roundings; the error is the next, far smaller one


@cache
def _chebyshev(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [-1, 1], and the matrix from values there to polynomial coefficients, lowest first."""
    nodes = np.cos(np.pi * (np.arange(size) + 0.5) / size)
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True))


def _width(request: Request, centre: Array, shape: Array) -> Array:
    """A width of piece, in log mu, at which ordinary laws pass the check. Only the speed depends on it."""
    size, order = shape * jnp.exp(centre), max([1, *map(sum, request.powers)])
    # The limits: the complex zeros of Z, pi / shape away; a seventh derivative that grows as size^order;
    # and three standard deviations, which keeps the anchor within every node's mass.
    return jnp.minimum(jnp.minimum(0.05 / jnp.maximum(shape, 2), 0.05 * size ** (-order / 7)), 3 * lax.rsqrt(size))


def _coordinate(request: Request, rows: Rows) -> Array:
    """A scale on which the sums vary evenly. It is log mu from rate 1 up, the log of the distance to a
    geometric series' pole from there down to rate 1 / e, and then linear in the log rate."""
    one = jnp.ones_like(rows.shape)
    if request.by_mean:
        return log_ratio(rows.location, one)
    log_rate = rows.location if rows.pivot is None else retilt(rows.location, rows.shape, rows.pivot, one)
    scale = rows.shape + _SMALLEST_SCALE
    below = jnp.minimum(log_rate + 1, 0) * (1 / (1 + scale)) - log_one_plus(jnp.clip(-log_rate, 0, 1) * (1 / scale))
    return jnp.where(log_rate < 0, below, log_rate * (1 / scale))


def _location(request: Request, coordinate: Array, shape: Array) -> Array:
    if request.by_mean:
        return jnp.exp(coordinate)
    scale = shape + _SMALLEST_SCALE
    knee = -jnp.log1p(1 / scale)
    below = jnp.minimum(coordinate - knee, 0) * (1 + scale) - scale * jnp.expm1(-jnp.maximum(coordinate, knee))
    return jnp.where(coordinate < 0, below, scale * coordinate)


def _pieces(request: Request, edges: Array, shape: Array, method: Method) -> Array:
    """A row for each piece: its anchor, origin, middle and scale, then the coefficients of each result.

    The variable within a piece is the tilt or, for the mean form, the mean less the anchor. It is `origin`
    at the middle. The scale takes it to [-1, 1], and is NaN for a piece that failed the check.
    """
    middle, radius = (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2
    if request.by_mean:
        anchor = jnp.round(middle)
        origin = middle - anchor
    else:
        anchor, origin, _ = locate(request.kind, middle, shape, None, None, None)
    size = _NODES[is_double(shape)]
    abscissas, to_coefficients = (x.astype(shape.dtype) for x in _chebyshev(size))
    nodes = origin[:, None] + radius[:, None] * abscissas
    frame = Frame(*(jnp.broadcast_to(x, nodes.shape).ravel() for x in (anchor[:, None], nodes, shape)))
    sums = (solve_mean(method, *frame, request.powers) if request.by_mean else method(frame, request.powers))[0]
    values = jnp.stack(jax.tree.leaves(sums)[2 - request.by_mean :]).reshape(-1, *nodes.shape)

    level = values[..., :1]  # taken out first, so that the rounding of the product scales with the variation
    coefficients = jnp.matmul(values - level, to_coefficients.T, precision=lax.Precision.HIGHEST)
    # The tilt and odd moments pass through 0, so they are held to the size that the law's spread gives them.
    log_total = sums.log_total.reshape(nodes.shape)
    spread = jnp.expm1(jnp.abs(log_total).min(1))
    unit = 1 / jnp.maximum(spread, 1)
    odd = [(anchor > 0) * (i % 2) * spread * unit ** (1 - i) / (shape + 1) ** j for i, j, _ in request.powers]
    sizes = jnp.abs(values).min(2) + jnp.stack([unit] * request.by_mean + [0 * unit, *odd])
    resolved = jnp.abs(coefficients[..., -1]) <= _TOLERANCE[is_double(shape)] * epsilon(shape) * 2 ** (size - 2) * sizes
    good = resolved.all(0) & (log_total.max(1) < _HIGHEST_EXCESS + jnp.log1p(anchor)) & in_range(anchor) & (shape >= 0)
    head = jnp.stack([anchor, origin, middle, jnp.where(good, 1 / radius, jnp.nan)], axis=1)
    return jnp.concatenate([head, *(coefficients + level * (np.arange(size) == 0))], axis=1)


def interpolate(request: Request, rows: Rows, method: Method) -> tuple[Sums, Array]:
    """The sums of flat rows with a scalar shape, and the rows for which they hold."""
    shape, count, size = rows.shape, rows.location.size, _NODES[is_double(rows.shape)]
    pieces = _PIECES_A_STEP * int(np.clip(count // _ROWS_A_STEP, _FEWEST_STEPS, _MOST_STEPS))
    coordinate = _coordinate(request, rows)
    # The grid is centred on the bulk of the rows, so an outlier falls off it and costs only itself.
    sample = coordinate[:: max(count // 256, 1)]
    centre = computed_once(jnp.where(jnp.abs(sample) < 50, sample, 0.0).mean())
    width = computed_once(_width(request, centre, shape))
    place = computed_once((coordinate - centre) * (1 / width) + pieces / 2)
    index = jnp.where((place >= 0) & (place < pieces), place, pieces / 2).astype(np.int32)
    first, columns = index.min(), 4 + size * (1 + request.by_mean + len(request.powers))

    def fill(step: Array, table: Array) -> Array:
        start = jnp.minimum(first + step * _PIECES_A_STEP, pieces - _PIECES_A_STEP)
        places = start.astype(shape.dtype) + np.arange(_PIECES_A_STEP + 1, dtype=shape.dtype) - pieces / 2
        part = _pieces(request, _location(request, centre + width * places, shape), shape, method)
        return lax.dynamic_update_slice_in_dim(table, part.ravel(), start * columns, 0)

    steps = (index.max() - first) // _PIECES_A_STEP + 1
    table = lax.fori_loop(np.int32(0), steps, fill, jnp.zeros(pieces * columns, shape.dtype))
    anchor, origin, middle, scale, *terms = (
        table.at[index * columns + i].get(mode="promise_in_bounds", wrap_negative_indices=False) for i in range(columns)
    )
    if request.by_mean:
        local = rows.location - anchor
    elif rows.pivot is None:
        local = (rows.location - middle) + origin
    else:
        local = retilt(rows.location, shape, rows.pivot, anchor)
    t = computed_once((local - origin) * scale)
    results = [horner(terms[i : i + size], t) for i in range(0, len(terms), size)]
    tilt, log_total, *moments = results if request.by_mean else [local, *results]
    sums = Sums(anchor, tilt, log_total, dict(zip(request.powers, moments, strict=True)))
    return sums, jnp.abs(t) < 1.05  # rounding can put a row just outside its piece
