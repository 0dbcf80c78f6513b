"""The contrasts of an experiment, and averages of shares and rates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import comjax

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"g": list("abcd") * 6, "y": RNG.poisson([1e4, 1.01e4, 1.02e4, 1e4] * 6), "k": np.arange(24) // 4})
SHARES = pd.DataFrame({"arm": list("aabb"), "site": list("xyxy"), "n": [900, 20, 800, 30], "y": [90, 9, 120, 3]})


@pytest.fixture(scope="module")
def result():
    return comjax.glm("y ~ g", DATA).fit()


def test_tukey_and_dunnett_are_scipys_for_nearly_normal_counts(result):
    groups = [own.y.to_numpy(float) for _, own in DATA.groupby("g")]
    table, exact = result.marginal_means("g", contrast="difference", adjust="tukey"), stats.tukey_hsd(*groups)
    first, second = np.triu_indices(4, 1)
    np.testing.assert_allclose(table.pvalue, exact.pvalue[second, first], rtol=0.1)
    np.testing.assert_allclose(
        table.high - table.estimate, (exact.confidence_interval().high - exact.statistic)[second, first], rtol=0.015
    )
    table = result.marginal_means("g", contrast="difference", versus="b", adjust="tukey")
    assert list(table.index) == ["a - b", "c - b", "d - b"]
    np.testing.assert_allclose(
        table.pvalue, stats.dunnett(*groups[::2], groups[3], control=groups[1]).pvalue, rtol=0.1, atol=1e-3
    )


@pytest.mark.parametrize("term", ["", " + (1 | k)"])
@pytest.mark.filterwarnings("ignore::comjax.BoundaryWarning")
def test_an_adjusted_interval_ends_where_its_test_rejects(term):
    result = comjax.glm("y ~ g" + term, DATA).fit()
    alpha = result.marginal_means("g", contrast="ratio", adjust="tukey").pvalue["b / a"]
    assert result.marginal_means("g", contrast="ratio", adjust="tukey", alpha=alpha).low["b / a"] == pytest.approx(
        1, abs=1e-6
    )
    plain, holm = (result.marginal_effects(adjust=x, alpha=y) for x, y in (("none", 0.05 / 3), ("holm", 0.05)))
    pd.testing.assert_series_equal(plain.low, holm.low)


def test_weights_go_by_position_or_by_label(result):
    difference = result.marginal_means("g", contrast="difference").loc["c - a"]
    labelled = pd.Series([1, -1], ["c", "a"])
    for contrast in (
        [-1, 0, 1, 0],
        np.array([[-1, 0, 1, 0]]),
        labelled,
        {"own": {"c": 1, "a": -1}},
        labelled.to_frame().T,
    ):
        np.testing.assert_allclose(result.marginal_means("g", contrast=contrast).iloc[0], difference)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"contrast": [1, -1]}, "needs 4 finite weights"),
        ({"contrast": {"own": {"e": 1}}}, "names 'e'"),
        ({"contrast": [1, -1, 0, 0], "versus": "a"}, "versus goes with"),
        ({"contrast": "ratio", "versus": "z"}, "versus must be one of"),
        ({"versus": "a"}, "needs one"),
        ({"contrast": "odds_ratio"}, "needs a chance"),
        ({"contrast": "ratio", "adjust": "dunnett"}, "with versus is Dunnett's"),
        ({"which": "rate"}, "no exposure"),
    ],
)
def test_what_cannot_be_compared_is_refused(result, options, cause):
    with pytest.raises(ValueError, match=cause):
        result.marginal_means("g", **options)


def test_an_odds_ratio_is_the_coefficients():
    result = comjax.glm("y ~ arm", SHARES, family="binomial", trials="n").fit()
    row = result.marginal_means("arm", contrast="odds_ratio").loc["b / a"]
    np.testing.assert_allclose(row[["low", "high"]], np.exp(result.conf_int().loc["arm[T.b]"]), rtol=1e-6)


def test_a_share_counts_each_trial_once_and_needs_none_in_new_data():
    result = comjax.glm("y ~ arm * site", SHARES, family="binomial", trials="n").fit()
    rows = pd.concat([SHARES.assign(y=1, w=SHARES.y), SHARES.assign(y=0, w=SHARES.n - SHARES.y)], ignore_index=True)
    by_trial = comjax.glm("y ~ arm * site", rows, family="binomial", trials=1, weights="w").fit()
    pd.testing.assert_frame_equal(*(x.marginal_effects(which="share") for x in (result, by_trial)), rtol=1e-5)
    new = SHARES[["arm", "site"]]
    np.testing.assert_allclose(result.predict(new, "share"), SHARES.y / SHARES.n)
    assert result.marginal_means("arm", new, which="share").estimate["a"] == pytest.approx((0.1 + 0.45) / 2)
    assert len(result.get_prediction(new, which="share").conf_int()) == 4
    with pytest.raises(ValueError, match="depends on its trials"):
        result.get_prediction(new, which="share").conf_int(obs=True)
    assert comjax.plots.effects(result, "arm").get_ylabel().startswith("Share")


def test_a_rate_counts_each_unit_of_exposure_once():
    rates = SHARES.set_index(["arm", "site"]).eval("y / n").unstack() @ SHARES.groupby("site").n.sum() / SHARES.n.sum()
    for term, exposure in ("", "n"), (" + offset(np.log(n))", None):
        result = comjax.glm("y ~ arm * site" + term, SHARES, family="poisson", exposure=exposure).fit()
        np.testing.assert_allclose(result.marginal_means("arm", which="rate").estimate, rates)
        assert "one unit" in comjax.plots.effects(result, "arm").get_ylabel()
        assert comjax.plots.effects(result, "arm", at={"n": 10}).get_ylabel().startswith("Mean")
    with pytest.raises(ValueError, match=r"family='cmp_mean'.*offset"):
        comjax.glm("y ~ arm", SHARES, family="cmp_rate", exposure="n")
