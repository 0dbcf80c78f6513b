import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import logsumexp

import comjax
from comjax import COMPoisson, COMPoissonLogRate, Hurdle, NegativeBinomial, Truncated, ZeroInflated
from comjax.distributions.poisson import Poisson
from tests.support import both_precisions, cmp_log_mass

pytestmark = pytest.mark.unoptimised


@both_precisions
def test_a_gate_of_zero_keeps_a_tiny_mass_at_zero():
    value, slope = jax.value_and_grad(lambda rate: ZeroInflated(COMPoisson(rate, 1.0), gate=0.0).log_prob(0))(200.0)
    np.testing.assert_allclose([value, slope], [-200, -1], rtol=1e-5)


def test_the_slope_in_a_gate_of_zero():
    slopes = jax.jacrev(lambda gate: ZeroInflated(COMPoisson(2.0, 1.0), gate=gate).log_prob(np.array([0, 3])))(0.0)
    np.testing.assert_allclose(slopes, [np.expm1(2), -1], rtol=1e-12)


@both_precisions
def test_the_entropy_of_rare_counts_keeps_its_digits_under_a_gate():
    rate = np.logspace(-25, -9, 5)
    entropy = ZeroInflated(COMPoisson(rate, 40.0), gate=0.25).entropy()
    np.testing.assert_allclose(entropy, 0.75 * rate * (1 - np.log(0.75 * rate)), rtol=2e-5)


def test_an_invalid_gate_gives_nan_under_jit():
    assert np.isnan(
        jax.jit(lambda gate: Hurdle(COMPoisson(2.0, 1.0), gate=gate).log_prob(np.array([0, 3])))(-0.5)
    ).all()


def test_ranges_that_need_both_ends_corrected():
    a, nu = np.array([-1e-3, 0.003, 0.003, 4.0, 4.0, 0.0]), np.array([0, 4e-4, 4e-4, 0.5, 0.5, 0])
    low, high = np.array([5, 0, 700, 3000, 0, 10]), np.array([900, 1500, 5000, 3400, 2950, 800])
    k = np.arange(6000)[:, None]
    log_mass = np.where((k >= low) & (k <= high), cmp_log_mass(a, nu, 6000), -np.inf)
    log_mass -= logsumexp(log_mass, axis=0)
    law = Truncated(COMPoissonLogRate(a, nu), low=low, high=high)
    np.testing.assert_allclose(law.log_prob(high), log_mass[high, np.arange(6)], rtol=1e-11)
    np.testing.assert_allclose(law.mean, (k * np.exp(log_mass)).sum(0), rtol=1e-11)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda base: ZeroInflated(base), ValueError, "exactly one"),
        (lambda base: Hurdle(base, gate=0.1, gate_logits=0.0), ValueError, "exactly one"),
        (lambda base: Hurdle(base, gate=1.5), ValueError, "invalid gate"),
        (lambda base: Truncated(base, low=5, high=4), ValueError, "no count"),
        (lambda base: Truncated(Truncated(base, high=3), low=5), ValueError, "no count"),
        (lambda base: Truncated(base, low=0.5), ValueError, "whole numbers"),
        (lambda base: Truncated(dist.Normal()), TypeError, "Normal"),
    ],
)
def test_bad_arguments(make, error, words):
    with pytest.raises(error, match=words):
        make(COMPoisson(2.0, 1.0))


def test_the_closed_moments_of_a_positive_negative_binomial_equal_its_sums():
    law = NegativeBinomial(np.logspace(-14, 4, 40)[:, None], np.logspace(-3, 14, 30))
    closed, summed = Truncated(law, low=1), Truncated(law, low=np.ones(30))
    np.testing.assert_allclose([closed.mean, closed.variance], [summed.mean, summed.variance], rtol=1e-11)


def test_second_derivatives_at_a_gate_of_0_and_1():
    def log_zero(x):
        return comjax.ZeroInflated(Poisson(x[0]), gate=x[1]).log_prob(0)

    for gate in (0.0, 1.0):
        base, chance = np.exp(-2), gate + (1 - gate) * np.exp(-2)
        slopes = np.array([-(1 - gate) * base, 1 - base]) / chance
        expected = np.array([[(1 - gate) * base, base], [base, 0]]) / chance - np.outer(slopes, slopes)
        np.testing.assert_allclose(jax.jit(jax.hessian(log_zero))(np.array([2.0, gate])), expected, atol=1e-12)
