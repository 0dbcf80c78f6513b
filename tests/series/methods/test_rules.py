"""The rules that stand for a sum over every count, at the edges of where they are used, against that sum."""

import mpmath
import numpy as np
import pytest

from comjax.series.frame import Frame
from comjax.series.methods.table import from_table
from comjax.series.methods.tuning import HOST
from comjax.series.methods.walk import blocks_needed, walk
from comjax.series.request import UU, U, V
from comjax.series.terms import CMP, DOUBLE_POISSON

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
    np.testing.assert_allclose([sums.log_total, *map(sums.moments.get, POWERS)], want, rtol=tolerance, atol=tolerance)


@both_kinds
def test_the_stretched_grid_holds_up_to_its_bounds(kind):
    anchor, shape = np.array([[0, 0.02], [3, 8], [4, 0.05], [12, 8], [20, 5], [33, 3], [100, 1], [128, 0.78]]).T
    tilt = np.where(anchor == 0, -0.1, 0.4 * shape / np.maximum(anchor, 1))
    widest = np.array([[128, 1.25e-4, 0.04], [0, -0.045, 1e-4]]).T  # these reach the last nodes
    frame = Frame(*np.hstack([[anchor, tilt, shape], widest]))
    sums, holds = from_table(kind, frame, None, POWERS, HOST, (None, None))
    assert holds.all()
    assert_sums(kind, frame, sums, 3e-13)  # the rounding of T(k), which is up to 500


def test_the_table_leaves_what_its_grid_cannot_resolve():
    frame = Frame(*np.array([[5, 0, 8.5], [30, 0, 3.5], [200, 0, 0.45], [0, -0.01, 0]]).T)
    assert not from_table(CMP, frame, None, POWERS, HOST, (None, None))[1].any()


@both_kinds
def test_a_bell_takes_one_block_down_to_where_it_meets_zero_or_turns_narrow(kind):
    anchor, shape = np.array([[20, 6], [24, 4.5], [90, 1], [850, 0.1], [310, 100]]).T
    frame = Frame(anchor, shape / anchor * np.array([0, 0.9, 0.5, 0.1, 0.9]), shape)
    with np.errstate(all="ignore"):
        assert (blocks_needed(frame, None, None) == 1).all()
        assert_sums(kind, frame, walk(kind, frame, POWERS, HOST).sums(), 4e-15)


def test_the_double_poissons_peak_is_the_count_of_least_deviance():
    below = np.array([0, 1, 2, 7, 1000.0])
    with mpmath.workdps(30):
        tie = np.array([float(mpmath.mpf(k + 1) ** (k + 1) / mpmath.mpf(k) ** k / mpmath.e) for k in below])
    np.testing.assert_array_equal(DOUBLE_POISSON.peak(tie * (1 - 1e-15)), below)
    np.testing.assert_array_equal(DOUBLE_POISSON.peak(tie * (1 + 1e-15)), below + 1)
