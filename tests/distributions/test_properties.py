import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import comjax

pytestmark = pytest.mark.unoptimised
K = np.arange(6000)


def logarithmic(low, high):
    return st.floats(np.log(low), np.log(high)).map(lambda x: float(np.exp(x)))


locations, shapes = logarithmic(1e-3, 60), logarithmic(0.02, 300)
families = pytest.mark.parametrize(
    "make", [pytest.param(comjax.COMPoissonMean, marks=pytest.mark.slow), comjax.DoublePoisson]
)


@families
@given(locations, shapes)
def test_the_mass_sums_to_one_and_the_tails_agree_with_it(make, location, shape):
    law = make(location, shape)
    mass, k = np.exp(law.log_prob(K)), K[:400]
    assert mass.sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(law.cdf(k), mass.cumsum()[:400], rtol=1e-10, atol=1e-300)
    np.testing.assert_allclose(law.cdf(k) + law.sf(k), 1, atol=1e-14)


@families
@given(logarithmic(1e-3, 1e9), logarithmic(1e-4, 300))
def test_icdf_inverts_cdf(make, location, shape):
    law, q = make(location, shape), np.array([1e-200, 1e-9, 0.02, 0.49, 0.51, 0.97, 1 - 1e-9])
    k = law.icdf(q)
    assert np.all(law.cdf(k) >= q * (1 - 1e-12))
    assert np.all(law.cdf(k - 1) < q)
    clear = np.exp(law.log_prob(k)) > 1e-12 * law.cdf(k)  # the cdf steps by more than its rounding
    np.testing.assert_array_equal(law.icdf(law.cdf(k))[clear & (law.cdf(k) < 1)], k[clear & (law.cdf(k) < 1)])


@pytest.mark.slow
@given(logarithmic(0.05, 1e7), logarithmic(0.05, 20))
def test_the_forms_agree(mu, nu):
    law = comjax.COMPoissonMode(mu, nu)
    y = np.round(law.mean + np.array([0, 1, 3]) * np.sqrt(law.variance))
    for other in (
        comjax.COMPoisson(law.rate, nu),
        comjax.COMPoissonLogRate(law.log_rate, nu),
        comjax.COMPoissonMean(law.mean, nu),
    ):
        np.testing.assert_allclose(other.log_prob(y), law.log_prob(y), rtol=1e-9)
        assert other.mu == pytest.approx(mu, rel=1e-10)


@pytest.mark.slow
def test_icdf_at_the_ends():
    law, q = comjax.COMPoissonMean(3.0, 2.0), np.array([0, 1, -0.1, 1.1, np.nan, 0.5, 0.5])
    np.testing.assert_array_equal(law.icdf(q), [0, np.inf, np.nan, np.nan, np.nan, 3, 3])
    assert comjax.Truncated(law, low=2, high=5).icdf(q[:2]).tolist() == [2, 5]
