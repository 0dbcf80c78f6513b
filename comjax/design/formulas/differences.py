"""The slope of a function of rows that is known only by its values, as a formula's Python code is.

Each cell takes one-sided difference quotients at ever shorter steps, with Richardson's extrapolation, until they
settle. So it finds its own scale, however skewed the rows are. The quotients on the far side of a jump, or outside the
function's domain, never settle, and the other side is used.
"""

from collections.abc import Callable

import numpy as np

_FIRST_STEP = 0.01  # of the span of the rows
_SHRINK = np.pi  # irrational, so that the steps never fall in with a staircase or a period
_MOST_STEPS = 50
_SETTLED, _USABLE = 1e-9, 1e-4  # relative changes between two extrapolations
_NEARLY_SETTLED = 1e-6  # a change that grows again from below this is the function's own rounding
_LEAST_ROOM = 0.01  # a side with less than this share of the first step yields to the other
_MOST_NOISE = 1e-3  # the share of a quotient that rounding may be

Function = Callable[[np.ndarray], np.ndarray]  # from one number a row to rows by columns, NaN where it has no value


def _extrapolated(steps: list[np.ndarray], quotients: list[np.ndarray]) -> np.ndarray:
    """The parabola through the last three quotients, at the step 0, by Neville's scheme."""
    (a, b, c), (p, q, r) = steps[-3:], quotients[-3:]
    coarse, fine = q + (q - p) * b / (a - b), r + (r - q) * c / (b - c)
    return fine + (fine - coarse) * c / (a - c)


def _one_side(
    function: Function, x: np.ndarray, own: np.ndarray, first: np.ndarray, usual: np.ndarray, leaves_out_own: bool
) -> np.ndarray:
    """The slopes in the direction of the `first` steps, or NaN. `usual` is the size of each column's slope."""
    rounding, best = 8 * np.finfo(own.dtype).eps, np.full(own.shape, np.nan)
    least, is_open = np.full(own.shape, _USABLE), np.broadcast_to(first[:, None] != 0, own.shape)
    base, at_base, last, steps, quotients = x, own.astype(float), best, list[np.ndarray](), list[np.ndarray]()
    for level in range(_MOST_STEPS):
        if not is_open.any():
            break
        there = x + first / _SHRINK**level
        value, width = function(there), (there - base)[:, None]
        quotient = (value - at_base) / width
        steps, quotients = [*steps[-2:], (there - x)[:, None]], [*quotients[-2:], quotient]
        size = np.abs(quotient) + usual
        noise = rounding * (np.abs(value) + np.abs(x[:, None] * quotient)) / np.abs(width)
        is_open = is_open & (width != 0) & ~(noise > _MOST_NOISE * size)
        if leaves_out_own:
            base, at_base = there, value
        if level >= 2:
            slope = _extrapolated(steps, quotients)
            change = np.where(slope == last, 0.0, np.abs(slope - last) / size)
            better = is_open & (change < least)
            best, least, last = np.where(better, slope, best), np.where(better, change, least), slope
            is_open = is_open & (least > _SETTLED) & ~((least < _NEARLY_SETTLED) & (change > 2 * least))
    return best


def slopes(function: Function, x: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    """The slope of each column in each row's x, or NaN where it has no finite one.

    At a kink it is the mean of the two sides, and at a jump that of the piece on which the row lies. Values outside
    `lowest` to `highest`, where a spline ends, are tried only if those inside give no answer.
    """
    own, span = function(x), highest - lowest or max(abs(highest), 1.0)
    step = np.full(len(x), _FIRST_STEP * span)
    inside = np.minimum(step, highest - x), -np.minimum(step, x - lowest)
    found = np.full(own.shape, np.nan)
    with np.errstate(all="ignore"):
        usual = 0.1 * (np.ptp(own, axis=0) + 1e-6 * np.abs(own).max(0)) / span
        for sides, leaves_out_own in (inside, False), ((step, -step), False), (inside, True):
            if (pending := np.isnan(found).any(1)).any():
                up, down = (_one_side(function, x, own, side * pending, usual, leaves_out_own) for side in sides)
                no_up, no_down = (np.abs(side[:, None]) < _LEAST_ROOM * step[0] for side in sides)
                both = np.where(np.isnan(down) | no_down, up, np.where(np.isnan(up) | no_up, down, (up + down) / 2))
                both = np.where(np.isnan(both), np.fmax(up, down), both)
                found = np.where(np.isnan(found), both, found)
    return found
