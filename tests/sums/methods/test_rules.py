"""The rules that stand for a sum over every count, at the edges of where they are used, against that sum."""

from functools import partial

import mpmath
import numpy as np
import pytest

from comjax.sums.frame import Frame, locate
from comjax.sums.methods.centred_trapezoid import centred_trapezoid
from comjax.sums.methods.stretched_trapezoid import SIZES, stretched_trapezoid
from comjax.sums.methods.window_sum import window_sum
from comjax.sums.request import UU, U, V
from comjax.sums.terms import CMP, DOUBLE_POISSON
from tests.support import both_precisions

POWERS = V, U, UU
both_kinds = pytest.mark.parametrize("kind", [CMP, DOUBLE_POISSON], ids=lambda kind: kind.name)


@mpmath.workdps(30)
def by_every_count(kind, anchor, tilt, shape):
    def parts(k):
        leading = k * mpmath.log(max(k, 1)) - k
        rest = mpmath.loggamma(k + 1) - leading
        return leading + kind.stirling_share * rest, (1 - kind.stirling_share) * rest

    (statistic, stirling), sums, k, term = parts(int(anchor)), np.zeros(4, object), 0, 1
    while k <= anchor + 3 or term > 1e-25:
        (t, s), u = parts(k), k - int(anchor)
        v = t - statistic - u * mpmath.log(max(anchor, 1))
        term = mpmath.exp(mpmath.mpf(tilt) * u - mpmath.mpf(shape) * v - (s - stirling))
        sums, k = sums + np.array([term, term * v, term * u, term * u * u]), k + 1
    return [float(x) for x in (mpmath.log(sums[0]), *(sums[1:] / sums[0]))]


def assert_sums(kind, frame, sums, tolerance):
    want = np.array([by_every_count(kind, *row) for row in zip(*frame, strict=True)]).T
    got = np.array([sums.log_total, *map(sums.moments.get, POWERS)])
    scale = 1 + np.abs(want)
    scale[2] = np.maximum(scale[2], np.sqrt(want[3]))  # the mean's distance from the anchor, in standard deviations
    np.testing.assert_array_less(np.abs(got - want) / scale, tolerance)


@both_kinds
@pytest.mark.parametrize("sizes", [SIZES, (128,)])
def test_the_stretched_rule_holds_up_to_its_bounds(kind, sizes):
    anchor, shape = np.array([[0, 0.02], [3, 7.5], [4, 0.05], [13, 7.5], [20, 5], [33, 3], [100, 1], [128, 0.78]]).T
    tilt = np.where(anchor == 0, -0.1, 0.4 * shape / np.maximum(anchor, 1))
    widest = np.array([[128, 1.25e-4, 0.04], [0, -0.045, 1e-4]]).T  # these reach the last nodes
    frame = Frame(*np.hstack([[anchor, tilt, shape], widest]))
    sums, holds = stretched_trapezoid(kind, frame, None, POWERS, (None, None), sizes)
    assert holds.all()
    assert_sums(kind, frame, sums, 3e-13)  # the rounding of T(k), which is up to 500


@both_kinds
def test_the_stretched_rule_reaches_nearly_geometric_laws_with_huge_counts(kind):
    anchor, shape = np.array([[0, 1e-9], [3e4, 3e-5], [2e6, 3e-5], [5e8, 1e-8], [6e9, 1e-8]]).T
    frame = Frame(anchor, np.where(anchor == 0, -1e-8, 0.0), shape)
    sums, holds = stretched_trapezoid(kind, frame, None, POWERS, (None, None), SIZES)
    with np.errstate(all="ignore"):
        want = window_sum(kind, frame, POWERS)
    assert holds.all()
    np.testing.assert_allclose(sums.log_total, want.log_total, rtol=0, atol=5e-13)
    np.testing.assert_allclose([sums.moments[x] for x in (V, UU)], [want.moments[x] for x in (V, UU)], rtol=2e-11)


def test_the_stretched_rule_leaves_what_its_grid_cannot_resolve():
    frame = Frame(*np.array([[5, 0, 8], [30, 0, 3.5], [200, 0, 0.45], [0, -1e-12, 0]]).T)
    assert not stretched_trapezoid(CMP, frame, None, POWERS, (None, None), SIZES)[1].any()


@both_kinds
def test_the_centred_rule_holds_from_narrow_laws_to_bells_that_nearly_reach_zero(kind):
    anchor, shape = np.array([[20, 6], [24, 4.5], [64, 1], [650, 0.1], [310, 100], [3, 9], [1, 40], [9, 8]]).T
    frame = Frame(anchor, shape / anchor * np.array([0, 0.4, 0.5, 0.1, 0.4, 0.2, -0.3, 0.5]), shape)
    sums, holds = centred_trapezoid(kind, frame, None, POWERS, (None, None))
    assert holds.all()
    assert_sums(kind, frame, sums, 4e-15)


@both_kinds
def test_the_window_sum_holds_for_short_and_long_windows(kind):
    frame = Frame(*np.array([[0, -0.01, 1e-6], [3, 0.1, 2], [90, 0, 1], [850, 0, 0.01], [310, 0.1, 100]]).T)
    with np.errstate(all="ignore"):
        assert_sums(kind, frame, window_sum(kind, frame, POWERS), 1e-14)


@both_kinds
@both_precisions
def test_each_rule_agrees_with_the_window_sum_wherever_it_says_that_it_holds(kind, x64):
    rng, dtype = np.random.default_rng(0), np.float64 if x64 else np.float32
    shape, mu = (10 ** rng.uniform(*x, 20_000) for x in [(-4, 3), (-3, 6)])
    with np.errstate(all="ignore"):
        frame = locate(kind, (shape * np.log(mu)).astype(dtype), shape.astype(dtype), None, None, None)
        want = window_sum(kind, frame, POWERS)
        scale = {U: np.sqrt(want.moments[UU]), UU: want.moments[UU], V: np.maximum(want.moments[V], 1)}
        for rule in partial(stretched_trapezoid, sizes=SIZES), centred_trapezoid:
            got, holds = rule(kind, frame, None, POWERS, (None, None))
            assert holds.mean() > 0.3
            gaps = [(got.moments[x] - want.moments[x]) / scale[x] for x in POWERS]
            gaps.append((got.log_total - want.log_total) / np.maximum(want.log_total, 1))
            assert np.nanmax(np.abs(gaps)[:, holds]) < 4000 * np.finfo(dtype).eps


def test_the_double_poissons_peak_is_the_count_of_least_deviance():
    below = np.array([0, 1, 2, 7, 1000.0])
    with mpmath.workdps(30):
        tie = np.array([float(mpmath.mpf(k + 1) ** (k + 1) / mpmath.mpf(k) ** k / mpmath.e) for k in below])
    np.testing.assert_array_equal(DOUBLE_POISSON.peak(tie * (1 - 1e-15)), below)
    np.testing.assert_array_equal(DOUBLE_POISSON.peak(tie * (1 + 1e-15)), below + 1)
