"""The trapezoid rule about the anchor, for laws that are narrow or that are a bell clear of 0.

Formula. The sum over the counts is h times the sum of the terms at anchor + h j, for j from -14 to 17. With
sd^2 = anchor / shape, the spacing h is 0.66 sd, or 1 if that is more. At h = 1 the nodes are the counts themselves.

Region. For h = 1, a shape from 2.5 up, where 32 counts hold the mass. For a larger h, a sharpness shape * anchor from
60 up (20 in float32), and no limit among the nodes. Each row is checked: its terms at both ends must be negligible.

Error. At h = 1 there is none but the two tails, and the terms are log-concave, so each tail is negligible once its
first term is. At a larger h the sum and the rule both equal the integral, up to aliasing. For a normal curve that is
exp(-2 pi^2 sd^2 / h^2) = 2e-20, and the skew at a sharpness of 60 raises it to 5e-18. The mass at 0, where the terms
stop being smooth, is exp(-sharpness). All is measured from the anchor, so no moment cancels.
"""

from collections.abc import Sequence

import numpy as np

from comjax.arrays.either import Array, only_if, product, xp
from comjax.arrays.elementary import LOG2_E, epsilon, is_double, logarithm, power_of_two
from comjax.sums.frame import Frame, Statistics, depth, in_range, last_log_term, log_term, monomial, statistics
from comjax.sums.methods.mean import follow_to_mean
from comjax.sums.methods.moments import powers_above, shares
from comjax.sums.request import ONE, Limits, Power, Progress, Sums, U, ordered
from comjax.sums.terms import Terms

_BELOW, _ABOVE = 14, 17  # nodes on either side of the anchor: 9.2 and 11.2 standard deviations
_SPACING = 0.66
_LEAST_SHAPE = 2.5
_LEAST_SHARPNESS = {True: 60, False: 20}  # for float64 and float32
_LEAST_ANCHOR = {True: 16, False: 7}  # of a bell: Stirling's series must hold at every node that has mass
_STEEPEST = 5  # times the depth: the most shape over anchor at which the neighbours' terms are far from underflow
_TAYLOR_ORDER = {True: 5, False: 3}
_NEAREST, _FEW_COUNTS = 3, 1.5  # so many counts on either side hold all but 1e-5 from this shape over the anchor up


def _spacing(frame: Frame) -> Array:
    return xp.maximum(_SPACING * xp.sqrt(frame.pivot / frame.shape), 1)


def suits(frame: Frame, limits: Limits) -> Array:
    (anchor, tilt, shape), (low, high), h = frame, limits, _spacing(frame)
    is_narrow = (h == 1) & (shape >= _LEAST_SHAPE) & (shape <= _STEEPEST * depth(tilt) * frame.pivot)
    is_bell = (shape * anchor >= _LEAST_SHARPNESS[is_double(tilt)]) & (anchor >= _LEAST_ANCHOR[is_double(tilt)])
    is_bell = is_bell & (h > 1) & (xp.abs(tilt) * h < 1)
    if low is not None:
        is_bell = is_bell & (xp.maximum(anchor - _BELOW * h, 1) >= low) & (anchor + _ABOVE * h <= high)
    return (is_narrow | is_bell) & in_range(anchor)


def centred_trapezoid(
    kind: Terms, frame: Frame, mean: Array | None, powers: tuple[Power, ...], limits: Limits
) -> Progress:
    """Sum the flat rows in the region, and say which those are. With a `mean`, the tilt is a guess at its own."""
    (anchor, tilt, shape), (low, high), h = frame, limits, _spacing(frame)
    order, wanted = _TAYLOR_ORDER[is_double(tilt)], suits(frame, limits)
    needed = ordered([ONE, *powers] if mean is None else powers_above([ONE, U, *powers], order))
    steps = np.arange(-_BELOW, _ABOVE + 1, dtype=tilt.dtype)

    def at_nodes(j: np.ndarray) -> tuple[Array, Array]:
        """Which nodes are in the sum, and their statistics. The anchor is left out, for the sake of log(1 + tiny)."""
        u = j[:, None] * h
        count = anchor + u
        is_used = (count >= (0 if low is None else low)) & (j != 0)[:, None]
        return is_used if high is None else is_used & (count <= high), statistics(kind, anchor, xp.maximum(count, 0), u)

    def totals(
        tilt: Array, j: np.ndarray, is_used: Array, at: Statistics, needed: Sequence[Power]
    ) -> dict[Power, Array]:
        """With u in units of h, whose powers are the same for all rows."""
        log = log_term(kind, frame._replace(tilt=tilt).finite(), at)
        terms = xp.where(is_used, power_of_two(xp.minimum(log, depth(log)) * LOG2_E), 0.0)
        found: dict[Power, Array] = {}
        for rest in sorted({power[1:] for power in needed}):
            own = [power for power in needed if power[1:] == rest]
            sums = product(np.array([j ** power[0] for power in own]), monomial(terms, at, (0, *rest)))
            found |= dict(zip(own, sums, strict=True))
        return found

    def closer_guess() -> Array:
        """The first guess is poorest at a variance near 0.2, where the nearest counts are enough to mend it."""
        is_near, near = at_nodes(j := steps[np.abs(steps) <= _NEAREST])
        raw = totals(tilt, j, is_near, near, powers_above([ONE, U], 3))
        step = follow_to_mean(raw, 0.0, mean - anchor, True, tilt, [], 3)[0]
        return xp.where(is_on_few & (xp.abs(step) < 1), tilt + step, tilt)

    if mean is not None:
        is_on_few = wanted & (shape > _FEW_COUNTS * (frame.pivot + 0.5))
        tilt = only_if(is_on_few.any(), closer_guess, tilt)
    is_used, at = at_nodes(steps)
    raw, holds = totals(tilt, steps, is_used, at, needed), wanted
    if mean is not None:
        step, raw = follow_to_mean(raw, 0.0, (mean - anchor) / h, True, tilt, [ONE, *powers], order)
        # At most 1.5 spacings make a standard deviation, so the first term left out is about step^(order + 1).
        holds = wanted & (xp.abs(step) <= epsilon(tilt) ** (1 / (order + 1)))
        tilt = xp.where(wanted & (xp.abs(step) < 1), tilt + step / h, tilt)
    ends = Frame(anchor, tilt, shape).finite()
    for i in 0, -1:
        log = log_term(kind, ends, type(at)(*(x[i] if np.ndim(x) else x for x in at)))
        holds = holds & (~is_used[i] | (log < last_log_term(ends, low) + 2))
    log_total, inverse = shares(raw, True, None, order)
    moments = {power: monomial(raw[power] * inverse, at._replace(u=h), (power[0], 0, 0)) for power in powers}
    return Sums(anchor, tilt, log_total + logarithm(h), moments), holds
