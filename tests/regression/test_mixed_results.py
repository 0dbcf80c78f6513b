import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import poisson

import comjax
from tests.support import cmp_log_mass, compilations, grouped, normalised

DATA = grouped()
FORMULA = "y ~ x + (1 + x | g) + (1 | h)"
pytestmark = pytest.mark.float32


@pytest.fixture(scope="module")
def result():
    return comjax.glm(FORMULA, DATA, family="poisson").fit(inference="asymptotic")


class Dense:
    """Laplace's approximation for FORMULA in b itself, with p = (coefficients, log sds, atanh of the correlation)."""

    x = np.column_stack([np.ones(len(DATA)), DATA.x])
    g, h = (pd.get_dummies(DATA[name]).to_numpy(float) for name in "gh")
    z = np.hstack([g, g * x[:, 1:], h])

    def __init__(self, p):
        sd, corr, prior = np.exp(p[2:5]), np.tanh(p[5]), np.zeros((54, 54))
        prior[:48, :48] = np.kron(np.outer(sd[:2], sd[:2]) * [[1, corr], [corr, 1]], np.eye(24))
        prior[48:, 48:] = sd[2] ** 2 * np.eye(6)
        self.b, precision = np.zeros(54), np.linalg.inv(prior)
        for _ in range(25):
            self.mean = np.exp(self.x @ p[:2] + self.z @ self.b)
            self.covariance = np.linalg.inv(self.z.T * self.mean @ self.z + precision)
            self.b += np.clip(self.covariance @ (self.z.T @ (DATA.y - self.mean) - precision @ self.b), -1, 1)
        self.llf = poisson.logpmf(DATA.y, self.mean).sum() - self.b @ precision @ self.b / 2
        self.llf += np.linalg.slogdet(self.covariance @ precision)[1] / 2
        self.average = np.exp(self.x @ p[:2] + (self.z @ prior * self.z).sum(1) / 2)


def test_estimates_and_every_error_against_dense_algebra(result):
    p = np.r_[result.params, np.log(result.random_sd), np.arctanh(result.random_corr["g"].iloc[0, 1])]
    dense, steps = Dense(p), 1e-3 * np.eye(6)
    assert result.llf == pytest.approx(dense.llf, abs=1e-8)
    assert -minimize(lambda p: -Dense(p).llf, p, options={"maxiter": 1}).fun < result.llf + 1e-7
    corners = [[[Dense(p + a + s * b).llf + Dense(p - a - s * b).llf for s in (1, -1)] for a in steps] for b in steps]
    covariance = np.linalg.inv(np.diff(corners)[..., 0] / 4e-6)
    errors, table = np.sqrt(np.diag(covariance)), result.summary(alpha=0.3173105).random
    np.testing.assert_allclose(result.cov_params(), covariance[:2, :2], atol=1e-5)
    np.testing.assert_allclose(table.iloc[:, 3], [*np.exp(p + errors)[2:5], np.tanh(p + errors)[5]], rtol=1e-3)

    def flat(tables):
        return np.r_[tables["g"].Intercept, tables["g"].x, tables["h"].Intercept]

    np.testing.assert_allclose(flat(result.random_effects), dense.b, atol=1e-7)
    np.testing.assert_allclose(flat(result.random_effects_se), np.sqrt(np.diag(dense.covariance)), rtol=1e-5)
    for effects, name in {"conditional": "mean", "average": "average"}.items():
        slopes = np.array([getattr(Dense(p + h), name) - getattr(Dense(p - h), name) for h in steps]).T / 2e-3
        by_b = dense.z * dense.mean[:, None] * (effects == "conditional")
        whole, found = (
            slopes @ covariance @ slopes.T + by_b @ dense.covariance @ by_b.T,
            result.get_prediction(effects=effects),
        )
        np.testing.assert_allclose(found.predicted_mean, getattr(dense, name), rtol=1e-6)
        np.testing.assert_allclose(found.se_mean, np.sqrt(np.diag(whole)), rtol=1e-3)
        one = DATA.iloc[[5]]
        means = result.marginal_means("x", one, at=one.x.item(), effects=effects)
        assert means.std_error.item() == pytest.approx(found.se_mean[5])


def test_new_groups(result):
    new = pd.DataFrame({"x": [0.0, 1.0], "g": ["g01", "g99"], "h": [0, 0]})
    with pytest.raises(ValueError, match=r"'g99' in row 1.*effects='average'.*effects='zero'"):
        result.predict(new)
    with pytest.raises(ValueError, match=r"Unknown column 'g'.*effects='average'"):
        result.predict(new[["x"]])
    with pytest.raises(ValueError, match="Unknown effects"):
        result.predict(new, effects="marginal")
    np.testing.assert_allclose(result.predict(new[["x"]], effects="zero"), np.exp(result.params.cumsum()))
    draws = result.simulate(40_000, new, seed=0, effects="average")
    np.testing.assert_allclose(draws.mean(axis=1), result.predict(new, effects="average"), rtol=0.02)
    np.testing.assert_allclose(draws.var(axis=1), result.predict(new, "variance", effects="average"), rtol=0.1)
    assert (
        draws.T.corr().iloc[0, 1]
        > 0.05
        > abs(result.simulate(40_000, new[["x"]], seed=0, effects="average").T.corr().iloc[0, 1])
    )


