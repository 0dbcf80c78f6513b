"""JAX's strict modes, a location of 0, and the two array libraries against each other."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density

import comjax
from tests.distributions.cases import ALL, CASES, everything
from tests.marks import PRECISIONS, cases
from tests.support import FREIGHT, both_precisions, compilations

pytestmark = pytest.mark.unoptimised
FORMS = {
    "rate": comjax.COMPoisson,
    "log_rate": lambda x, shape, **k: comjax.COMPoissonLogRate(np.log(x), shape, **k),
    "mode": comjax.COMPoissonMode,
    "mean": comjax.COMPoissonMean,
    "double": comjax.DoublePoisson,
    "negative_binomial": comjax.NegativeBinomial,
}
BY_LOCATION = [name for name in FORMS if name != "log_rate"]
ONE_OF_EACH = "mean-float32 double-float64 negative_binomial-float32"


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_known_inputs_compile_nothing(case):
    x = jax.device_put(np.array([0.4, 2.5, 6.5, 1e5, 3.25]))
    with compilations() as seen:
        results = everything(case.make(x).expand((2, 5)), np.full(5, 3))
    assert seen == []
    assert all(isinstance(result, jax.Array) and result.shape == (2, 5) for result in results)


@cases(
    case=ALL,
    x64=PRECISIONS,
    quick="mean-float64 mean-float32 hurdle-float64 hurdle-float32",
    slow="truncated-float32 inflated_negative_binomial-float32 mode-float32 nested-float32",
)
def test_strict_promotion_and_ranks(case, x64):
    def work(x, key):
        law, y = case.make(x), jnp.full((2, 1), 3)
        slopes = jax.hessian(lambda x: case.make(x).log_prob(y).sum() + case.make(x).log_sf(y).sum())(x)
        return everything(law, y), slopes, law.sample(key, (2,))

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        shapes = jax.eval_shape(work, np.ones(3, np.float32), jax.random.key(0))
        assert {x.dtype for x in shapes[0] + everything(case.make(np.ones(3, np.float32)), 3)} == {np.dtype(np.float32)}


@pytest.mark.slow
@pytest.mark.both_versions
def test_compiled_work_under_strict_modes():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        law = comjax.Hurdle(comjax.DoublePoisson(jnp.ones(3), 2.0), gate=0.5)
        assert law.sample(jax.random.key(0), (2,)).shape == (2, 3)
        assert jax.jit(comjax.fit)(FREIGHT.broken.to_numpy()).converged
        assert comjax.fit(FREIGHT.broken, "cmp_rate", optimizer=optax.adam(0.1)).converged
        assert comjax.log_normalizer_bounds(np.ones(3), 1).converged.all()
        model = comjax.glm("broken ~ transfers", FREIGHT, family="cmp_rate")
        assert model.fit(optimizer=optax.lbfgs()).converged
        assert model.sample(0, progress=False).divergences < 20
        density = partial(log_density, model.numpyro_model(), (), {})
        assert np.isfinite(jax.jit(lambda values: density(values)[0])(dict.fromkeys(model.names, 0.5)))


def test_with_jit_disabled():
    def slope(x):
        return jax.grad(lambda x: CASES["hurdle"].make(x).log_prob(3))(x)

    expected = (CASES["hurdle"].log_mass(2.5 + 1e-5)[3] - CASES["hurdle"].log_mass(2.5 - 1e-5)[3]) / 2e-5
    with jax.disable_jit():
        np.testing.assert_allclose(slope(2.5), expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mean", "negative_binomial"])
def test_draws_with_jit_disabled(name):
    law, key = CASES[name].make(np.array([0.7, 3.0])), jax.random.key(0)
    with jax.disable_jit():
        draws = law.sample(key, (3,))
    np.testing.assert_array_equal(draws, law.sample(key, (3,)))


@pytest.mark.float32
def test_float64_entered_inside_jit():
    def function(x):
        with jax.enable_x64(True):
            return jax.value_and_grad(comjax.log_normalizer)(x.astype(np.float64), 1.0)

    np.testing.assert_allclose(jax.jit(function)(np.float32(1.25)), np.exp([1.25, 1.25]), rtol=1e-14)


@pytest.mark.parametrize("make", FORMS.values(), ids=FORMS)
def test_a_location_of_zero_is_the_point_mass(make):
    with np.errstate(divide="ignore"):
        law = make(0.0, 1.5)
    assert law.log_prob(np.arange(3)).tolist() == [0, -np.inf, -np.inf]
    assert [law.mean, law.variance, law.entropy(), law.mode, law.icdf(0.9), law.cdf(0)] == [0, 0, 0, 0, 0, 1]
    assert comjax.Hurdle(law, gate=0.5).log_prob(np.arange(3)).tolist() == [np.log(0.5), np.log(0.5), -np.inf]


@cases(name=BY_LOCATION, x64=PRECISIONS, slow=ONE_OF_EACH)
def test_a_location_of_zero_has_finite_slopes(name, x64):
    def values(x):
        law = FORMS[name](x[0], x[1])
        others = comjax.ZeroInflated(law, gate=0.2).log_prob(0), comjax.Truncated(law, low=1).log_prob(1)
        return jnp.stack([law.log_prob(0), law.mean, law.log_prob(2), *others])

    slopes = jax.jit(jax.jacrev(values))(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(slopes[:4], [[-1, 0], [1, 0], [0, 0], [-0.8, 0]], atol=1e-6)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    ("optimizer", "name"),
    [
        (optax.lookahead(optax.adam(0.1), 5, 0.5), "fast"),
        (optax.chain(optax.clip(1.0), optax.contrib.sophia(0.1)), "obj_fn"),
        (optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.1), opaque_mode=True), "opaque"),
    ],
)
def test_optimizers_that_cannot_work_are_refused_with_the_cause(optimizer, name):
    for fit in (partial(comjax.fit, [1, 2, 6]), comjax.glm("broken ~ 1", FREIGHT).fit):
        with pytest.raises(TypeError, match=f"only a value and a gradient.*{name}"):
            fit(optimizer=optimizer)


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["numpy", "compiled"])
def test_a_huge_nu_leaves_a_mean_its_two_counts(wrap, x64):
    dtype = np.float64 if x64 else np.float32
    mean = np.array([0.25, 1.125, 1.75, 12.09, 1209.3, 120949.09], dtype)
    nu, below = np.array([[1e9], [1e20], [np.inf]], dtype), np.floor(mean)

    def masses(mean, nu):
        law = comjax.COMPoissonMean(mean, nu, validate_args=False)
        return jnp.exp(law.log_prob(below + 1)), law.variance

    above = np.broadcast_to(mean - below, (3, 6))
    np.testing.assert_allclose(wrap(masses)(mean, nu), [above, above * (1 - above)], rtol=200 * np.finfo(dtype).eps)


@cases(nu={"1e6": 1e6, "1e35": 1e35}, x64=PRECISIONS, slow="1e6-float32 1e35-float32")
def test_a_huge_nu_keeps_the_odds_of_two_counts_in_limits_and_in_draws(nu, x64):
    dtype = np.float64 if x64 else np.float32
    mean = np.array([0.45, 1.01, 1.3, 3.55, 12.09], dtype)
    law = comjax.COMPoissonMean(mean, dtype(nu))
    np.testing.assert_array_equal(law.mode, np.round(mean))
    limited = comjax.Truncated(law, low=np.floor(mean))
    np.testing.assert_allclose(limited.mean, mean, rtol=4 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(comjax.Truncated(law, low=np.ceil(mean)).mode, np.ceil(mean))
    for each in (law, limited):
        draws = np.asarray(each.sample(jax.random.key(0), (12_000,)))
        np.testing.assert_allclose(draws.mean(0), mean, atol=0.02)  # 4 standard errors


def answers(name, location, shape, y):
    law = FORMS[name](location, shape, validate_args=False)
    return law.log_prob(y), law.log_sf(y), law.mean, law.variance


compiled_answers = jax.jit(answers, static_argnums=0)
ODD = st.sampled_from([0.0, -1.0, np.nan, np.inf, 1e-30, 1e30, 1.0, 5e-324])
NUMBERS = st.one_of(st.floats(-12, 12).map(np.exp), st.floats(-2, 3).map(np.exp), ODD)
COUNTS = st.one_of(st.integers(0, 30).map(float), st.sampled_from([-1, 0.5, 1e4, np.inf, np.nan]))


@cases(name=BY_LOCATION, x64=PRECISIONS, quick="rate-float64 rate-float32", slow=ONE_OF_EACH)
@given(rows=st.lists(st.tuples(NUMBERS, NUMBERS, COUNTS), min_size=12, max_size=12))
def test_numpy_and_jax_agree(name, x64, rows):
    location, shape, y = np.array(rows, np.float64 if x64 else np.float32).T
    # The rate form magnifies a rounding of the log rate by 1 / shape.
    drift = 64 * np.finfo(y.dtype).eps * (1 + (name == "rate") * np.minimum(1 / np.fmax(shape, 1e-30), 1e3) * 30)
    if name == "mean":  # and the mean form finds a tilt of the size of the shape
        drift = drift + 64 * np.finfo(y.dtype).eps * np.nan_to_num(np.abs(shape.astype(float)), posinf=1e30)
    for ours, theirs in zip(answers(name, location, shape, y), compiled_answers(name, location, shape, y), strict=True):
        assert ours.dtype == theirs.dtype
        close = np.isclose(ours, theirs, (1e-11 if x64 else 1e-3) + drift, 1e-12 if x64 else 1e-4, equal_nan=True)
        assert close.all(), (location[~close], shape[~close], y[~close], ours[~close], theirs[~close])


def test_draws_are_the_same_with_and_without_jit_and_compile_once():
    def draws(x):
        return comjax.ZeroInflated(comjax.COMPoissonMode(x, 1.5), gate=0.2).sample(key, (2,))

    key, x = jax.random.key(0), np.linspace(1, 9, 7)
    np.testing.assert_array_equal(draws(x), jax.jit(draws)(x))
    with compilations() as seen:
        assert draws(np.linspace(1, 9, 301)).shape == (2, 301)
    assert seen == []
