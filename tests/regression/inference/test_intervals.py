"""Intervals stay within the limits of the count, exist on a boundary, and hold a forecast's unknown effect."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit, logit

import comjax
from comjax.model.families.catalogue import get_family
from comjax.model.row_laws import draw
from comjax.model.structure import Structure
from comjax.random_effects.quantiles import average_quantiles

DAYS = {"g": ["a"] * 8 + ["b"] * 8, "y": [3, 4, 5, 3, 2, 6, 4, 5, 7, 7, 7, 7, 6, 7, 7, 7]}


def test_the_interval_of_a_mean_is_symmetric_in_its_log_odds_between_the_limits():
    result = comjax.glm("y ~ g", DAYS, family="poisson", truncated=(2, 7)).fit()
    means = result.marginal_means("g")
    share = (means.estimate - 2) / 5
    margin = stats.norm.ppf(0.975) * means.std_error / (5 * share * (1 - share))
    expected = np.transpose([2 + 5 * expit(logit(share) + sign * margin) for sign in (-1, 1)])
    np.testing.assert_allclose(means[["low", "high"]], expected)
    np.testing.assert_allclose(result.get_prediction({"g": ["a", "b"]}).conf_int(), expected, rtol=1e-6)


def test_a_mean_of_positive_counts_is_above_1():
    y = [1] * 9 + [2]
    assert (
        comjax.glm("y ~ 1", {"y": y}, family="poisson", truncated=True).fit().get_prediction().conf_int()[0].min() > 1
    )
    data = {"y": [*y, 0, 0, *y, 0], "g": ["a"] * 12 + ["b"] * 11}
    assert (
        comjax.glm("y ~ g", data, family="poisson", hurdle="~ 1").fit().marginal_means("g", which="count").low.min() > 1
    )


def test_the_summary_says_that_a_gate_comes_before_the_limits():
    data = {"y": [0, 0, 1, 2, 3, 3, 2, 0, 1]}
    for limits, words in ((0, 3), "before truncation"), (False, "gate = P(0)\n"):
        assert words in str(comjax.glm("y ~ 1", data, family="poisson", hurdle="~ 1", truncated=limits).fit().summary())


@pytest.mark.parametrize("family", ["cmp_rate", "cmp_mode", "cmp_mean", "double_poisson"])
def test_prediction_intervals_on_the_boundary_hold_the_fitted_quantiles(family):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    with pytest.warns(comjax.BoundaryWarning):
        result = comjax.glm(
            "y ~ x", {"x": x, "y": rng.negative_binomial(0.2, expit(-2.6 - 0.3 * x))}, family=family
        ).fit()
    ends, own = result.get_prediction().conf_int(obs=True), result.predict(which="quantile", q=[0.025, 0.975])
    assert (ends[0] <= own[0.025]).all()
    assert ends[1].between(own[0.975], 5 * own[0.975]).all()


def test_the_largest_row_of_a_geometric_fit_has_its_interval():
    rng = np.random.default_rng(3)
    x = rng.normal(size=100)
    data = {"x": x, "y": rng.negative_binomial(0.6, 0.6 / (0.6 + np.exp(1 + 0.3 * x)))}
    with pytest.warns(comjax.BoundaryWarning):
        result = comjax.glm("y ~ x", data, family="cmp_rate").fit()
    own = result.predict(which="quantile", q=0.975).max()
    assert own < result.get_prediction().conf_int(obs=True)[1].max() < 3 * own


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"t": np.arange(150), "y": rng.poisson(np.exp(3 + lfilter([0.25], [1, -0.7], rng.normal(size=150))))}
    )


def test_far_ahead_a_count_is_poisson_lognormal(series):
    result, far = comjax.glm("y ~ ar1(t)", series, family="poisson").fit(), {"t": [350]}
    (z, w), counts = np.polynomial.hermite_e.hermegauss(150), np.arange(600)
    mass = stats.poisson.pmf(counts[:, None], np.exp(result.params.item() + result.random_sd.item() * z)) @ w / w.sum()
    levels = [0, 1e-7, 0.025, 0.5, 0.975, 1 - 1e-7]
    np.testing.assert_array_equal(result.predict(far, "quantile", q=levels).iloc[0], mass.cumsum().searchsorted(levels))
    np.testing.assert_allclose(result.predict(far, "prob", counts=range(60)).iloc[0], mass[:60], rtol=1e-6)
    assert result.predict(far, "variance").item() == pytest.approx(counts**2 @ mass - (counts @ mass) ** 2)
    assert result.predict(far).item() == pytest.approx(counts @ mass)
    assert result.predict(far, new_groups="zero").item() == pytest.approx(np.exp(result.params.item()))
    with pytest.warns(UserWarning, match="narrower than a forecast"):
        result.get_distribution(far)


def test_near_ahead_the_quantiles_agree_with_simulate_and_the_interval(series):
    result, new = (
        comjax.glm("y ~ ar1(t)", series.drop(70), family="poisson").fit(inference="asymptotic"),
        {"t": [10, 70, 150, 152]},
    )
    draws, found = result.simulate(100_000, new, seed=0), result.predict(new, "quantile", q=[0.025, 0.975])
    np.testing.assert_allclose(found, draws.quantile([0.025, 0.975], axis=1).T, atol=1)
    np.testing.assert_allclose(result.predict(new, "variance"), draws.var(axis=1), rtol=0.02)
    np.testing.assert_allclose(result.predict(new, new_groups="average"), draws.mean(axis=1), rtol=0.005)
    for how in ("error", "average"):
        np.testing.assert_allclose(result.get_prediction(new, new_groups=how).conf_int(obs=True)[1:], found[1:], atol=1)
    padded = comjax.glm("y ~ ar1(t)", series, family="poisson", weights=series.t != 70).fit(inference="asymptotic")
    np.testing.assert_allclose(padded.predict(new, "variance"), result.predict(new, "variance"), rtol=1e-4)


@pytest.mark.parametrize(
    ("level", "gate", "limits"), [(1, None, ()), (12, None, ()), (3, "hurdle", ()), (2, "zero_inflation", (0.0, 12.0))]
)
def test_quantiles_over_correlated_predictors_are_those_of_draws(level, gate, limits):
    structure, rng = Structure(get_family("cmp_mean"), gate, False, bool(limits)), np.random.default_rng(0)
    size, levels = len(structure.parts), np.array([0.025, 0.4, 0.975])
    covariance, centre = (
        np.array([[0.2, 0.1, -0.2], [0.1, 0.4, 0], [-0.2, 0, 1]])[:size, :size],
        [level, 0.3, -1][:size],
    )
    linear, ends = rng.multivariate_normal(centre, covariance, 200_000).T, [np.array([x]) for x in limits]
    found = average_quantiles(structure, covariance[..., None], [*np.array(centre)[:, None], *ends], levels)
    draws = draw(structure, [*linear, *ends], rng)[:, None]
    assert ((draws <= found).mean(0) > levels - 0.002).all()
    assert ((draws < found).mean(0) < levels + 0.002).all()
