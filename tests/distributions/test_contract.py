"""Every class against numpyro's contract. What needs only shapes is traced, not compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import SVI, Predictive, Trace_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoDelta
from scipy.special import gammaln

from tests.distributions.cases import ALL, CASES, COUNTS
from tests.marks import DISTINCT, cases

pytestmark = pytest.mark.unoptimised
X = np.array([0.4, 2.5, 6.5])
Y = np.array([[2.0], [3], [5], [9]]) + np.zeros(3)
every_class = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def masses(case):
    return np.exp([case.log_mass(x) for x in X]).T


def at(table, counts):
    return np.take_along_axis(table, counts.astype(int), 0)


def in_numpy(table):
    return " ".join(f"{name}-numpy" for name in table)


@pytest.fixture(autouse=True)
def _library(request, monkeypatch):
    """Known inputs go to NumPy, unless they are too many for it."""
    if "library" in request.fixturenames and request.getfixturevalue("library") == "jax":
        monkeypatch.setattr("comjax.arrays.dispatch.MOST_ON_HOST", 0)


@cases(
    case=ALL,
    library=["numpy", "jax"],
    quick=f"{in_numpy(ALL)} rate-jax",
    slow="inflated_negative_binomial-jax",
    portable="mean-jax hurdle-jax truncated-jax",
    gpu="mean-jax hurdle-jax",
)
def test_values_match_brute_force(case, library):
    law, mass = case.make(X), masses(case)
    cdf, gaps = mass.cumsum(0), COUNTS[:, None] - COUNTS @ mass
    variance, third, fourth = ((mass * gaps**n).sum(0) for n in (2, 3, 4))
    y = np.minimum(Y, 6)
    np.testing.assert_allclose(law.log_prob(y), np.log(at(mass, y)), rtol=1e-12)
    np.testing.assert_allclose(law.cdf(y + 0.5), at(cdf, y), rtol=1e-12)
    np.testing.assert_allclose(law.sf(y), at(mass[::-1].cumsum(0)[::-1], y + 1), rtol=1e-11)
    np.testing.assert_array_equal(
        law.icdf(np.array([[0.01], [0.5], [0.999]])), [(cdf < q).sum(0) for q in (0.01, 0.5, 0.999)]
    )
    np.testing.assert_array_equal(law.mode, mass.argmax(0))
    summaries = law.kurtosis, law.entropy()
    np.testing.assert_allclose(
        summaries, [fourth / variance**2 - 3, -(mass * np.log(mass + 1e-320)).sum(0)], rtol=1e-10
    )
    got = law.mean, law.variance, law.skewness, law.mean_log_factorial
    np.testing.assert_allclose(
        got, [COUNTS @ mass, variance, third / variance**1.5, gammaln(COUNTS + 1) @ mass], rtol=1e-10
    )


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, id=name, marks=[pytest.mark.slow] * ("_negative" in name)) for name, case in CASES.items()],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_shapes_and_dtypes_survive_expand_and_plates(case, dtype):
    def results(x, key):
        with numpyro.handlers.trace() as trace, numpyro.plate("draws", 5, dim=-2), numpyro.plate("rows", 3, dim=-1):
            numpyro.sample("y", case.make(x), rng_key=key)
        law, q = trace["y"]["fn"], np.full((2, 1, 1), 0.5)
        assert law.batch_shape == (5, 3)
        assert law.is_discrete
        assert not case.make(x).has_rsample
        assert law.expand((2, 5, 3)).to_event(2).event_shape == (5, 3)
        summaries = law.mean, law.variance, law.mode, law.entropy(), law.skewness, law.kurtosis, law.mean_log_factorial
        return (
            summaries,
            [f(q * 6) for f in (law.log_prob, law.cdf, law.log_cdf, law.sf, law.log_sf)] + [law.icdf(q)],
            law.sample(key, (2,)),
        )

    summaries, functions, draws = jax.eval_shape(results, X.astype(dtype), jax.random.key(0))
    assert {(x.shape, x.dtype) for x in summaries} == {((5, 3), np.dtype(dtype))}
    assert {(x.shape, x.dtype) for x in functions} == {((2, 5, 3), np.dtype(dtype))}
    assert (draws.shape, draws.dtype) == ((2, 5, 3), jax.eval_shape(dist.Poisson(1.0).sample, jax.random.key(0)).dtype)


@every_class
def test_scalar_parameters_in_a_plate_cost_one_sum(case):
    text = str(
        jax.make_jaxpr(lambda x, y: (law := case.make(x).expand((1000,))).log_prob(y) + law.variance)(
            2.0, np.full(1000, 3.0)
        )
    )
    sums = [line for line in text.splitlines() if "comjax_sums" in line]
    assert sums or any(case is CASES[name] for name in CASES if name == "poisson" or "binomial" in name)
    assert not any("1000" in line for line in sums)


@cases(case=CASES, quick="inflated", slow=" ".join(CASES), gpu="inflated")
def test_pytree_mask_event_mixture_and_censoring(case):
    law, mass = case.make(X), masses(case)
    log_prob, cdf = np.log(at(mass, Y)), at(mass.cumsum(0), Y)
    leaves, tree = jax.tree.flatten(law)
    for same in (tree.unflatten(leaves), jax.jit(lambda law: law)(law), law.expand((4, 3))):
        np.testing.assert_allclose(same.log_prob(Y), log_prob, rtol=1e-12)
    np.testing.assert_allclose(law.mask(np.array([True, False, True])).log_prob(Y), log_prob * [1, 0, 1], rtol=1e-12)
    np.testing.assert_allclose(law.to_event(1).log_prob(Y), log_prob.sum(1), rtol=1e-12)
    np.testing.assert_allclose(dist.LeftCensoredDistribution(law, np.array(True)).log_prob(Y), np.log(cdf), atol=1e-12)
    np.testing.assert_allclose(
        dist.RightCensoredDistribution(law, np.array(True)).log_prob(Y)[0], np.log1p(-cdf[0]), rtol=1e-10
    )
    mixture = dist.MixtureSameFamily(dist.Categorical(np.array([0.2, 0.3, 0.5])), law)
    np.testing.assert_allclose(mixture.log_prob(Y[:, 0]), np.log(np.exp(log_prob) @ [0.2, 0.3, 0.5]), rtol=1e-12)


@cases(
    case=CASES,
    quick="inflated",
    slow="inflated_negative_binomial",
    portable="mean inflated hurdle truncated",
    gpu=DISTINCT,
)
def test_vmapped_gradients_inside_and_outside_the_support(case):
    def both(x, y):
        law = case.make(x, validate_args=False)
        return law.log_prob(y), law.log_sf(y)

    y = np.array([3, 5, -1, 2.5, np.inf, np.nan])
    values, slopes = jax.jit(jax.vmap(lambda y: (both(2.5, y), jax.jacrev(both)(2.5, y))))(y)
    up, down = np.exp(case.log_mass(2.5 + 1e-5)), np.exp(case.log_mass(2.5 - 1e-5))
    np.testing.assert_allclose(slopes[0][:2], np.log(up[[3, 5]] / down[[3, 5]]) / 2e-5, rtol=1e-7)
    np.testing.assert_allclose(slopes[1][0], np.log(up[4:].sum() / down[4:].sum()) / 2e-5, rtol=1e-7)
    np.testing.assert_array_equal(values[0][2:], [-np.inf, -np.inf, -np.inf, np.nan])
    np.testing.assert_array_equal(values[1][np.array([2, 4, 5])], [0, -np.inf, np.nan])
    assert np.isfinite(slopes).all()


@cases(case=CASES, library=["numpy", "jax"], quick=f"{in_numpy(CASES)} rate-jax", slow="mean-jax hurdle-jax")
def test_validation_on_and_off(case, library):
    with pytest.raises(ValueError, match="invalid"):
        case.make(-X, validate_args=True)
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert np.all(case.make(X, validate_args=True).log_prob(-Y) == -np.inf)
    invalid = case.make(-X, validate_args=False)
    assert np.isnan([invalid.log_prob(Y), invalid.cdf(Y)]).all()
    assert np.isnan(invalid.mode).all()


@cases(case=CASES, slow="mean negative_binomial", gpu="mean")
def test_svi_predictive_and_log_likelihood(case):
    def model(y=None):
        x = numpyro.sample("x", dist.LogNormal(0, 3))
        with numpyro.plate("rows", 400):
            numpyro.sample("y", case.make(x), obs=y)

    y = jax.jit(Predictive(model, {"x": np.array([3.0, 3.0])}, parallel=True))(jax.random.key(0))["y"]
    mass = np.exp(case.log_mass(3.0))
    assert not np.array_equal(*y)
    assert abs(y.mean() - COUNTS @ mass) < 4 * np.sqrt(COUNTS**2 @ mass / 800)
    pointwise = jax.jit(lambda y: log_likelihood(model, {"x": jnp.array([3.0, 3.0])}, y, parallel=True))(y[0])["y"]
    np.testing.assert_allclose(pointwise[1], case.log_mass(3.0)[y[0]], rtol=1e-12)

    def learn(key):
        svi = SVI(
            model, AutoDelta(model, init_loc_fn=numpyro.infer.init_to_feasible), numpyro.optim.Adam(0.1), Trace_ELBO()
        )
        return svi.run(key, 200, y[0], progress_bar=False).params["x_auto_loc"]

    assert jax.jit(learn)(jax.random.key(0)) == pytest.approx(3, rel=0.12)
