"""Apply a method to rows of parameters, whatever they hold: make the frames, sum them, and answer for the rest."""

from functools import partial

import jax
import numpy as np

from comjax.series.arrays import Array, on_host, only_if, xp
from comjax.series.elementary import epsilon, exponential
from comjax.series.frame import Frame, in_range, locate, retilt
from comjax.series.fusion.formulas import one_kernel
from comjax.series.fusion.kernels import computed_once
from comjax.series.fusion.reductions import any_row
from comjax.series.methods.interpolate import Interpolation
from comjax.series.methods.mean import first_guess, in_turns, solve_mean
from comjax.series.methods.table import from_table
from comjax.series.methods.tuning import Tuning
from comjax.series.methods.walk import Totals, walk
from comjax.series.request import Progress, Request, Rows, Sums


def is_valid(rows: Rows, by_mean: bool = False) -> Array:
    valid = (rows.shape >= 0) & ((rows.location >= 0) if by_mean else ~xp.isnan(rows.location))
    return valid if rows.low is None or rows.high is None else valid & (rows.low >= 0) & (rows.low <= rows.high)


@one_kernel
def _anchor_and_tilt(request: Request, rows: Rows, location: Array) -> tuple[Array, Array]:
    """The rows' location comes again, last, since the limits and the shape may be constants."""
    rows = rows._replace(location=xp.where(is_valid(rows, request.by_mean), location, np.nan))
    return (first_guess(rows.location, rows.shape) if request.by_mean else locate(request.kind, *rows))[:2]


def frame_of(request: Request, rows: Rows) -> Frame:
    """The frame to sum in, which is NaN for an invalid row. For a mean it is a guess."""
    return Frame(*_anchor_and_tilt(request, rows, rows.location), rows.shape)


@one_kernel
def _with_limits(request: Request, rows: Rows, sums: Sums) -> Sums:
    """Answer for the rows that no method can sum: NaN if invalid, and the limit if the peak overflows."""
    valid = is_valid(rows, request.by_mean)
    beyond, zero = ~in_range(sums.anchor), xp.zeros_like(rows.location)
    if on_host(valid, beyond) and (valid & ~beyond).all():
        return sums
    log_rate, leading = zero, zero + np.inf
    if not request.by_mean:
        log_rate = rows.location if rows.pivot is None else retilt(rows.location, rows.shape, rows.pivot, zero)
        # log Z is shape * mu and a few logarithms, so it can be finite and exact when mu itself is not.
        root = exponential(log_rate / (2 * rows.shape))
        leading = rows.shape * root * root
        leading = xp.where(leading > 1024 / epsilon(zero), leading, np.inf)
    limit = Sums(
        zero, xp.where(log_rate < np.inf, log_rate, 0.0), leading, dict.fromkeys(request.powers, zero + np.inf)
    )
    return jax.tree.map(lambda near, far: xp.where(valid, xp.where(beyond, far, near), np.nan), sums, limit)


@one_kernel
def _from_totals(request: Request, rows: Rows, totals: Totals) -> Sums:
    return _with_limits(request, rows, totals.sums())


def by_table(request: Request, tuning: Tuning, rows: Rows, frame: Frame) -> Progress:
    table = partial(from_table, request.kind, powers=request.powers, tuning=tuning, limits=(rows.low, rows.high))
    if request.by_mean:
        return in_turns(table, frame, rows.location, request.powers)
    return table(frame, None)


def by_walk(request: Request, tuning: Tuning, rows: Rows, frame: Frame) -> Sums:
    method = partial(walk, request.kind, tuning=tuning, low=rows.low, high=rows.high)
    if request.by_mean:
        return _with_limits(request, rows, solve_mean(method, frame, rows.location, request.powers))
    return _from_totals(request, rows, method(frame, request.powers))


def by_table_then_walk(request: Request, tuning: Tuning, rows: Rows) -> Sums:
    """For few rows, where gathering those that the table leaves would only add to the compilation."""
    sums, holds = by_table(request, tuning, rows, frame_of(request, rows))

    def finish() -> Sums:
        walked = by_walk(request, tuning, rows, Frame(xp.where(holds, np.nan, sums.anchor), sums.tilt, rows.shape))
        return computed_once(jax.tree.map(partial(xp.where, holds), sums, walked))

    return only_if(any_row(~holds), finish, sums)


def interpolates(tuning: Tuning, rows: Rows) -> bool:
    return rows.has_shared_limits and rows.shape.ndim == 0 and rows.location.size >= tuning.shared_rows


def beside(fast: Interpolation, tuning: Tuning, rows: Rows) -> Sums:
    """The sums of an interpolation's nodes, or of rows that it leaves."""
    request = fast.node_request
    if fast.takes_table:
        return by_table_then_walk(request, tuning, rows)
    return by_walk(request, tuning, rows, frame_of(request, rows))
