"""Solve for the tilt at which a CMP has a given mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from comjax.series.arrays import Array, xp
from comjax.series.elementary import epsilon, exponential, horner, log_one_plus, log_ratio
from comjax.series.frame import TWO_COUNTS, Frame, pivot_of
from comjax.series.fusion.formulas import one_kernel
from comjax.series.fusion.kernels import short_loop
from comjax.series.fusion.reductions import over_rows
from comjax.series.methods.moments import powers_above, retilted
from comjax.series.methods.walk import Totals
from comjax.series.request import ONE, UU, UUU, UUUU, Power, Progress, Sums, U, ordered

_MOST_PASSES = 40  # one or two are usual; a row that uses them all gives NaN
_ORDER = 3  # of the series by which the sums follow the last step; at large means it saves the second pass
_MOST_TURNS = 3  # of the table
_NARROW = 2.5  # where the log terms bend by more than this at the anchor, three counts hold the mass
_SHORT_CHUNK = 2048  # a turn of this many rows costs about as much as sending one of them to the general method


class _Solve(NamedTuple):
    passes: Array
    left: Array  # how many rows another pass would serve
    settled: Array
    sums: Sums


def _until_settled(
    improve: Callable[[Frame, Array], tuple[Sums, Array, Array]],
    guess: Frame,
    powers: tuple[Power, ...],
    spare: int,
    most: int,
) -> Progress:
    """Repeat `improve` while it would serve more than `spare` rows.

    It takes a frame and the rows that have settled, and gives the sums, those rows, and the ones to take again.
    """
    anchor, tilt, nu = guess

    def one_pass(state: _Solve) -> _Solve:
        sums, settled, again = improve(Frame(anchor, state.sums.tilt, nu), state.settled)
        return _Solve(state.passes + 1, over_rows(totals=[again])[0], settled, sums._replace(anchor=None))

    sums = Sums(None, tilt, tilt, dict.fromkeys(powers, tilt))
    start = _Solve(np.int32(0), np.int32(tilt.size), xp.zeros_like(tilt, bool), sums)
    *_, settled, sums = short_loop(lambda state: (state.left > spare) & (state.passes < most), one_pass, start)
    return sums._replace(anchor=anchor), settled


def _fitted_lag(mean: Array, nu: Array) -> Array:
    """The lag in rate = mean * (mean + lag)^(nu - 1), which is exact at nu = 0 and 1 whatever the lag.

    This one is right to second order in 1 / mean, and has terms for small means from a minimax fit. For nu up to 2.5,
    and for any nu at means from 3, the log rate is then close enough for the table's one step.
    """
    nu = xp.minimum(nu, 100)
    x = xp.minimum(mean * nu, 1e6)
    far = x * x * (0.0099 + 0.0013 * nu * nu)
    slow = 1 + nu * (0.2223 + 0.0616 * nu) + (4 + nu) * far
    fast = mean * nu * (0.8272 + x * (0.1191 + 0.025 * nu * nu) + 12 * far)
    return 0.5 + 0.5 * slow / (slow + fast)


def first_guess(mean: Array, nu: Array) -> Frame:
    """A frame at a count next to the mean, with about the right tilt."""
    anchor = xp.round(mean)
    # A law on two counts has a tilt as large as nu / mean at the lower one, whose rounding would swamp the odds.
    # The upper one costs a tiny excess its digits, so it serves that only once the tilt loses half its own.
    excess = xp.maximum(mean - anchor, TWO_COUNTS * epsilon(mean) ** 0.5)
    anchor = xp.where((anchor > 0) & (mean > anchor) & (nu * excess > TWO_COUNTS * anchor), anchor + 1, anchor)
    offset, pivot = mean - anchor, pivot_of(anchor)
    gap = xp.where(anchor == 0, offset - 1, offset)
    toward = xp.where(gap > 0, 1 - gap, xp.where(anchor == 0, offset, 1 + gap))
    # The two cases share their logarithms.
    is_narrow = (nu > _NARROW * (pivot + 0.45)) & (toward > 0)
    log = log_one_plus(xp.where(is_narrow, 1.0, _fitted_lag(mean, nu)) / xp.where(is_narrow, pivot, mean))
    # With weights exp(-tilt), 1 and exp(tilt - bend) around the pivot, the mean is a quadratic in exp(tilt).
    bend = nu * log
    root = xp.abs(gap) + xp.sqrt(gap * gap + 4 * toward * (2 - toward) * exponential(-bend))
    odds = log_ratio(xp.where(is_narrow, 2 * toward, mean), xp.where(is_narrow, root, pivot))
    narrow = xp.where(gap == 0, bend / 2, xp.where(gap > 0, bend - odds, odds))
    tilt = xp.where(is_narrow, narrow, nu * odds + (nu - 1) * log)
    return Frame(anchor, xp.where(mean == 0, -np.inf, tilt), nu)


def _finite_or_zero(x: Array) -> Array:
    return xp.where(xp.isfinite(x), x, 0.0)


def _step(sums: Sums, offset: Array) -> tuple[Array, Array]:
    """The change of tilt that reaches the mean, and the length on which tilts are measured."""
    first, second, third, fourth = (sums.moments[power] for power in (U, UU, UUU, UUUU))
    variance = xp.where(second == np.inf, np.inf, second - first * first)
    skew = (third - first * (3 * variance + first * first)) / variance
    excess = (fourth - first * (4 * third - first * (6 * second - 3 * first * first))) / variance - 3 * variance
    is_met = xp.abs(offset - first) <= epsilon(offset) * xp.abs(offset)  # over a tiny variance, rounding is a long step
    newton = xp.where(is_met, 0.0, (offset - first) / variance)
    # Reverting the cumulant series saves a pass: exactly to third order, and to fourth as for a Poisson.
    # It is trusted only as a small correction.
    correction = _finite_or_zero(newton * horner([-skew / 2, skew * skew / 2 - excess / 6, -(skew**3) / 4], newton))
    # Half a standard deviation cannot cross the pole that a geometric series has at rate 1.
    length = 1 / xp.maximum(2 * xp.sqrt(variance), 1)
    return xp.clip(newton * (1 + xp.clip(correction, -0.5, 0.5)), -length, length), length


@one_kernel
def _take_step(mean: Array, walked: Totals, settled: Array, powers: tuple[Power, ...]) -> tuple[Any, ...]:
    """The tilt, the log total and the moments after a step, and whether they have settled."""
    sums = walked.sums()
    (step, length), eps = _step(sums, mean - sums.anchor), epsilon(mean)
    totals = {power: _finite_or_zero(x) for power, x in sums.moments.items()}
    # The sums follow the last step by its series, whose higher terms can overflow where the moments do not.
    is_whole = xp.isfinite(sum(sums.moments.values()))
    most = length * xp.where(is_whole, eps ** (1 / (_ORDER + 1)), 2 * eps**0.5)
    settled = settled | ~(xp.abs(step) > most + 4 * eps * xp.abs(sums.tilt))
    gain = retilted(totals | {ONE: 0.0}, ONE, step, _ORDER)
    share = 1 / (1 + gain)
    moved = {p: retilted(totals | {p: sums.moments[p]}, p, step, _ORDER) * share for p in powers}
    # A step that settles is so small that a series gives log(1 + gain), in far less code than `log_one_plus`.
    log = gain * horner([(-1) ** n / (n + 1) for n in range(_ORDER)], gain)
    return sums.tilt + step, sums.log_total + log, moved, settled


def solve_mean(
    method: Callable[[Frame, tuple[Power, ...]], Totals], guess: Frame, mean: Array, powers: tuple[Power, ...]
) -> Sums:
    """The sums, by `method`, of the CMP with this mean."""
    needed = ordered(powers_above([U, *powers], _ORDER))

    def improve(frame: Frame, settled: Array) -> tuple[Sums, Array, Array]:
        *results, settled = _take_step(mean, method(frame, needed), settled, powers)
        return Sums(frame.anchor, *results), settled, ~settled

    sums, settled = _until_settled(improve, guess, powers, 0, _MOST_PASSES)
    return jax.tree.map(lambda x: xp.where(settled, x, np.nan), sums)._replace(anchor=guess.anchor)


def in_turns(
    table: Callable[[Frame, Array], Progress], guess: Frame, mean: Array, powers: tuple[Power, ...]
) -> Progress:
    """The same by the table, which takes its own last step. Another turn settles what one has only brought closer.

    That is usual from nu = 3 on, at means below 4. A long chunk leaves up to an eighth of its rows unsettled instead.
    """

    def turn(frame: Frame, _: Array) -> tuple[Sums, Array, Array]:
        sums, holds = table(frame, mean)
        return sums, holds, ~holds & (xp.abs(sums.tilt - frame.tilt) > 0)

    return _until_settled(turn, guess, powers, max(mean.size - _SHORT_CHUNK, 0) // 8, _MOST_TURNS)
