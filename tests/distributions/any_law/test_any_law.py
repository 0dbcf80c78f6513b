"""Laws from a user's terms or from another library, held to our own laws and to SciPy's."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

import comjax
from comjax import SeriesDistribution
from comjax.sums.general.panels import MOST_PANELS
from tests.marks import PRECISIONS, cases

pytestmark = pytest.mark.unoptimised
K = np.arange(400)


def cmp_weight(k, nu):
    return -nu * gammaln(k + 1)


def geometric(k, x):
    return k * x


@cases(x64=PRECISIONS, slow="float64")
def test_a_cmp_by_its_weights_is_the_cmp(x64):
    mean, nu, y = jnp.array([1e-3, 4.0, 300.0, 25.0]), jnp.array([1.5, 0.4, 2.0, 0.02]), np.array([1, 11, 290, 140])

    def answers(law):
        return law.log_prob(y), law.mean, law.variance, law.log_sf(y), law.entropy(), law.mode

    own = jax.jit(lambda *x: answers(SeriesDistribution.by_mean(cmp_weight, *x)))(mean, nu)
    np.testing.assert_allclose(own, answers(comjax.COMPoissonMean(mean, nu)), rtol=1e-10 if x64 else 2e-3)


@pytest.mark.slow
def test_means_on_a_limit_beyond_it_and_in_a_law_wider_than_the_geometric():
    def weight(k, theta):
        return gammaln(k + theta) - gammaln(k + 1)

    mean = np.array([0.0, -1.0, 0.2, 500.0])
    found = SeriesDistribution.by_mean(weight, mean, 0.1, validate_args=False).log_prob(np.array([[0], [3]]))
    np.testing.assert_allclose(found, stats.nbinom.logpmf([[0], [3]], 0.1, 0.1 / (0.1 + mean)), atol=1e-10)


@pytest.mark.slow
def test_the_gradient_through_a_solve_for_the_mean_stores_no_panels():
    def log_likelihood(mean, nu):
        return SeriesDistribution.by_mean(cmp_weight, mean, nu).log_prob(3).sum()

    program = jax.jit(jax.grad(log_likelihood, (0, 1))).lower(np.full(rows := 80, 2.5), 1.2).compile()
    assert 0 < program.memory_analysis().temp_size_in_bytes < rows * MOST_PANELS * 32 * 8  # one number for each node


@pytest.mark.slow
def test_draws_of_a_short_and_a_long_law():
    chance = np.array([0.7, 0.01])
    law = SeriesDistribution(geometric, np.log1p(-chance), low=1, validate_args=False)
    draws = np.asarray(law.sample(jax.random.key(0), (2000,)))
    spread = stats.geom.cdf(draws - 1, chance) + np.random.default_rng(0).random((2000, 2)) * stats.geom.pmf(
        draws, chance
    )
    assert (stats.kstest(spread, "uniform").pvalue > 1e-3).all()


def test_it_is_a_pytree_with_a_support_and_can_be_stored():
    law = SeriesDistribution(geometric, -np.ones((2, 1)), low=1, high=np.array([3, 4, 5]), validate_args=False)
    for same in (law, pickle.loads(pickle.dumps(law)), jax.tree.map(lambda x: x, law)):
        assert same.batch_shape == (2, 3)
        assert same.enumerate_support().shape == (6, 2, 3)
    assert jax.tree.map(lambda x: np.stack([x] * 4), law).batch_shape == (4, 2, 3)


def test_bad_input_is_refused_by_name():
    with pytest.raises(ValueError, match="low must be a whole number, 0 or more"):
        SeriesDistribution(geometric, -1.0, low=-1)
    with pytest.raises(ValueError, match="no count between"):
        SeriesDistribution(geometric, -1.0, low=3, high=2, validate_args=True)
    with pytest.raises(TypeError, match="Pass it as a parameter"):
        SeriesDistribution(lambda k: -k * np.ones(3))
    for law in (dist.Normal(), dist.Multinomial(3, np.ones(2) / 2), dist.DiscreteUniform(-2, 2)):
        with pytest.raises(TypeError, match="not a law of one count"):
            comjax.Hurdle(law, gate=0.1)


@pytest.mark.slow
def test_a_series_that_diverges_is_refused_and_a_closure_has_its_slope():
    with pytest.raises(ValueError, match="diverges"):
        SeriesDistribution(geometric, 0.1, validate_args=True)
    slope = jax.jit(jax.grad(lambda x: SeriesDistribution(lambda k: k * x).log_prob(0)))(np.log(0.5))
    assert slope == pytest.approx(-1)


@pytest.mark.slow
def test_wrappers_take_numpyro_laws():
    truncated = comjax.Truncated(dist.Binomial(12, 0.3).expand((2,)), low=2)
    masses = stats.binom.pmf(K[2:], 12, 0.3)
    np.testing.assert_allclose(truncated.mean, [masses @ K[2:] / masses.sum()] * 2)

    def of_two(probs):
        return comjax.Hurdle(dist.Categorical(probs=probs), gate=0.2).log_prob(2)

    np.testing.assert_allclose(jax.jit(jax.grad(of_two))(np.array([0.5, 0.3, 0.2])), [2, 0, 5])


@pytest.mark.parametrize("parent", [dist.Poisson, comjax.COMPoisson])
def test_a_subclass_keeps_its_own_masses(parent):
    class Geometric(parent):
        def log_prob(self, k):
            return -(k + 1) * np.log(2)

    base = Geometric(*[3.0] * len(parent.arg_constraints))
    np.testing.assert_allclose(np.exp(comjax.ZeroInflated(base, gate=0.2).log_prob(K[:3])), [0.6, 0.2, 0.1])


@pytest.mark.slow
def test_divergences_are_the_sums_of_every_term():
    p, q = (
        comjax.ZeroInflated(comjax.NegativeBinomial(6.0, 2.0), gate=0.2),
        comjax.DoublePoisson(np.array([4.0, 9]), 0.3),
    )
    want = special.rel_entr(*(np.exp(x.log_prob(K[:250, None])) for x in (p, q))).sum(0)
    np.testing.assert_allclose(dist.kl_divergence(p, q), want, rtol=1e-12)
    assert (
        dist.kl_divergence(dist.Poisson(2.0), comjax.Truncated(comjax.NegativeBinomial(2.0, 3.0), high=900)) == np.inf
    )


def test_divergences_of_a_cmp_from_a_poisson_and_from_a_point():
    law = comjax.COMPoisson(3.0, 2.0)
    want = special.rel_entr(np.exp(law.log_prob(K[:40])), stats.poisson.pmf(K[:40], 2.0)).sum()
    np.testing.assert_allclose(dist.kl_divergence(law, dist.Poisson(2.0).expand((2,))), [want] * 2)
    assert dist.kl_divergence(law, comjax.COMPoissonMean(0.0, 1.0)) == np.inf


def weibull(k, q, b):
    return jnp.log(q ** (k**b) - q ** ((k + 1) ** b))


def test_known_masses_take_no_sum():
    slope = jax.jit(jax.grad(lambda b: SeriesDistribution.from_log_pmf(weibull, 0.9, b).log_prob(3)))
    assert slope(1.8) == pytest.approx(jax.grad(weibull, 2)(3.0, 0.9, 1.8))
    assert "while" not in slope.lower(1.8).as_text()


@pytest.mark.slow
def test_known_masses_have_moments_and_must_add_up():
    above = 0.9 ** (np.arange(1, 500) ** 1.3)
    assert SeriesDistribution.from_log_pmf(weibull, 0.9, 1.3).mean == pytest.approx(above.sum())
    with pytest.raises(ValueError, match=r"add up to 0\.9"):
        _ = SeriesDistribution.from_log_pmf(weibull, 0.9, 1.3, low=1).mean


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.both_versions
def test_a_table_with_gaps_and_a_heavy_tail_keep_their_mass():
    table = dist.Categorical(jnp.zeros(200).at[np.array([0, 2, 150])].set(1 / 3))
    assert comjax.Truncated(table, low=1).mean == pytest.approx(76, rel=1e-5)
    heavy = stats.betanbinom(3, 1.5, 2)
    found = comjax.Truncated(dist.BetaNegativeBinomial(2.0, 1.5, 3.0), low=2).log_prob(4)
    assert found == pytest.approx(heavy.logpmf(4) - heavy.logsf(1), rel=1e-5)


@pytest.mark.both_versions
def test_numpyros_own_divergences_are_left_alone():
    found = dist.kl_divergence(dist.Delta(2.0).expand([3]), comjax.COMPoisson(3.0, 1.0))
    np.testing.assert_allclose(found, [-stats.poisson.logpmf(2, 3)] * 3)
    with pytest.raises(NotImplementedError):
        dist.kl_divergence(comjax.COMPoisson(3.0, 1.0).mask(False), comjax.COMPoisson(2.0, 1.0))
