"""From rows of parameters, whatever they hold, to the frames that a method sums, and back."""

import jax
import numpy as np

from comjax.series.arrays import Array, only_if, xp
from comjax.series.elementary import epsilon
from comjax.series.frame import Frame, in_range, locate
from comjax.series.methods.mean import first_guess
from comjax.series.request import Progress, Request, Rows, Sums


def is_valid(rows: Rows, by_mean: bool = False) -> Array:
    valid = (rows.shape >= 0) & ((rows.location >= 0) if by_mean else ~xp.isnan(rows.location))
    return valid if rows.low is None or rows.high is None else valid & (rows.low >= 0) & (rows.low <= rows.high)


def frame_of(request: Request, rows: Rows) -> tuple[Frame, Array | None]:
    """The frame to sum in, which is NaN for an invalid row. For a mean it is a guess, with the target of u."""
    rows = rows._replace(location=xp.where(is_valid(rows, request.by_mean), rows.location, np.nan))
    if not request.by_mean:
        return locate(request.kind, *rows), None
    guess = first_guess(rows.location, rows.shape)
    return guess, rows.location - guess.anchor


def with_limits(request: Request, rows: Rows, progress: Progress) -> Progress:
    """Answer for the rows that no method can sum: NaN if invalid, and the limit if the peak overflows."""
    (sums, holds), valid = progress, is_valid(rows, request.by_mean)
    beyond, zero = ~in_range(sums.anchor), xp.zeros_like(rows.location)

    def answer() -> Sums:
        log_rate = zero if request.by_mean else rows.location
        log_rate = log_rate if rows.pivot is None else log_rate + rows.shape * xp.log(rows.pivot)
        # log Z is shape * mu and a few logarithms, so it can be finite and exact when mu itself is not.
        leading = xp.exp(log_rate / rows.shape + xp.log(rows.shape))
        leading = xp.where(leading > 1024 / epsilon(zero), leading, np.inf)
        limit = Sums(
            zero, xp.where(log_rate < np.inf, log_rate, 0.0), leading, dict.fromkeys(request.powers, zero + np.inf)
        )
        return jax.tree.map(lambda near, far: xp.where(valid, xp.where(beyond, far, near), np.nan), sums, limit)

    return only_if((beyond | ~valid).any(), answer, sums), holds | beyond | ~valid
