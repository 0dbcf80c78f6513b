"""A family from the CMP's log weights must do all that the built-in one does."""

import pickle

import jax
import numpy as np
import pytest
from jax.scipy.special import gammaln

import comjax

pytestmark = pytest.mark.unoptimised
RNG = np.random.default_rng(0)
X = RNG.normal(size=60)
DATA = {"x": X, "g": np.arange(60) % 6, "y": RNG.binomial(14, 0.35 + 0.1 * np.tanh(X) + 0.03 * (np.arange(60) % 6))}


def cmp_weight(k, nu):
    return -nu * gammaln(k + 1)


def hyper_weight(k, shape):
    return -gammaln(k + 1 / shape)


@pytest.mark.slow
def test_fits_and_what_follows_them_are_the_cmps():
    family = comjax.series_family(cmp_weight)
    ranged = DATA | {"y": DATA["y"].clip(2, 8), "most": np.where(DATA["y"] >= 8, np.inf, DATA["y"].clip(2))}
    for formula, data, options in (
        ("y ~ x", ranged, {"upper": "most", "dispersion": "~ x"}),
        ("y ~ x + (1 | g)", DATA, {}),
    ):
        own, built_in = (comjax.glm(formula, data, family=x, **options).fit() for x in (family, "cmp_mean"))
        assert own.status == built_in.status
        np.testing.assert_allclose([own.params, own.bse], [built_in.params, built_in.bse], atol=1e-5)
    own = pickle.loads(pickle.dumps(own))
    np.testing.assert_allclose(own.marginal_effects(), built_in.marginal_effects(), atol=1e-4)
    assert "series(cmp_weight)" in str(own.summary())
    with pytest.raises(ValueError, match="no shape is known"):
        own.equidispersion_test()


@pytest.mark.slow
@pytest.mark.parametrize(("y", "end"), [([4, 5, 6, 5, 5, 4, 6, 5], "infinity"), ([0, 0, 0, 1, 0, 30, 2, 0], "0")])
def test_a_shape_that_runs_away_ends_with_its_cause(y, end):
    with pytest.warns(comjax.ConvergenceWarning, match=f"shape runs to {end}"):
        result = comjax.glm("y ~ 1", {"y": y}, family=comjax.series_family(hyper_weight, "shape")).fit()
    assert not result.converged


def test_a_family_that_cannot_be_imported_says_so_and_bad_input_is_refused():
    model = comjax.glm("y ~ x", DATA, family=comjax.series_family(lambda k, nu: -nu * gammaln(k + 1)))
    with pytest.raises(pickle.PicklingError, match="can be imported"):
        pickle.dumps(model)
    with pytest.raises(ValueError, match="no known law"):
        model.fit(fixed={"nu": 0})
    with pytest.raises(ValueError, match="shape must be a name"):
        comjax.series_family(cmp_weight, shape="mean")


def negative_binomial(k, mean, theta):
    return jax.scipy.stats.nbinom.logpmf(k, theta, theta / (theta + mean))


@pytest.mark.slow
def test_a_family_from_the_negative_binomials_masses_is_that_family():
    data = {"x": X, "y": np.random.default_rng(1).negative_binomial(3, 3 / (3 + np.exp(1.5 + 0.3 * X)))}
    families = comjax.pmf_family(negative_binomial, "theta"), "negative_binomial"
    own, built_in = (comjax.glm("y ~ x", data, family=x).fit(inference="asymptotic") for x in families)
    np.testing.assert_allclose([own.params, own.bse], [built_in.params, built_in.bse], atol=1e-5)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(own)).predict(), built_in.predict(), rtol=1e-5)


def test_a_second_shape_is_refused_by_name():
    with pytest.raises(ValueError, match="'skew' would be a second shape"):
        comjax.pmf_family(lambda k, mean, theta, skew: negative_binomial(k, mean, theta + skew))