@pytest.mark.slow
def test_averages_over_effects_in_every_formula():
    rng = np.random.default_rng(0)
    codes = pd.factorize(DATA.g)[0]
    wider = np.round(4 + (DATA.y - 4) * np.exp(rng.normal(0, 0.4, 24)[codes])).clip(1, 9)
    data = DATA.assign(y=wider * (rng.random(360) < expit(1 + rng.normal(size=24)[codes])))
    model = comjax.glm("y ~ (1 | g)", data, family="cmp_mode", dispersion="~ (1 | g)", hurdle="~ (1 | g)")
    result, z, counts = model.fit(), np.linspace(-6, 6, 101), np.arange(1500)
    weights = np.exp(-z * z / 2)
    (log_mu, log_nu, logit), weights = (
        (a + sd * z for a, sd in zip(result.params, result.random_sd, strict=True)),
        weights / weights.sum(),
    )
    mass = np.exp(normalised(cmp_log_mass(log_mu[:, None] * np.exp(log_nu), np.exp(log_nu), 1500)[1:]))
    gate = expit(logit) @ weights
    mass = np.r_[gate, (1 - gate) * mass @ weights @ weights]
    found = [result.predict(data[:1], which, effects="average").to_numpy() for which in ("mean", "variance", "prob")]
    np.testing.assert_allclose(found[2][0], mass[: found[2].size], atol=1e-6)
    np.testing.assert_allclose(np.ravel(found[:2]), [counts @ mass, counts**2 @ mass - (counts @ mass) ** 2], rtol=2e-3)


@pytest.mark.parametrize("effects", ["conditional", "zero", "average"])
def test_marginal_effects_follow_random_slopes(result, effects):
    above, below = (result.predict(DATA.assign(x=DATA.x + h), effects=effects).mean() for h in (1e-5, -1e-5))
    found = result.marginal_effects(effects=effects).estimate
    assert found.to_dict() == pytest.approx({"x": (above - below) / 2e-5}, rel=1e-6)


def test_a_variable_that_is_also_a_group_moves_only_as_a_variable():
    result = comjax.glm("y ~ top + (1 | top)", DATA, family="poisson").fit()
    assert result.marginal_effects().estimate["top"] == pytest.approx(result.params["top"] * result.predict().mean())


def test_the_rest_keeps_its_meaning_and_compiles_nothing(result):
    with compilations() as seen:
        np.testing.assert_allclose(result.resid_pearson, (DATA.y - result.fittedvalues) / result.fittedvalues**0.5)
        np.testing.assert_allclose(result.get_distribution().mean, result.predict(DATA), rtol=1e-5)
        np.testing.assert_allclose(result.simulate(4000, seed=0).mean(axis=1), result.predict(), rtol=0.15)
        assert (result.simulation_test(200, seed=0).pvalue > 0.05).all()
        plain = comjax.glm("y ~ x", DATA, family="poisson").fit()
        assert comjax.compare({"plain": plain, "mixed": result}).df.to_dict() == {"mixed": 6, "plain": 2}
        assert result.lr_test(plain).df == 4
        assert result.wald_test_terms().statistic["x"] == pytest.approx(result.tvalues["x"] ** 2)
        loaded = pickle.loads(pickle.dumps(result))
        assert str(loaded.summary()) == str(result.summary())
        assert loaded.get_prediction(DATA).summary_frame().equals(result.get_prediction(DATA).summary_frame())
    assert seen == []
    assert result.summary().facts["Groups"] == "g 24, h 6"


def test_the_bootstrap_draws_new_groups(result):
    found = result.bootstrap(60, seed=0, progress=False)
    assert found.failed.empty
    np.testing.assert_allclose(found.bse, result.bse, rtol=0.25)
    np.testing.assert_allclose(found.random_sd.mean(), result.random_sd, rtol=0.2)


def test_what_has_no_meaning_says_so(result):
    for use in (result.leverage, result.cooks_distance, result.get_robustcov_results):
        with pytest.raises(ValueError, match="no meaning for a mixed model"):
            use()
    with pytest.raises(ValueError, match="mixture"):
        result.predict(which="params", effects="average")


def test_a_groups_name_stays_text_in_html():
    html = comjax.glm("y ~ (1 | `<b>`)", DATA.rename(columns={"g": "<b>"}), family="poisson").fit().summary().as_html()
    assert "<b>" not in html
    assert "sd(Intercept | &lt;b&gt;)" in html


def test_quantile_residuals_of_a_right_model_with_small_groups_are_standard_normal():
    rng = np.random.default_rng(0)
    data = {"g": np.arange(800) // 2, "y": rng.poisson(np.exp(3 + rng.normal(0, 0.5, 400).repeat(2)))}
    result = comjax.glm("y ~ (1 | g)", data, family="poisson").fit()
    assert result.residuals("quantile", seed=0).std() == pytest.approx(1, abs=0.06)
    assert result.resid_pearson.std() < 0.8
