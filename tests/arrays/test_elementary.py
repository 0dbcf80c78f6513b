import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from comjax.arrays.elementary import _log, log_ratio_and_deviance, logarithm, power_of_two
from comjax.sums.methods.euler_maclaurin import HEAD, JUNCTION, head_weights
from comjax.sums.stirling import stirling_part, stirling_remainder
from tests.support import both_precisions


def exact(function, *columns):
    with mpmath.workdps(50):
        return np.array([float(function(*(mpmath.mpf(float(x)) for x in row))) for row in zip(*columns, strict=True)])


def test_exp_is_within_two_roundings():
    x = np.r_[np.linspace(-1020, 60, 3001), np.linspace(-1, 1, 1001)]
    np.testing.assert_allclose(power_of_two(jnp.array(x)), exact(lambda x: 2**x, x), rtol=4.5e-16)
    assert power_of_two(jnp.array([0.0, -1100, -np.inf, np.nan])).tolist() == [1, 0, 0, 0]


@both_precisions
def test_log_ratio_and_deviance_keep_their_digits_as_the_gap_closes():
    rng = np.random.default_rng(0)
    pivot = jnp.exp(rng.uniform(0, 30, 2000))
    x = pivot * jnp.exp(rng.normal(size=2000) * 10 ** rng.uniform(-6, 1, 2000))
    log, deviance = log_ratio_and_deviance(x, pivot, x - pivot)
    eps = np.finfo(x.dtype).eps
    np.testing.assert_allclose(log, exact(lambda x, p: mpmath.log(x / p), x, pivot), rtol=4 * eps)
    np.testing.assert_allclose(deviance, exact(lambda x, p: x * mpmath.log(x / p) - x + p, x, pivot), rtol=32 * eps)


@both_precisions
def test_the_logarithm_holds_over_all_floats():
    limits = np.finfo(jnp.zeros(()).dtype)
    x = jnp.array(np.r_[np.geomspace(float(limits.tiny), float(limits.max) / 4, 2001), np.linspace(0.5, 2, 2001)])
    np.testing.assert_allclose(logarithm(x), exact(mpmath.log, x), rtol=4 * limits.eps)
    np.testing.assert_array_equal(logarithm(jnp.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_compiled_logarithm_holds_for_the_subnormal_numbers_that_a_gpu_keeps(dtype):
    """XLA makes them 0 on a CPU, so its arithmetic runs in NumPy here."""
    limits = np.finfo(dtype)
    x = np.geomspace(float(limits.smallest_subnormal), 4 * float(limits.tiny / limits.eps), 301).astype(dtype)
    assert _log(x, None, x - 1).dtype == dtype
    np.testing.assert_allclose(_log(x, None, x - 1), exact(mpmath.log, x), rtol=4 * limits.eps)
    for a, b in (x, x[::-1]), (x, 0 * x + 3e-3), (0 * x + 0.5, x), (x[1:], x[:-1]), (0 * x + 3e38, x):
        want = exact(lambda a, b: mpmath.log(a / b), a, b)
        with np.errstate(over="ignore"):  # in the half deviance, which is not used
            got = _log(a, b, a - b)
        np.testing.assert_allclose(got, want, rtol=4 * limits.eps, atol=64 * limits.eps)


def test_stirling_part():
    k = np.r_[0:40, 1e3, 1e9, np.geomspace(10, 1e9, 200)]
    want = exact(lambda k: mpmath.loggamma(k + 1) - k * mpmath.log(max(k, 1)) + k, k)
    np.testing.assert_allclose(stirling_part(jnp.array(k)), want, rtol=5e-16, atol=3e-16)


@both_precisions
def test_stirlings_remainder_is_exact_at_counts_and_close_between_the_first():
    def remainder(x):
        return mpmath.loggamma(x + 1) - x * mpmath.log(x) + x - mpmath.log(2 * mpmath.pi * x) / 2

    exactly, between = jnp.array(np.r_[1:10, np.geomspace(10, 1e9, 500)]), jnp.linspace(1, 10, 500)
    eps = np.finfo(exactly.dtype).eps
    np.testing.assert_allclose(stirling_remainder(exactly), exact(remainder, exactly), rtol=0, atol=eps / 4)
    np.testing.assert_allclose(stirling_remainder(between), exact(remainder, between), rtol=0, atol=3e-4)


def test_head_and_integral_give_a_geometric_sum():
    slope = np.array([1e-6, 0.01, 0.26])
    total = head_weights() @ np.exp(-np.arange(HEAD)[:, None] * slope) + np.exp(-JUNCTION * slope) / slope
    np.testing.assert_allclose(total, -1 / np.expm1(-slope), rtol=1e-15)
