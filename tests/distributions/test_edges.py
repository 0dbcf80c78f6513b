"""Every law at the ends of its parameters, and under JAX's stricter modes."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from scipy import special, stats

import comjax
from comjax import COMPoisson, COMPoissonMean, Hurdle, NegativeBinomial, Truncated, ZeroInflated
from tests.distributions.cases import ALL, everything
from tests.marks import DISTINCT, cases

pytestmark = pytest.mark.unoptimised
BY_MEAN = {"cmp": lambda m: COMPoissonMean(m, 1.5), "negative_binomial": lambda m: NegativeBinomial(m, 2.0)}


@pytest.mark.parametrize("low", [1, 3])
def test_enumeration_reaches_the_top_count(low):
    funsor = pytest.importorskip("numpyro.contrib.funsor")

    def model():
        k = numpyro.sample("k", Truncated(COMPoissonMean(4.0, 1.0), low=low, high=6))
        numpyro.sample("y", dist.Normal(k, 1.0), obs=5.5)

    prior = stats.poisson.pmf(k := np.arange(low, 7), 4.0)
    found = funsor.log_density(funsor.enum(funsor.config_enumerate(model), -1), (), {}, {})[0]
    assert found == pytest.approx(np.log(prior @ stats.norm.pdf(5.5, k) / prior.sum()))


def test_a_mixture_of_different_ranges_keeps_them_all():
    half = dist.Categorical(np.array([0.5, 0.5]))
    parts = [Truncated(COMPoissonMean(m, 1.5), high=high, validate_args=False) for m, high in ((2.0, 3), (6.0, 10))]
    both = Truncated(COMPoissonMean(np.array([2.0, 6.0]), 1.5), high=np.array([3, 10]), validate_args=False)
    told = dist.MixtureGeneral(half, parts, support=dist.constraints.nonnegative_integer)
    for mixture in told, dist.MixtureGeneral(half, parts), dist.MixtureSameFamily(half, both):
        assert mixture.log_prob(7) == pytest.approx(np.log(0.5) + parts[1].log_prob(7))
        assert ZeroInflated(mixture, gate=0.2).support.upper_bound == 10
    assert type(parts[0].support) is type(parts[1].support)
    assert [bool(part.support.check(7)) for part in parts] == [False, True]
    assert pickle.loads(pickle.dumps(parts[0].support)).upper_bound == 3


@pytest.mark.float32
@cases(make=BY_MEAN, mean={"inf": np.inf, "3e38": 3e38}, slow="cmp-inf cmp-3e38 negative_binomial-3e38")
def test_a_mean_that_overflows_is_no_small_one(make, mean):
    law = make(np.float32(mean))
    for same in law, Hurdle(law, gate=0.0), Truncated(law, low=2):
        assert (same.sample(jax.random.key(0), (5,)) == np.iinfo(np.int32).max).all()
        assert same.mean > 1e37
        assert same.cdf(100) < 1e-30
    assert not Truncated(law, high=10).mean < 6


@pytest.mark.parametrize("make", [COMPoissonMean, NegativeBinomial])
def test_the_mean_of_invalid_parameters_is_nan(make):
    mean, shape = np.array([2.0, -1, 2, 2]), np.array([1.0, 1, -1, np.nan])
    for found in jax.jit(lambda *x: make(*x).mean)(mean, shape), make(mean, shape, validate_args=False).mean:
        np.testing.assert_array_equal(found, [2, np.nan, np.nan, np.nan])


def summaries(law):
    counts = np.arange(4.0)
    return jnp.array([law.mean, law.variance, *law.cdf(counts), *law.sf(counts)])


GATED = {
    "inflated": lambda g: ZeroInflated(dist.Poisson(2.0), gate=g),
    "hurdle": lambda g: Hurdle(COMPoissonMean(2.0, 1.5), gate=g),
    "truncated": lambda g: Truncated(ZeroInflated(COMPoisson(2.0, 1.5), gate=g), high=4),
}


@cases(make=GATED, quick="inflated", slow=" ".join(GATED))
def test_slopes_at_the_ends_of_a_gate_are_the_limits(make):
    slopes = jax.jit(jax.jacrev(lambda g: jnp.append(summaries(make(g)), make(g).log_prob(0))))
    np.testing.assert_allclose(slopes(1.0), slopes(1 - 1e-10), atol=1e-7)
    np.testing.assert_allclose(slopes(0.0)[:-1], slopes(1e-10)[:-1], atol=1e-7)


FROM_ZERO = BY_MEAN | {
    "rate": lambda x: COMPoisson(x, 0.7),
    "inflated": lambda x: ZeroInflated(dist.Poisson(x), gate=0.3),
    "hurdle": lambda x: Hurdle(COMPoissonMean(x, 1.5), gate=0.3),
    "hurdle_poisson": lambda x: Hurdle(dist.Poisson(x), gate=0.3),
    "hurdle_negative_binomial": lambda x: Hurdle(NegativeBinomial(x, 1.5), gate=0.3),
    "truncated": lambda x: Truncated(COMPoisson(x, 0.7), low=2),
}


@cases(make=FROM_ZERO, slow="cmp hurdle_negative_binomial")
def test_slopes_at_a_location_of_zero_are_the_limits(make):
    count = int(make(1e-9).icdf(0.9))
    slopes = jax.jit(jax.jacrev(lambda x: jnp.append(summaries(make(x)), make(x).log_prob(count))))
    np.testing.assert_allclose(slopes(0.0), slopes(1e-7), atol=1e-5)


@pytest.mark.float32
@pytest.mark.parametrize("is_positive", [False, True])
def test_wild_negative_binomials_keep_their_slopes_in_float32(is_positive):
    def log_prob(a, b, y):
        law = NegativeBinomial(jnp.exp(a), jnp.exp(b))
        return (Truncated(law, low=1) if is_positive else law).log_prob(y).sum()

    grid = np.meshgrid([-20.0, 3, 30, 48.5, 70], [-15.0, -3, 0.24, 4], [1.0, 3, 500])
    a, b, y = (x.ravel() for x in grid)
    mean, theta = np.exp(a), np.exp(b)
    share, log = theta / (mean + theta), np.log1p(mean / theta)
    by_mean = share * (y - mean)
    by_theta = theta * (special.digamma(y + theta) - special.digamma(theta) - log) - by_mean
    odds = is_positive / np.expm1(np.minimum(theta * log, 700))
    want = by_mean - odds * mean * share, by_theta + odds * (mean * share - theta * log)
    found = jax.grad(log_prob, (0, 1))(*(x.astype(np.float32) for x in (a, b, y)))
    np.testing.assert_allclose(found, want, rtol=1e-3, atol=1e-4)


def contract(case, x, y, key):
    slope = jax.grad(lambda x: (case.make(x).log_prob(y) + case.make(x).cdf(y) + case.make(x).mean).sum())(x)
    return *everything(case.make(x), y), slope, case.make(x).sample(key, (2,))


@cases(case=ALL, quick="mean negative_binomial", slow=DISTINCT)
def test_explicit_sharding_is_kept_and_no_key_is_reused(case):
    mesh = AbstractMesh((2,), ("data",), axis_types=(AxisType.Explicit,))
    rows = jax.ShapeDtypeStruct((8,), np.float64, sharding=NamedSharding(mesh, PartitionSpec("data")))
    key = jax.random.key(0)
    with jax.sharding.use_abstract_mesh(mesh):
        results = jax.jit(partial(contract, case)).trace(rows, rows, key).jaxpr.out_avals
    assert {x.sharding.spec[-1] for x in results} == {"data"}
    with jax.debug_key_reuse(True):
        assert jax.eval_shape(jax.jit(lambda key: case.make(3.0).sample(key)), key).shape == ()


@cases(case={k: x for k, x in ALL.items() if k != "truncated_negative_binomial"}, quick="mean", slow=DISTINCT)
def test_a_valid_law_raises_no_alarm_of_nan(case):
    def total(x):
        law = case.make(x)
        return law.log_prob(3) + law.mean

    with jax.debug_nans(True), jax.disable_jit():
        slope = jax.grad(total)(2.5)
    assert slope == pytest.approx(float(total(2.5 + 1e-5) - total(2.5 - 1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cmp_mode", "double_poisson"])
def test_a_fitted_law_follows_its_mu(family):
    y, slope = np.array([0, 1, 3, 7, 2, 4, 4, 5]), jax.grad(lambda law: law.log_prob(1))
    fitted = comjax.fit(y, family).distribution
    built = type(fitted)(*fitted.get_args().values(), validate_args=False)
    assert jax.tree.structure(fitted) == jax.tree.structure(built)
    traced = jax.jit(lambda log_rate, shape: type(fitted)._from_log_rate(log_rate, shape))
    shape = getattr(fitted, fitted._shape_name)
    assert slope(traced(shape * np.log(fitted.mu), shape)).mu == pytest.approx(float(slope(built).mu), rel=1e-10)


def exact_negative_binomial(log_mean, log_theta, count, low):
    mean, theta = mpmath.exp(log_mean), mpmath.exp(log_theta)
    log_zero = -theta * mpmath.log1p(mean / theta)
    log = mpmath.log(mpmath.rf(theta, count) / mpmath.factorial(count)) - count * mpmath.log1p(theta / mean)
    return log + log_zero - low * mpmath.log(-mpmath.expm1(log_zero))


@pytest.mark.float32
@pytest.mark.gpu
@pytest.mark.parametrize("low", [0, 1])
def test_a_negative_binomial_whose_mean_over_theta_is_beyond_float32(low):
    def log_prob(log_mean, log_theta, count):
        law = NegativeBinomial(jnp.exp(log_mean), jnp.exp(log_theta))
        return (Truncated(law, low=1) if low else law).log_prob(count)

    logs = [
        (45, -45),
        (80, -20),
        (10, -80),
        (75, -2),
        (-70, 20),
        (-60, 35),
        (-80, 10),
        (-80, -80),
        (-70, -45),
        (1, -86),
    ]
    rows = [(*pair, count + low) for pair in logs for count in (0, 1, 40)]
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_prob, (0, 1))))(*np.array(rows, np.float32).T)
    with mpmath.workdps(120):
        exact = [partial(exact_negative_binomial, count=count, low=low) for *_, count in rows]
        want = [
            [float(mpmath.diff(f, row[:2], order)) for f, row in zip(exact, rows, strict=True)]
            for order in ((0, 0), (1, 0), (0, 1))
        ]
    np.testing.assert_allclose([value, *slopes], want, rtol=1e-4, atol=1e-4)


def test_a_negative_binomial_too_wide_to_sum_has_its_lower_tail_and_no_wrong_upper_one():
    law = NegativeBinomial(1e20, 1e-10)
    assert law.log_cdf(0) == pytest.approx(-1e-10 * np.log(1e30), abs=1e-15)
    assert np.isnan(law.log_sf(0))
