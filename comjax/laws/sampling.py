"""Exact draws by rejection, with no normalising sum and a cost that does not depend on the counts.

A log term is g(u) = tilt * u - shape * v, which is concave with its maximum 0 at the anchor, and for the double
Poisson also -S(k), which is convex. The envelope of exp(g) is 1 out to where g has fallen by about 1, and
follows the chord from the anchor beyond. The envelope of exp(-S(k)) is a multiple of sqrt(k + 1) - sqrt(k),
the mass of the floor of a squared uniform. In a geometric tail it is held at its largest value there; so that
this costs little, the double Poisson's left tail stops halfway to 0 and a level piece covers the rest.
A CMP on two counts may peak one below its anchor, and its level piece is then that much higher.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from comjax.arrays.either import Array, while_loop, xp
from comjax.arrays.elementary import epsilon, log_one_plus
from comjax.laws.randomness import HostSource, Source
from comjax.sums.cpu.barrier import computed_once
from comjax.sums.frame import Frame, in_range, reach_above, reach_below, statistics
from comjax.sums.stirling import stirling_part
from comjax.sums.terms import Terms

INVALID = -1  # the draw for invalid parameters, as in jax.random.poisson
_LARGEST_HOST_MEAN = 1e9  # for NumPy's own Poisson sampler, which is far faster than ours is in NumPy
_MOST_ROUNDS = 256  # a round accepts at least a quarter of the rows
_DROP, _LEAST_DROP = 1.0, 0.6  # how far g has fallen where a tail starts


class _Piece(NamedTuple):
    """`length` counts from the offset `start` in `direction`, along which g falls at least by `rate` a count."""

    start: Array
    length: Array
    extent: Array  # of the uniform that picks a count: the piece's width, or the share of its geometric law
    direction: Array
    rate: Array
    log_height: Array
    mass: Array


def _concave(kind: Terms, frame: Frame, u: Array) -> Array:
    at = statistics(kind, frame.anchor, frame.anchor + u, u)
    return frame.tilt * u - frame.shape * at.v


def _root_step(count: Array, length: Array | float) -> Array:
    """sqrt(count + length) - sqrt(count), without the cancellation."""
    return length / xp.sqrt(xp.maximum(2 * count + length + 2 * xp.sqrt(count) * xp.sqrt(count + length), 1))


def _root_factor(count: Array) -> Array:
    """A bound on exp(-S(k)) / (sqrt(k + 1) - sqrt(k)) for k >= count. The ratio falls from 1 to sqrt(2 / pi)."""
    return xp.minimum(0.8 + 0.14 / count, 1)


def _envelope(kind: Terms, frame: Frame, low: Array, high: Array) -> list[_Piece]:
    anchor, zero = frame.anchor, xp.zeros_like(frame.tilt)

    def level(start: Array, length: Array, log_height: Array) -> _Piece:
        if not kind.stirling_share:
            log_height = log_height + xp.log(_root_factor(anchor + start))
        width = length if kind.stirling_share else _root_step(anchor + start, length)
        return _Piece(start, length, width, zero + 1, zero, log_height, xp.exp(log_height) * width)

    def tail(direction: int, reach: Array, lag: Array | int, room: Array) -> tuple[Array, Array]:
        """The distance at which a tail starts, and g there. It is past `room` if there is no tail."""
        far = xp.clip(xp.ceil(reach) + lag, 1, room + 1)
        at_far, at_near = _concave(kind, frame, direction * xp.minimum(xp.stack([far, far - 1]), room))
        closer = at_near < -_LEAST_DROP
        return xp.where(closer, far - 1, far), xp.minimum(xp.where(closer, at_near, at_far), -_LEAST_DROP)

    def geometric(direction: int, distance: Array, fall: Array, length: Array, lowest: Array) -> _Piece:
        rate = -fall / distance
        log_height = fall if kind.stirling_share else fall + xp.log(_root_factor(lowest) * _root_step(lowest, 1.0))
        extent = -xp.expm1(-rate * length)
        mass = xp.where(length > 0, xp.exp(log_height) * extent / -xp.expm1(-rate), 0.0)
        return _Piece(direction * distance, length, extent, zero + direction, rate, log_height, mass)

    left, left_fall = tail(-1, reach_below(frame, _DROP), kind.stirling_share, anchor - low)
    right, right_fall = tail(1, reach_above(frame, _DROP), anchor == 0, high - anchor)
    first = xp.maximum(anchor - left + 1, low)
    halfway = low if kind.stirling_share else xp.maximum(xp.floor(first / 2), low)
    pieces = [
        level(1 - left, left + right - 1, frame.rise(low) if kind.stirling_share else zero),
        geometric(1, right, right_fall, high - anchor - right + 1, anchor + right),
        geometric(-1, left, left_fall, first - halfway, halfway),
    ]
    return pieces + [level(low - anchor, halfway - low, left_fall / left * (anchor - halfway))] * (
        1 - kind.stirling_share
    )


def _attempt(kind: Terms, frame: Frame, pieces: list[_Piece], uniforms: Array) -> tuple[Array, Array]:
    """One proposal for each row, as an offset from the anchor, and whether it is accepted."""
    choice, position, test = uniforms
    left_over, piece = choice * sum(piece.mass for piece in pieces), pieces[0]
    for other in pieces[1:]:
        chosen, left_over = left_over < other.mass, xp.where(left_over < other.mass, np.inf, left_over - other.mass)
        piece = _Piece(*(xp.where(chosen, new, old) for new, old in zip(other, piece, strict=True)))

    is_level, first = piece.rate == 0, frame.anchor + piece.start
    position = position * piece.extent
    spread = position if kind.stirling_share else position * (2 * xp.sqrt(first) + position)
    steps = computed_once(xp.floor(xp.where(is_level, spread, -log_one_plus(-position) / piece.rate)))
    u = piece.start + piece.direction * steps
    log_odds = _concave(kind, frame, u) - piece.log_height + piece.rate * steps
    if not kind.stirling_share:
        log_odds = log_odds - stirling_part(frame.anchor + u)
        test = test * xp.where(is_level, _root_step(frame.anchor + u, 1.0), 1.0)
    return u, (steps < piece.length) & (test < xp.exp(log_odds))


def as_integers(anchor: Array, u: Array) -> Array:
    """anchor + u, added as integers so that odd counts survive float32, and held at the largest integer."""
    dtype = jax.dtypes.canonicalize_dtype(np.int64)
    most = np.iinfo(dtype).max
    limit = float(most + 1)
    total = anchor + u
    exact = xp.where((anchor < limit) & (u < limit), anchor.astype(dtype) + u.astype(dtype), total.astype(dtype))
    return xp.where(xp.isnan(total), INVALID, xp.where((total < limit) & (exact >= 0), exact, most))


def by_rejection(kind: Terms, frame: Frame, low: Array, high: Array, source: Source) -> Array:
    is_poisson = isinstance(source, HostSource) and ((low == 0) & (high == np.inf) & (frame.shape == 1)).all()
    if is_poisson and ((mean := frame.pivot * np.exp(frame.tilt)) < _LARGEST_HOST_MEAN).all():
        return source.generator.poisson(mean, source.shape)  # type: ignore[union-attr]
    pieces = computed_once(_envelope(kind, frame, low, high))
    invalid = xp.isnan(frame.anchor) | xp.isnan(frame.shape)
    usable = in_range(frame.anchor) & in_range(pieces[0].length) & ~invalid

    def redraw(state: tuple[Any, Array]) -> tuple[Any, Array]:
        rounds, u = state
        proposal, accepted = _attempt(kind, frame, pieces, computed_once(source.fold(rounds).uniforms(3, u.dtype)))
        return rounds + 1, xp.where(xp.isnan(u) & accepted, proposal, u)

    zeros = source.zeros(frame.shape.dtype)
    start = np.int32(0), xp.where(usable, np.nan, zeros + np.inf)  # NaN marks a row with no draw yet
    _, u = while_loop(lambda state: (state[0] < _MOST_ROUNDS) & xp.isnan(state[1]).any(), redraw, start)
    return as_integers(xp.where(invalid, np.nan, frame.anchor), u)


def log_concave_draws(
    log_mass: Callable[[Array], Array], mode: Array, low: Array, high: Array, source: Source
) -> Array:
    """The same method for any law whose log masses are concave. Its width is about the inverse of its largest mass."""
    is_valid, mode = ~xp.isnan(mode), xp.where(xp.isnan(mode), low, mode)
    top, signs = log_mass(mode[None])[0], np.array([-1, 1], mode.dtype).reshape(2, *[1] * mode.ndim)
    rooms = xp.stack([mode - low, high - mode])
    starts = xp.minimum(xp.ceil(0.55 * xp.exp(-top)), rooms + 1)
    falls = xp.minimum(log_mass(mode + signs * xp.minimum(starts, rooms)) - top, 0.0).clip(-1e4)
    rates = xp.maximum(-falls / starts, epsilon(mode) / (rooms + 1))
    extents = -xp.expm1(-rates * (rooms + 1 - starts))
    left, right = xp.exp(falls) * extents / -xp.expm1(-rates)
    width = starts.sum(0) - 1

    def redraw(state: tuple[Any, Array]) -> tuple[Any, Array]:
        choice, position, test = source.fold(state[0]).uniforms(3, mode.dtype)
        is_left, is_level = (choice := choice * (left + right + width)) < left, choice >= left + right
        start, fall, rate, extent = (xp.where(is_left, *x) for x in (starts, falls, rates, extents))
        steps = xp.floor(xp.where(is_level, position * width, -log_one_plus(-position * extent) / rate))
        count = mode + xp.where(is_level, 1 - starts[0] + steps, xp.where(is_left, -start - steps, start + steps))
        lead = log_mass(xp.clip(count, low, high)[None])[0] - top - xp.where(is_level, 0.0, fall - rate * steps)
        is_taken = xp.isnan(state[1]) & (count >= low) & (count <= high) & (test < xp.exp(lead))
        return state[0] + 1, xp.where(is_taken, count, state[1])

    start = np.int32(0), xp.where(is_valid & (top == top), np.nan, source.zeros(mode.dtype) + INVALID)
    counts = while_loop(lambda state: (state[0] < _MOST_ROUNDS) & xp.isnan(state[1]).any(), redraw, start)[1]
    return as_integers(xp.where(counts < 0, np.nan, counts), xp.zeros_like(counts))
