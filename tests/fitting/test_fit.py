import jax
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import comjax
from comjax import Status
from tests.distributions.cases import by_mean
from tests.marks import PRECISIONS, cases
from tests.support import FREIGHT, both_precisions, cmp_log_mass, double_poisson_log_mass, public_data

pytestmark = pytest.mark.unoptimised
Y = FREIGHT.broken.to_numpy()
WIDE = np.array([0, 0, 0, 0, 0, 1, 1, 2, 9, 60])
LOG_MASSES = {
    "cmp_rate": cmp_log_mass,
    "cmp_mode": lambda mu, nu: cmp_log_mass(nu * np.log(mu), nu),
    "cmp_mean": by_mean,
    "double_poisson": double_poisson_log_mass,
}
LBFGS, ADAM = optax.lbfgs(), optax.adam(0.05)


@pytest.mark.parametrize("family", LOG_MASSES)
def test_newton_finds_the_brute_force_maximum_and_its_curvature(family):
    result = comjax.fit(Y, family)
    names = sorted(result.params, key=lambda name: name in ("nu", "phi"))
    found, errors = np.array([result.params[n] for n in names]), np.array([result.bse[n] for n in names])

    def loss(x):
        return -LOG_MASSES[family](*x)[Y].sum()

    best = minimize(loss, found * 1.05, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12})
    steps = np.diag(found) * 1e-4
    hessian = [
        [
            (loss(found + a + b) - loss(found + a - b) - loss(found - a + b) + loss(found - a - b))
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(found, best.x, rtol=1e-5)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-3)
    np.testing.assert_allclose([result.llf, result.distribution.log_prob(Y).sum()], -best.fun, rtol=1e-11)


def test_poisson():
    result = comjax.fit(Y, "poisson")
    np.testing.assert_allclose([result.params["mean"], result.bse["mean"]], [14.2, np.sqrt(1.42)], rtol=1e-12)
    assert comjax.fit(np.full(10, 3), "poisson").params["mean"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("family", "optimizer", "x64"),
    [
        pytest.param("cmp_rate", LBFGS, True, marks=pytest.mark.exhaustive),
        ("cmp_mode", ADAM, True),
        pytest.param("cmp_mean", LBFGS, False, marks=pytest.mark.exhaustive),
        pytest.param("double_poisson", ADAM, False, marks=pytest.mark.exhaustive),
        ("poisson", ADAM, True),
    ],
    indirect=["x64"],
)
@pytest.mark.slow
def test_optax_agrees_with_newton(family, optimizer, x64):
    for y in (Y, WIDE, 1000 * Y + 10**6):
        newton, result = comjax.fit(y, family), comjax.fit(y, family, optimizer=optimizer)
        assert result.converged
        assert result.status == newton.status
        assert result.llf == pytest.approx(float(newton.llf), rel=1e-9 if x64 else 1e-5)
    assert comjax.fit(WIDE, family, optimizer=optimizer, max_steps=1).status == (
        Status.CONVERGED if family == "poisson" else Status.NOT_CONVERGED
    )


@pytest.mark.parametrize("family", ["cmp_rate", "cmp_mode", "cmp_mean"])
def test_the_boundary_is_the_geometric_law(family):
    result, mean = comjax.fit(WIDE, family), WIDE.mean()
    assert result.converged
    assert "boundary" in result.message
    assert result.params["nu"] == 0
    assert np.isnan(result.bse["nu"])
    assert result.distribution.log_prob(WIDE).sum() == pytest.approx(
        10 * (mean * np.log(mean) - (1 + mean) * np.log1p(mean)), rel=1e-12
    )


@both_precisions
def test_park_fish():
    result = comjax.fit(public_data("park_fish")["count"], "cmp_rate")
    assert result.status == Status.BOUNDARY
    assert result.llf == pytest.approx(-582.76028, abs=2e-4)
    assert result.params["log_rate"] == pytest.approx(-0.265, abs=1e-4)
    assert result.bse["log_rate"] == pytest.approx(0.0168075, rel=1e-4)


def test_weights_are_repeated_rows():
    weighted = comjax.fit([9, 12, 16, 22, 500, 3, 4, 5, 6, 7], weights=[2, 3, 4, 1, 0, 0, 0, 0, 0, 0])
    repeated = comjax.fit(np.repeat([9, 12, 16, 22], [2, 3, 4, 1]))
    np.testing.assert_allclose(
        *([*r.params.values(), *r.bse.values(), r.llf] for r in (weighted, repeated)), rtol=1e-10
    )


@cases(family=["cmp_mode", "double_poisson"], x64=PRECISIONS, slow="cmp_mode-float32")
def test_thousands_of_samples_each_with_its_own_status(family):
    rng = np.random.default_rng(0)
    mean, size = np.exp(rng.uniform(-1, 12, (2000, 1))), np.exp(rng.uniform(-2, 8, (2000, 1)))
    y = rng.negative_binomial(size, size / (size + mean), (2000, 30)).astype(float)
    y[1000:] = np.floor(mean[1000:]) + rng.binomial(3, 0.5, (1000, 30))
    y[0], y[1], y[2], y[3, 0], y[4, 0], y[5, 0] = 0, 7, 4 + np.arange(30) % 2, -1, 0.5, np.nan
    result = jax.jit(jax.vmap(lambda y: comjax.fit(y, family)))(y)
    assert (
        result.status[:6].tolist()
        == [Status.ALL_ZERO, Status.TOO_NARROW, Status.TOO_NARROW] + [Status.INVALID_DATA] * 3
    )
    assert np.isnan(result.llf[:6]).all()
    np.testing.assert_array_equal(result.converged[6:], np.ptp(y[6:], axis=1) > 1)
    fitted = np.asarray(result.converged)  # an exponential family matches the sample's mean
    np.testing.assert_allclose(result.distribution.mean[fitted], y.mean(1)[fitted], rtol=2e-3)


@pytest.mark.float32
@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"y": [1, -2, 3]}, ValueError, "negative.*row 1"),
        ({"y": [1, 2, 2.5]}, ValueError, "whole.*row 2"),
        ({"y": [1, None]}, ValueError, "finite.*row 1"),
        ({"y": ["1", "2"]}, TypeError, "text"),
        ({"y": []}, ValueError, "no rows"),
        ({"y": [[1, 2]]}, ValueError, "vmap"),
        ({"y": [1, 2**40]}, ValueError, "x64"),
        ({"y": [1, 2], "weights": [1]}, ValueError, "1 rows"),
        ({"y": [1, 2], "weights": [1, -1]}, ValueError, "negative.*row 1"),
        ({"y": [1, 2], "family": "cmp"}, ValueError, "cmp_mean"),
        ({"y": [1, 2], "family": "double_poison"}, ValueError, "mean 'double_poisson'"),
        ({"y": [1, 2], "optimizer": "adam"}, TypeError, "optax"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        comjax.fit(**arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "y"),
    [
        ("cmp_rate", [0.0, 1, 3, 7, 2, 4, 4, 9]),
        pytest.param("cmp_mean", [0.0, 0, 0, 0, 1, 0, 2, 40], id="boundary"),
        pytest.param("negative_binomial", [0.0, 1, 3, 7, 2, 4, 4, 9], marks=pytest.mark.exhaustive),
        pytest.param("double_poisson", [0.0, 1, 3, 7, 2, 4, 4, 9], marks=pytest.mark.exhaustive),
    ],
)
def test_the_derivative_in_the_weights_is_the_implicit_one(family, y):
    def numbers(weights):
        result = comjax.fit(np.array(y), family, weights=weights)
        return [*(result.params[name] for name in sorted(result.params)), result.llf]

    weights = np.linspace(0.5, 2, 8)
    steps = [np.subtract(numbers(weights + h), numbers(weights - h)) / 2e-4 for h in 1e-4 * np.eye(8)]
    np.testing.assert_allclose(jax.jacrev(numbers)(weights), np.transpose(steps), rtol=1e-5, atol=1e-7)
