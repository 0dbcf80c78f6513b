"""The tables are those of "Approximating the Conway-Maxwell-Poisson normalizing constant", in percent."""

import numpy as np
import pytest

from comjax import approximations as approx
from tests.reference.tables import Tables
from tests.support import cmp_log_mass

RATES, NUS = np.arange(0.1, 2.6, 0.2)[:, None], np.arange(1.1, 2.6, 0.2)
TABLE_2 = """
0.1 -1.9 -5.2 -8.9 -12.6 -16.0 -19.1 -21.9
-1.4 -4.4 -7.4 -10.2 -12.7 -14.9 -16.9 -18.6
-1.5 -4.2 -6.8 -9.0 -11.0 -12.7 -14.3 -15.6
-1.3 -3.8 -6.0 -7.9 -9.5 -11.0 -12.3 -13.4
-1.2 -3.3 -5.2 -6.9 -8.4 -9.7 -10.9 -11.9
-1.0 -2.9 -4.6 -6.2 -7.5 -8.7 -9.8 -10.7
-0.9 -2.6 -4.1 -5.5 -6.8 -7.9 -8.9 -9.8
-0.8 -2.3 -3.7 -5.0 -6.2 -7.3 -8.2 -9.1
-0.7 -2.1 -3.4 -4.6 -5.7 -6.7 -7.7 -8.5
-0.6 -1.9 -3.1 -4.3 -5.3 -6.3 -7.2 -8.1
-0.6 -1.7 -2.9 -3.9 -4.9 -5.9 -6.8 -7.6
-0.5 -1.6 -2.7 -3.7 -4.7 -5.6 -6.5 -7.3
-0.5 -1.5 -2.5 -3.5 -4.4 -5.3 -6.2 -7.0
"""
TABLE_3 = """
9.1 15.2 14.6 11.7 8.2 4.7 1.4 -1.6
1.9 2.8 1.9 0.5 -1.0 -2.5 -3.8 -4.9
0.6 0.6 -0.1 -1.0 -1.9 -2.7 -3.4 -4.0
0.19 -0.02 -0.6 -1.2 -1.8 -2.3 -2.8 -3.1
0.03 -0.2 -0.6 -1.1 -1.5 -1.9 -2.2 -2.4
-0.03 -0.3 -0.6 -0.9 -1.3 -1.5 -1.7 -1.8
-0.04 -0.3 -0.5 -0.8 -1.0 -1.2 -1.3 -1.4
-0.04 -0.2 -0.4 -0.6 -0.8 -0.9 -1.1 -1.1
-0.04 -0.2 -0.3 -0.5 -0.6 -0.8 -0.8 -0.9
-0.03 -0.1 -0.3 -0.4 -0.5 -0.6 -0.7 -0.7
-0.01 -0.1 -0.2 -0.3 -0.4 -0.5 -0.5 -0.5
-0.0 -0.1 -0.1 -0.2 -0.3 -0.4 -0.4 -0.4
0.0 -0.03 -0.1 -0.2 -0.2 -0.3 -0.3 -0.3
"""


def percent(function, rate, nu, **options):
    return 100 * np.expm1(function(np.log(rate), nu, **options) + cmp_log_mass(np.log(rate), nu)[0])


def test_table_1():
    rates = RATES[:10, 0]
    leading = [-14.4, -13.9, -11.9, -10.3, -9.1, -8.1, -7.4, -6.7, -6.2, -5.8]
    corrected = [2.6, -4.0, -4.1, -3.6, -3.1, -2.6, -2.3, -2.0, -1.7, -1.5]
    np.testing.assert_allclose(percent(approx.leading_log_normalizer, rates, 2.0), leading, atol=0.1)
    np.testing.assert_allclose(percent(approx.gaunt_log_normalizer, rates, 2.0, order=1), corrected, atol=0.1)


@pytest.mark.parametrize(
    ("function", "table"),
    [(approx.leading_log_normalizer, TABLE_2), (approx.normal_log_normalizer, TABLE_3)],
    ids=["2", "3"],
)
def test_tables_2_and_3(function, table):
    np.testing.assert_allclose(percent(function, RATES, NUS), np.loadtxt(table.splitlines()), atol=0.1)


def test_table_4():
    # The paper prints -4.0 for the fifth linear correction. Its own equation 12 gives -0.03 there.
    rate, nu = np.array([[1, 3, 5, 7, 1, 3, 1, 3, 1], [1, 1, 1, 1, 3, 3, 5, 5, 7]]) / 10
    leading = [-100.0, -97.7, -83.3, -49.1, -78.7, -38.4, -35.8, -6.8, -10.8]
    np.testing.assert_allclose(percent(approx.leading_log_normalizer, rate, nu), leading, atol=0.1)
    np.testing.assert_allclose(
        percent(approx.geometric_log_normalizer, rate, nu, order=0),
        [0.1, 1, 4.4, 16.4, 0.2, 2.6, 0.3, 3.8, 0.4],
        atol=0.1,
    )
    np.testing.assert_allclose(
        percent(approx.geometric_log_normalizer, rate, nu),
        [0, -0.1, -0.9, -8.4, -0.0, -0.8, -0.1, -1.9, -0.2],
        atol=0.1,
    )


def test_the_stated_regions():
    t = Tables(False).cmp().query("log_rate > 0 and log_z < 1e6")
    mu = np.exp(t.log_rate / t.nu)
    t = t[(t.nu * mu >= 20) & (mu >= 10 * t.nu)]
    a, nu = t.log_rate.to_numpy(), t.nu.to_numpy()
    np.testing.assert_allclose(approx.gaunt_log_normalizer(a, nu), t.log_z, rtol=0, atol=1e-5)
    np.testing.assert_allclose(approx.minka_mean(a, nu), t["mean"], rtol=1e-3)
    np.testing.assert_allclose(approx.minka_mean_log_factorial(a, nu), t.mean_log_factorial, rtol=1e-3)
    t = Tables(False).double_poisson().query("mu * phi >= 10 and mu >= 2 * phi")
    np.testing.assert_allclose(approx.efron_log_constant(t.mu.to_numpy(), t.phi.to_numpy()), t.log_c, rtol=0, atol=1e-3)
    with pytest.raises(ValueError, match="order"):
        approx.gaunt_log_normalizer(1.0, 1.0, order=4)
