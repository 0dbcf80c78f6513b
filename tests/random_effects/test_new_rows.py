"""Effects that are correlated across the formulas, and groups that the fit has not seen."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import comjax
from tests.support import grouped


def joint(seed=3):
    rng, g = np.random.default_rng(seed), np.arange(1500) % 60
    b = rng.multivariate_normal([0, 0, 0], 0.36 * np.array([[1, 0.6, -0.6], [0.6, 1, -0.3], [-0.6, -0.3, 1]]), 60)[g]
    mean, theta = np.exp(2.5 + b[:, 0]), np.exp(1.5 + b[:, 1])
    y = rng.negative_binomial(theta, theta / (theta + mean)) * (rng.random(1500) > expit(2 * b[:, 2] - 1))
    return pd.DataFrame({"y": y, "g": g})


def test_a_label_joins_three_formulas_and_averages_keep_their_correlations():
    term = "~ (1 | p | g)"
    result = comjax.glm(f"y {term}", joint(), family="negative_binomial", dispersion=term, zero_inflation=term).fit()
    corr, sd = result.random_corr["g"], result.random_sd.to_numpy()
    assert list(corr) == ["Intercept", "theta_Intercept", "zero_Intercept"]
    np.testing.assert_allclose(corr.iloc[0], [1, 0.6, -0.6], atol=0.25)
    assert result.aic / 2 + result.llf == pytest.approx(9)
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    nodes = np.array(np.meshgrid(z, z, z)).reshape(3, -1)
    weights = np.prod(np.meshgrid(weights, weights, weights), axis=0).ravel() / weights.sum() ** 3
    location, shape, gate = result.params.to_numpy()[:, None] + sd[:, None] * (np.linalg.cholesky(corr) @ nodes)
    law, new = stats.nbinom(np.exp(shape), expit(shape - location)), {"g": [-1]}
    mean = weights @ (expit(-gate) * law.mean())
    expected = (
        mean,
        weights @ (expit(-gate) * law.moment(2)) - mean**2,
        weights @ (expit(gate) + expit(-gate) * law.pmf(0)),
    )
    found = [result.predict(new, which, new_groups="average").item() for which in ("mean", "variance")]
    np.testing.assert_allclose(
        [*found, result.predict(new, "prob", counts=0, new_groups="average").item()], expected, rtol=1e-5
    )


def test_a_label_within_one_formula_is_one_term():
    a, b = (
        comjax.glm(f"y ~ x + {x}", grouped(), family="poisson").fit()
        for x in ("(1 | p | g) + (0 + x | p | g)", "(x | g)")
    )
    pd.testing.assert_frame_equal(a.summary().random, b.summary().random, rtol=1e-4)
    with pytest.raises(ValueError, match=r"label 'p'.*one group"):
        comjax.glm("y ~ (1 | p | g)", grouped(), dispersion="~ (1 | p | h)")


def test_a_new_plot_in_a_known_site():
    result = comjax.glm("y ~ x + (1 | top / inner)", grouped(), family="poisson").fit()
    new = pd.DataFrame({"x": 0.0, "top": [0, 0, 99], "inner": [1, 7, 1]})
    with pytest.raises(ValueError, match="new_groups='average'"):
        result.predict(new)
    top, inner = (result.random_effects[name].Intercept for name in ("top", "top:inner"))
    typical = np.exp(result.params.Intercept + np.array([top[0] + inner[0, 1], top[0], 0]))
    variances = np.r_[0, result.random_sd["Intercept | top:inner"] ** 2, (result.random_sd**2).sum()]
    np.testing.assert_allclose(result.predict(new, new_groups="zero"), typical)
    found = result.get_prediction(new, new_groups="average")
    np.testing.assert_allclose(found.predicted_mean, typical * np.exp(variances / 2))
    assert found.se_mean[0] == pytest.approx(result.get_prediction(new[:1]).se_mean[0], rel=1e-6)
    assert found.se_mean[2] == pytest.approx(result.get_prediction(new, effects="average").se_mean[2], rel=1e-6)
    np.testing.assert_allclose(
        result.simulate(20_000, new, seed=0, new_groups="average").mean(axis=1), found.predicted_mean, rtol=0.03
    )
    slope = result.marginal_effects(new, new_groups="average").estimate.x
    assert slope == pytest.approx(result.params.x * found.predicted_mean.mean())


def test_no_effects_need_no_column_of_a_random_term():
    result = comjax.glm("y ~ inner + (1 + x | g)", grouped(), family="poisson").fit()
    for new in ({"inner": [2]}, {"inner": [2], "x": [np.nan]}):
        assert result.predict(new, effects="zero").item() == pytest.approx(np.exp(result.params @ [1, 2]))
        assert result.marginal_effects(new, variables="inner", effects="zero").estimate.item() == pytest.approx(
            result.params.inner * np.exp(result.params @ [1, 2])
        )
    with pytest.raises(ValueError, match="cannot go with new_groups"):
        result.predict(effects="zero", new_groups="average")
