"""`regress` under JAX's transformations, against `GLM`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import comjax
from comjax import Status
from tests.support import both_precisions, compilations, simulated, wide

pytestmark = pytest.mark.unoptimised
DATA = wide(80, theta=4)
Y, X = DATA.y.to_numpy(), np.column_stack([np.ones(80), DATA.x * 300 + 2000])
OPTIONS = {"offset": np.log(1 + np.arange(80) % 2 / 4), "weights": np.arange(80) % 3 * 1.0}


@pytest.mark.parametrize(
    "family",
    ["cmp_mean", "cmp_rate", "cmp_mode", "double_poisson", "negative_binomial", "negative_binomial_1", "poisson"],
)
def test_known_values_give_the_fit_of_glm_and_compile_nothing(family):
    for dispersion in [None, *[X] * (family not in ("poisson", "cmp_mode"))]:
        with compilations() as seen:
            found = comjax.regress(Y, X, family, dispersion=dispersion, **OPTIONS)
        expected = comjax.GLM(Y, X, family=family, dispersion=dispersion, **OPTIONS).fit()
        assert seen == []
        for ours, theirs in (found.params, expected.params), (found.bse, expected.bse):
            np.testing.assert_allclose(np.r_[ours["location"], ours["dispersion"]], theirs, rtol=1e-4)
        assert float(found.llf) == pytest.approx(expected.llf)


def test_a_constant_gives_the_fit_of_one_sample():
    y = simulated().y.to_numpy()
    assert float(comjax.regress(y, np.ones((len(y), 1))).llf) == pytest.approx(float(comjax.fit(y, "cmp_mean").llf))


@both_precisions
def test_a_batch_gives_each_outcome_its_own_status(x64):
    group = np.column_stack([np.ones(80), np.arange(80) % 2])
    outcomes = np.array([Y, Y * (np.arange(80) % 2), 0 * Y, Y - 1, np.r_[np.nan, Y[1:]], 3 + np.arange(80) // 40])
    found = jax.jit(jax.vmap(lambda y: comjax.regress(y, group, "negative_binomial")))(outcomes)
    statuses = (
        Status.CONVERGED,
        Status.SEPARATION,
        Status.ALL_ZERO,
        Status.INVALID_DATA,
        Status.INVALID_DATA,
        Status.BOUNDARY,
    )
    assert found.status.tolist() == list(statuses)
    assert found.llf.dtype == (np.float64 if x64 else np.float32)
    assert np.isnan(found.params["location"][1:5]).all()
    assert found.params["dispersion"][5, 0] == np.inf
    expected = comjax.GLM(Y, group, family="negative_binomial").fit()
    np.testing.assert_allclose(found.params["location"][0], expected.params[:2], atol=1e-6 if x64 else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cmp_mode", "negative_binomial"])
def test_implicit_derivatives_in_a_scan(family):
    def summary(inputs):
        found = comjax.regress(Y, inputs["X"], family, offset=inputs["offset"], weights=inputs["weights"])
        return found.params["location"][1] * 300 + found.params["dispersion"][0] + found.bse["location"][0] + found.llf

    inputs, rng = {"X": X, "offset": OPTIONS["offset"], "weights": OPTIONS["weights"] + 1}, np.random.default_rng(0)
    gradient = jax.jit(jax.grad(lambda x: jax.lax.scan(lambda c, _: (c + summary(x), None), 0.0, length=2)[0] / 2))(
        inputs
    )
    for name, values in inputs.items():
        step = 1e-5 * rng.normal(size=values.shape)
        change = summary(inputs | {name: values + step}) - summary(inputs | {name: values - step})
        assert float(jnp.sum(gradient[name] * step)) == pytest.approx(float(change) / 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_with_no_callback(platform):
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((500,), (500, 3)))
    text = (
        jax.jit(lambda y, x: comjax.regress(y, x).params).trace(*shapes).lower(lowering_platforms=(platform,)).as_text()
    )
    assert "while" in text
    assert "callback" not in text


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (partial(comjax.regress, Y - 1, X), "y must"),
        (partial(comjax.regress, Y, X[:, [0, 1, 1]]), "Column 2 of X is 0 or collinear"),
        (partial(comjax.regress, np.array([Y, Y]), X), "vmap or glm_many"),
        (partial(comjax.regress, Y, X, offset=np.ones(3)), "offset has 3 rows"),
        (partial(comjax.regress, Y, X, "poisson", dispersion=X), "no dispersion"),
    ],
)
def test_known_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
