"""Try the methods on some flat rows in turn, from the cheapest on, and answer for the rows that none can sum."""

from functools import partial

import jax
import numpy as np

from comjax.arrays.either import Array, on_host, only_if, xp
from comjax.arrays.elementary import epsilon
from comjax.sums.frame import Frame, in_range, locate, retilt
from comjax.sums.methods import centred_trapezoid as centred
from comjax.sums.methods import stretched_trapezoid as stretched
from comjax.sums.methods.chebyshev import Interpolation
from comjax.sums.methods.mean import first_guess, solve_mean
from comjax.sums.methods.window_sum import window_sum
from comjax.sums.request import Progress, Request, Rows, Sums, degree
from comjax.sums.schedule.settings import Settings


def frame_of(request: Request, rows: Rows) -> Frame:
    """The frame to sum in, which is NaN for an invalid row. For a mean it is a guess."""
    rows = rows._replace(location=xp.where(rows.is_valid(request.by_mean), rows.location, np.nan))
    return first_guess(rows.location, rows.shape) if request.by_mean else locate(request.kind, *rows)


def _with_limits(request: Request, rows: Rows, sums: Sums) -> Sums:
    """Answer for the rows that no method can sum: NaN if invalid, and the limit if the peak overflows."""
    valid = rows.is_valid(request.by_mean)
    beyond, zero = ~in_range(sums.anchor), xp.zeros_like(rows.location)
    if on_host(valid, beyond) and (valid & ~beyond).all():
        return sums
    log_rate, leading = zero, zero + np.inf
    if not request.by_mean:
        log_rate = rows.location if rows.pivot is None else retilt(rows.location, rows.shape, rows.pivot, zero)
        # log Z is shape * mu and a few logarithms, so it can be finite and exact when mu itself is not.
        root = xp.exp(log_rate / (2 * rows.shape))
        leading = rows.shape * root * root
        leading = xp.where(leading > 1024 / epsilon(zero), leading, np.inf)
    limit = Sums(
        zero, xp.where(log_rate < np.inf, log_rate, 0.0), leading, dict.fromkeys(request.powers, zero + np.inf)
    )
    return jax.tree.map(lambda near, far: xp.where(valid, xp.where(beyond, far, near), np.nan), sums, limit)


def _either(done: Array, sums: Sums, others: Sums) -> Sums:
    return jax.tree.map(partial(xp.where, done), sums, others)


def by_trapezoids(request: Request, settings: Settings, rows: Rows, frame: Frame, stretches: bool = True) -> Progress:
    """The two rules with fixed nodes. For a row that they leave, the sums start with the frame to go on from."""
    mean, limits, size = rows.location if request.by_mean else None, (rows.low, rows.high), rows.location.size
    arguments = mean, request.powers, limits
    is_centred = centred.suits(frame, limits)
    progress = Sums(*frame[:2], frame.tilt, dict.fromkeys(request.powers, frame.tilt)), xp.zeros_like(is_centred)
    if stretches:
        is_stretched = stretched.suits(frame, request.powers, limits)
        is_needless = is_centred.all() & ~is_stretched.all()
        sizes = settings.sizes, settings.multiply, settings.spared_share
        rule = partial(stretched.stretched_trapezoid, request.kind, frame, *arguments, *sizes)
        progress = only_if(is_stretched.any() & ~is_needless, rule, progress)
    sums, done = progress

    def second_rule() -> Progress:
        start = frame._replace(tilt=sums.tilt)
        others, holds = centred.centred_trapezoid(request.kind, start, *arguments)
        return _either(done, sums, others), done | holds

    least = int(size * settings.least_share) if size > 4 * settings.gathered_rows else 0
    return only_if((is_centred & ~done).sum(dtype=np.int32) > least, second_rule, progress)


def by_window(request: Request, rows: Rows, frame: Frame) -> Sums:
    method = partial(window_sum, request.kind, low=rows.low, high=rows.high)
    sums = (
        solve_mean(method, frame, rows.location, request.powers) if request.by_mean else method(frame, request.powers)
    )
    return _with_limits(request, rows, sums)


def by_every_method(request: Request, settings: Settings, rows: Rows, stretches: bool = True) -> Sums:
    """For few rows, where gathering those that are left would cost more than it saves."""
    sums, done = by_trapezoids(request, settings, rows, frame_of(request, rows), stretches)
    left = Frame(xp.where(done, np.nan, sums.anchor), sums.tilt, rows.shape)
    return only_if(~done.all(), lambda: _either(done, sums, by_window(request, rows, left)), sums)


def interpolates(settings: Settings, rows: Rows) -> bool:
    return rows.has_shared_limits and rows.shape.ndim == 0 and rows.location.size >= settings.shared_rows


def at_nodes(interpolation: Interpolation, settings: Settings, nodes: Rows) -> Sums:
    """The sums of a segment's nodes. A node with NaN fails the segment, whose rows are then summed one by one."""
    request, nodes = interpolation.node_request, nodes.in_full()
    if nodes.low is not None or degree(request.powers) > 3:  # the stretched rule's rounding would fail the check
        return by_every_method(request, settings, nodes, stretches=degree(request.powers) <= 3)
    sums, done = by_trapezoids(request, settings, nodes, frame_of(request, nodes))
    return sums._replace(log_total=xp.where(done, sums.log_total, np.nan))
