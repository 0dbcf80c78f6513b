"""Special cases, and the values that sections 2 and 3 of the COMPoissonReg vignette print."""

import jax
import numpy as np
import pytest
from numpyro.distributions import kl_divergence
from scipy import special, stats

import comjax
from comjax import COMPoisson, COMPoissonMean, COMPoissonMode, DoublePoisson, ZeroInflated
from tests.distributions.cases import by_mean
from tests.reference.tables import Tables
from tests.support import cmp_log_mass, double_poisson_log_mass

pytestmark = pytest.mark.unoptimised
K = np.arange(18)


def test_vignette_section_2():
    law = COMPoisson(10.0, 0.9)
    np.testing.assert_allclose(
        law.log_prob(K)[np.array([0, 1, 5, 12, 17])], [-11.895728, -9.593143, -4.691545, -2.2532, -2.906347], atol=2e-6
    )
    np.testing.assert_allclose(
        law.cdf(K)[np.array([0, 3, 8, 17])], [6.819476e-06, 1.800073e-03, 0.113742, 0.8810232], rtol=2e-6
    )
    assert law.icdf(np.linspace(0, 0.95, 10)).tolist() == [0, 8, 10, 11, 12, 13, 14, 15, 17, 19]
    several = COMPoisson([10.0, 11, 12], [0.9, 1, 1.1])
    np.testing.assert_allclose(several.log_prob([0, 1, 2]), [-11.895728, -8.602105, -6.071951], atol=2e-6)
    assert COMPoisson(1.5, 1.2).log_normalizer == pytest.approx(1.389641, abs=1e-6)
    assert COMPoisson(2.0, 0.075).log_normalizer == pytest.approx(780.515, abs=1e-3)
    several = COMPoisson([10, 1.5, 1.5], [1.2, 0.5, 0.05])
    np.testing.assert_allclose(several.mean, [6.727397, 2.815447, 3334.762], rtol=3e-6)
    np.testing.assert_allclose(several.variance, [5.679667, 4.513041, 66505.03], rtol=1e-5)


@pytest.mark.slow
def test_vignette_section_3():
    law = ZeroInflated(COMPoisson(1.5, 0.2), gate=0.25)
    np.testing.assert_allclose(np.exp(law.log_prob(K[:3])), [0.26630689, 0.02446034, 0.03194095], rtol=1e-6)
    np.testing.assert_allclose(law.cdf(K[:3]), [0.2663069, 0.2907672, 0.3227082], rtol=1e-6)
    assert law.icdf(np.linspace(0, 0.95, 20)).tolist() == [
        0,
        0,
        0,
        0,
        0,
        0,
        2,
        3,
        4,
        5,
        6,
        7,
        8,
        9,
        11,
        12,
        13,
        15,
        17,
        20,
    ]
    law = ZeroInflated(COMPoisson(1.5, 0.5), gate=np.array([0.1, 0.2, 0.5]))
    np.testing.assert_allclose(
        [law.mean, law.variance], [[2.533903, 2.252358, 1.407724], [4.775144, 4.878712, 4.238206]], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("law", "log_mass"),
    [
        (lambda: COMPoisson(3.5, 1.0), stats.poisson.logpmf(K, 3.5)),
        (lambda: DoublePoisson(3.5, 1.0), stats.poisson.logpmf(K, 3.5)),
        (lambda: COMPoisson(0.7, 0.0), stats.geom.logpmf(K + 1, 0.3)),
        (lambda: COMPoissonMean(1e6, 0.0), stats.geom.logpmf(K + 1, 1 / (1 + 1e6))),
        (lambda: COMPoisson(3.0, 1e4), stats.bernoulli.logpmf(K, 0.75)),
        (lambda: COMPoissonMean(0.75, 1e4), stats.bernoulli.logpmf(K, 0.75)),
        (lambda: COMPoisson(9.0, 2.0), K * np.log(9) - 2 * special.gammaln(K + 1) - np.log(special.i0(6))),
        (lambda: COMPoisson(0.0, 1.0), np.where(K == 0, 0, -np.inf)),
        (lambda: COMPoissonMean(0.0, 1.0), np.where(K == 0, 0, -np.inf)),
    ],
)
def test_poisson_geometric_bernoulli_and_bessel(law, log_mass):
    np.testing.assert_allclose(np.exp(law().log_prob(K)), np.exp(log_mass), rtol=1e-12)


def test_a_large_mean_that_a_peer_got_wrong():
    assert comjax.COMPoissonLogRate(5.25, 0.4).mean == pytest.approx(501_320.8, abs=0.05)


def test_double_poisson_constant_and_modes():
    t = Tables(False).double_poisson()
    law = DoublePoisson(t.mu.to_numpy(), t.phi.to_numpy())
    np.testing.assert_allclose(law.log_normalizer, t.log_c, rtol=1e-13, atol=1e-13)
    small = (t.mu < 3000).to_numpy()
    np.testing.assert_array_equal(
        law.mode[small], double_poisson_log_mass(t.mu[small].to_numpy(), t.phi[small].to_numpy(), 4000).argmax(0)
    )


def test_kl_divergence_between_forms():
    p, q = by_mean(4.0, 0.5), cmp_log_mass(2.5 * np.log(7), 2.5)
    got = kl_divergence(COMPoissonMean(4.0, 0.5).expand((2,)), COMPoissonMode(7.0, 2.5))
    np.testing.assert_allclose(got, [np.exp(p) @ (p - q)] * 2, rtol=1e-12)


def test_second_derivatives_of_the_mean_form():
    hessian = jax.jit(jax.hessian(lambda x: COMPoissonMean(x[0], x[1]).log_prob(6)))(np.array([4.0, 0.5]))
    steps = 2e-4 * np.eye(2)

    def f(step):
        return by_mean(*(np.array([4.0, 0.5]) + step))[6]

    np.testing.assert_allclose(
        hessian, [[(f(a + b) - f(a - b) - f(b - a) + f(-a - b)) / 16e-8 for a in steps] for b in steps], rtol=1e-5
    )


@pytest.mark.float32
def test_the_mode_form_keeps_its_digits_at_large_counts_in_float32():
    y = 4e6 + np.array([-6000, 0, 3000])
    np.testing.assert_allclose(COMPoissonMode(4e6, 1.0).log_prob(y), stats.poisson.logpmf(y, 4e6), rtol=1e-6)
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        COMPoissonMode(4e6, 1.0).log_prob(y * 1e4)


@pytest.mark.slow
@pytest.mark.parametrize("make", [COMPoissonMode, COMPoissonMean, comjax.NegativeBinomial])
def test_second_derivatives_at_a_location_whose_square_underflows(make):
    def log_prob(logs):
        return make(*jax.numpy.exp(logs)).log_prob(np.arange(3))

    logs, hessian = np.log([1e-30, 0.7]), jax.jit(jax.hessian(log_prob))
    np.testing.assert_allclose(hessian(logs.astype(np.float32)), hessian(logs), rtol=1e-4, atol=1e-5)


def test_a_masked_row_whose_variance_underflows_leaves_the_gradient_alone():
    def total(mean):
        return COMPoissonMean(mean, np.array([1.0, 1e6])).mask(np.array([True, False])).log_prob(9).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(np.array([3.0, 2.0])), [2, 0], rtol=1e-12)


def test_an_infinite_mean_leaves_no_mass_at_any_count():
    assert (COMPoissonMean(np.inf, np.array([0.5, 1e300]), validate_args=False).log_prob(0) == -np.inf).all()
