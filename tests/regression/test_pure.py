"""`regress` under JAX's transformations, against `GLM`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import comjax
from comjax import Status
from tests.marks import PRECISIONS, cases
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
        expected = comjax.GLM(Y, X, family=family, dispersion=dispersion, **OPTIONS).fit(inference="asymptotic")
        assert seen == []
        for ours, theirs in (found.params, expected.params), (found.bse, expected.bse):
            np.testing.assert_allclose(np.r_[ours["location"], ours["dispersion"]], theirs, rtol=1e-4)
        assert float(found.llf) == pytest.approx(expected.llf)


def test_a_constant_gives_the_fit_of_one_sample():
    y = simulated().y.to_numpy()
    assert float(comjax.regress(y, np.ones((len(y), 1))).llf) == pytest.approx(float(comjax.fit(y, "cmp_mean").llf))


@cases(x64=PRECISIONS, gpu="float32")
def test_a_batch_of_several_columns_gives_the_fits_of_glm_beside_a_member_with_nan(x64):
    found = jax.jit(jax.vmap(lambda y: comjax.regress(y, X)))(np.array([Y, np.nan * Y, Y[::-1]]))
    assert found.status.tolist() == [Status.CONVERGED, Status.INVALID_DATA, Status.CONVERGED]
    for i, y in (0, Y), (2, Y[::-1]):
        want, tolerance = comjax.GLM(y, X).fit(inference="asymptotic"), 1e-6 if x64 else 1e-3
        np.testing.assert_allclose(found.params["location"][i], want.params[:-1], atol=tolerance)
        np.testing.assert_allclose(found.bse["location"][i], want.bse[:-1], rtol=tolerance)


@pytest.mark.gpu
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
    expected = comjax.GLM(Y, group, family="negative_binomial").fit(inference="asymptotic")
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


GATED = Y * (np.random.default_rng(0).random(80) > 0.2 + 0.2 * (DATA.x > 0).to_numpy())


def flat(values):
    return np.concatenate([values[part] for part in ("location", "dispersion", "zero")], -1)


@pytest.mark.parametrize("gate", ["zero_inflation", "hurdle"])
@pytest.mark.parametrize("family", ["cmp_mean", "cmp_rate", "double_poisson", "negative_binomial", "poisson"])
def test_a_gate_gives_the_fit_of_glm(family, gate):
    found = comjax.regress(GATED, X, family, **{gate: X}, **OPTIONS)
    expected = comjax.GLM(GATED, X, family=family, **{gate: X}, **OPTIONS).fit(inference="asymptotic")
    np.testing.assert_allclose([flat(found.params), flat(found.bse)], [expected.params, expected.bse], rtol=1e-5)
    assert OPTIONS["weights"] @ found.distribution.log_prob(GATED) == pytest.approx(expected.llf)
    for start in (found.params, {"zero": np.zeros(2)}, flat(found.params)):
        again = comjax.regress(GATED, X, family, **{gate: X}, **OPTIONS, start=start)
        assert again.llf == pytest.approx(expected.llf)
    assert again.steps <= 1 < found.steps


@pytest.mark.slow
def test_the_zero_inflated_cmp_under_vmap_and_grad():
    def slope(weights, y):
        found = comjax.regress(y, X, zero_inflation=X, weights=weights)
        return found.params["zero"][1] * 300, found

    weights, outcomes = OPTIONS["weights"], np.array([GATED, GATED[::-1], 0 * Y])
    gradients, found = jax.jit(jax.vmap(jax.grad(slope, has_aux=True), (None, 0)))(weights, outcomes)
    for y, params in zip(outcomes[:2], flat(found.params), strict=False):
        np.testing.assert_allclose(
            params, comjax.GLM(y, X, zero_inflation=X, weights=weights).fit(inference="asymptotic").params, rtol=1e-5
        )
    step = 1e-6 * np.linspace(1, 2, 80)  # it also gives weight to the rows that had none
    assert gradients[0] @ step == pytest.approx(
        float(slope(weights + step, GATED)[0] - slope(weights, GATED)[0]), rel=1e-3
    )
    assert np.isnan(gradients[2]).all()


@pytest.mark.slow
def test_under_jit_a_row_of_no_weight_is_no_row_and_ones_are_the_default():
    y, weights = wide(80, theta=0.3).y.to_numpy(), np.r_[0.0, 0, np.ones(78)]

    @jax.jit
    def fitted(x, shape):
        found = comjax.regress(y, x, "cmp_mode", dispersion=shape, weights=weights)
        return found.llf, found

    expected = comjax.regress(y[2:], X[2:], "cmp_mode")
    gradient, found = jax.grad(fitted, has_aux=True)(np.vstack([[1, -1e9], [np.nan, np.inf], X[2:]]), np.ones((80, 1)))
    assert found.status == expected.status == Status.BOUNDARY
    assert found.llf == pytest.approx(float(expected.llf))
    np.testing.assert_array_equal(found.params["dispersion"], [-np.inf])
    assert np.isfinite(gradient).all()


@pytest.mark.float32
@pytest.mark.parametrize("level", [5000, 300_000])
@pytest.mark.parametrize("family", ["cmp_mean", "cmp_rate", "cmp_mode", "double_poisson"])
def test_float32_keeps_the_errors_of_large_counts(family, level):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        design, offset = np.column_stack([np.ones(300), rng.normal(size=300)]), rng.normal(2, 0.001, 300)
        y = rng.poisson(level * np.exp(0.1 * design[:, 1]))
        found = comjax.regress(y, design, family, offset=offset)
        expected = comjax.GLM(y, design, family=family, offset=offset).fit(inference="asymptotic")
        np.testing.assert_allclose(np.r_[found.bse["location"], found.bse["dispersion"]], expected.bse, rtol=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"zero_inflation": X, "hurdle": X}, "at most one"),
        ({"hurdle": X[:5]}, "hurdle has 5 rows"),
        ({"start": {"zero": [0.0]}}, "Unknown part 'zero'"),
        ({"start": {"location": [0.0]}}, "vector of 2 coefficients"),
    ],
)
def test_bad_gates_and_starts(options, words):
    with pytest.raises(ValueError, match=words):
        comjax.regress(Y, X, **options)
