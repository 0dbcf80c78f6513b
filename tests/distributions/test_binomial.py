"""The laws of counts out of trials, against every term added up and against SciPy."""

import pickle

import jax
import mpmath
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import comjax
from comjax.distributions.binomial import BetaBinomial, Binomial
from comjax.laws.randomness import HostSource
from tests.marks import PRECISIONS, cases
from tests.support import both_precisions, com_binomial_log_mass, compilations

pytestmark = pytest.mark.unoptimised
LAWS = [(1, 0.3, 2.0), (7, 0.55, -0.4), (30, 0.02, 0.3), (30, 0.9, 25.0), (20_000, 0.4, 0.01), (900, 0.999, 1.7)]
LAWS += [(2000, 0.3, -0.5), (700, 0.5, 0.0)]


@both_precisions
@pytest.mark.parametrize(("trials", "share", "nu"), LAWS)
def test_values(trials, share, nu, x64):
    share, tolerance, k = float(np.float32(share)), 1e-9 if x64 else 3e-4, np.arange(trials + 1)
    mass = np.exp(logs := com_binomial_log_mass(trials, share, nu))
    with compilations() as seen:
        law = comjax.COMBinomial(trials, share, nu)
        np.testing.assert_allclose(law.log_prob(k), logs, tolerance, tolerance)
        found = [law.mean, law.variance, law.cdf(trials // 2), law.entropy(), law.icdf(0.37)]
    right = [trials * share, mass @ (k - trials * share) ** 2, mass[: trials // 2 + 1].sum(), -mass @ logs]
    np.testing.assert_allclose(found, [*right, (mass.cumsum() < 0.37).sum()], 10 * tolerance, 1e-30)
    assert seen == []


def test_a_law_that_is_all_but_certain_of_a_whole_mean_has_even_neighbours():
    logs = comjax.COMBinomial(10, 0.5, 2000.0).log_prob(np.array([4, 6]))
    np.testing.assert_allclose(logs, 2000 * np.log(5 / 6), rtol=1e-13)


def test_logits_keep_the_digits_of_a_share_near_one():
    for law in comjax.COMBinomial(9, nu=0.4, logits=40.0), BetaBinomial(9, phi=np.inf, logits=40.0):
        assert float(law.log_prob(9)) == pytest.approx(-9 * np.exp(-40), rel=1e-9, abs=0)


def test_rows_of_any_trials_do_not_depend_on_each_other():
    trials = np.tile([0, 1, 7, 300, 5000, 10**6], 30)
    law = comjax.COMBinomial(trials, 0.25, 0.5)
    alone = [comjax.COMBinomial(n, 0.25, 0.5) for n in trials[:6]]
    np.testing.assert_allclose(law.variance[-6:], [x.variance for x in alone], rtol=1e-12)
    np.testing.assert_allclose(law.log_prob(trials // 4)[-6:], [x.log_prob(x.total_count // 4) for x in alone], 1e-12)
    assert (law.log_prob(0)[0], law.icdf(0.9)[0], law.entropy()[0]) == (0, 0, 0)


def test_the_ends_of_the_share_and_invalid_parameters():
    law = comjax.COMBinomial(
        np.array([5, 5, 5, 2.5, -1, 5]),
        np.array([0, 1, 1.2, 0.5, 0.5, 0.5]),
        np.r_[[2] * 5, np.inf],
        validate_args=False,
    )
    np.testing.assert_array_equal(law.log_prob(0), [0, -np.inf, *[np.nan] * 4])
    np.testing.assert_array_equal(law.mean, [0, 5, *[np.nan] * 4])
    with pytest.raises(ValueError, match="total_count"):
        comjax.COMBinomial(2.5, 0.5, 1.0, validate_args=True)
    with pytest.raises(ValueError, match="exactly one of probs and logits"):
        comjax.COMBinomial(3, nu=1.0)


@pytest.mark.parametrize("trials", [7, 20_000])
@pytest.mark.parametrize(("share", "phi"), [(0.3, np.inf), (0.9, np.inf), (0.3, 0.8), (0.8, 40.0)])
def test_the_binomial_and_the_beta_binomial(trials, share, phi):
    law = Binomial(trials, share) if phi == np.inf else BetaBinomial(trials, share, phi)
    other = stats.binom(trials, share) if phi == np.inf else stats.betabinom(trials, phi * share, phi * (1 - share))
    k = other.ppf([0.01, 0.4, 0.9])
    found = [law.log_prob(k), law.cdf(k), law.sf(k - 1), law.icdf(np.array([0.01, 0.4, 0.9]))]
    np.testing.assert_allclose(found, [other.logpmf(k), other.cdf(k), other.sf(k - 1), k], rtol=1e-7)
    np.testing.assert_allclose([law.variance, law.skewness], other.stats("vs"), rtol=1e-9)


@pytest.mark.parametrize(("share", "phi"), [(0.3, 1e13), (1e-9, 3.0), (1e-4, 1e-3)])
def test_the_beta_binomial_near_its_limits(share, phi):
    with mpmath.workdps(60):
        a, b = mpmath.mpf(phi) * share, phi * (1 - mpmath.mpf(share))
        right = [
            mpmath.log(mpmath.binomial(12, k) * mpmath.beta(a + k, b + 12 - k) / mpmath.beta(a, b)) for k in (0, 5)
        ]
    np.testing.assert_allclose(BetaBinomial(12, share, phi).log_prob(np.array([0, 5])), np.array(right, float), 1e-10)


def test_draws_in_numpy_follow_each_rows_law():
    trials, source = np.array([0, 6, 40, 3000]), HostSource(np.random.default_rng(0), (4000, 4))
    narrow = comjax.COMBinomial(trials, 0.3, np.array([1, -1, 3, 0.1]))
    for law in narrow, comjax.Truncated(BetaBinomial(trials, 0.6, 2.0), high=2000), BetaBinomial(trials, 0.6, 2.0):
        with np.errstate(all="ignore"):
            counts = law._recipe()().draw(source)
        median = np.asarray(law.icdf(0.5))
        np.testing.assert_allclose((counts <= median).mean(0), law.cdf(median), atol=0.025)
        np.testing.assert_allclose(counts.var(0), law.variance, rtol=0.08)


def test_it_is_stored_and_enumerated():
    law = pickle.loads(pickle.dumps(comjax.COMBinomial(4, nu=2.0, logits=0.0)))
    assert float(np.exp(law.log_prob(law.enumerate_support())).sum()) == pytest.approx(1, abs=1e-14)
    assert law.support.upper_bound == 4


@pytest.mark.slow
def test_under_jax_it_is_the_binomial_at_nu_one():
    trials, k = np.array([0, 3, 40, 10**6]), np.array([0, 0, 11, 300_900])

    def with_slope(law):
        return jax.jit(jax.vmap(jax.value_and_grad(lambda p: law(p).log_prob(k).sum())))(np.array([0.3, 0.31]))

    found = with_slope(lambda p: comjax.COMBinomial(trials, p, 1.0))
    np.testing.assert_allclose(found, with_slope(lambda p: dist.Binomial(trials, p)), rtol=1e-8)
    draws = comjax.COMBinomial(trials, 0.3, 1.0).sample(jax.random.key(0), (2000,))
    np.testing.assert_allclose([draws.mean(0), draws.var(0)], [0.3 * trials, 0.21 * trials], rtol=0.1)


@cases(x64=PRECISIONS, slow="float32", gpu="float64 float32")
def test_compiled_values(x64):
    trials, share, nu = np.array(LAWS, np.float32).astype(float).T
    counts, tolerance = np.round(0.9 * trials * share), 1e-9 if x64 else 3e-4
    found = jax.jit(lambda share, nu: comjax.COMBinomial(trials, share, nu).log_prob(counts))(share, nu)
    want = [com_binomial_log_mass(int(n), *row)[int(k)] for k, n, *row in zip(counts, trials, share, nu, strict=True)]
    np.testing.assert_allclose(found, want, tolerance, tolerance)
