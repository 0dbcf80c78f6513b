"""Where a coefficient has run away, the answers are those of the likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import comjax

pytestmark = pytest.mark.filterwarnings(
    "ignore:No maximum exists", "ignore:Of .* outcomes", "ignore::comjax.BoundaryWarning"
)
ASSAY = pd.DataFrame({"g": list("aaaabbbb"), "y": [9, 12, 7, 11, 20, 20, 20, 20]})
LIMIT = stats.chi2.isf(0.05, 1)


def llf(a, b):
    return special.xlogy(39, a) + special.xlogy(41, 1 - a) + special.xlogy(80, b)


def test_a_share_of_1_has_the_likelihoods_intervals_and_tests():
    result, top = comjax.glm("y ~ g", ASSAY, family="binomial", trials=20).fit(), llf(39 / 80, 1)
    means = result.marginal_means("g", which="share")
    assert (means.low["b"], means.high["b"]) == pytest.approx((np.exp(-LIMIT / 160), 1), abs=1e-5)
    assert means.std_error["a"] == pytest.approx(np.sqrt(39 * 41 / 80**3))
    pvalue = stats.chi2.sf(2 * (top - llf(119 / 160, 119 / 160)), 1)
    rows = [
        result.marginal_means("g", which="share", contrast=x).iloc[0] for x in ("difference", "ratio", "odds_ratio")
    ]
    found = (
        result.pvalues["g[T.b]"],
        result.wald_test_terms().pvalue["g"],
        result.marginal_effects(adjust="none").pvalue.item(),
    )
    assert np.log([*found, *(x.pvalue for x in rows)]) == pytest.approx(np.log(pvalue), rel=1e-4)
    best = optimize.minimize_scalar(lambda b: -llf(b - rows[0].low, b), bounds=(0.9, 1), options={"xatol": 1e-9})
    assert 2 * (top + best.fun) == pytest.approx(LIMIT, abs=1e-2)
    assert (rows[2].low, rows[2].high) == pytest.approx(tuple(np.exp(result.conf_int().loc["g[T.b]"])), rel=2e-3)
    assert rows[2].high == np.inf


@pytest.mark.parametrize("family", ["poisson", "cmp_mean", "cmp_rate", "negative_binomial"])
@pytest.mark.parametrize("term", ["", " + (1 | block)"])
def test_a_level_of_only_zeros(family, term):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": list("abc") * 8, "block": np.arange(24) // 3})
    data["y"] = rng.poisson(np.exp(rng.normal(1.5, 0.5, 8))[data.block]) * (data.g != "b")
    result = comjax.glm("y ~ g" + term, data, family=family).fit()
    means, ratios = result.marginal_means("g"), result.marginal_means("g", contrast="ratio", adjust="tukey")
    assert means.low["b"] < 1e-6
    assert 0.15 < means.high["b"] < 0.6
    assert (ratios.low["b / a"], ratios.high["c / b"]) == (0, np.inf)
    assert 0.03 < ratios.high["b / a"] < 0.25
    assert max(ratios.pvalue["b / a"], result.pvalues["g[T.b]"], result.wald_test_terms().pvalue["g"]) < 0.01
    assert ratios.pvalue["c / a"] > 0.05


@pytest.mark.parametrize("family", ["binomial", "beta_binomial", "cmp_binomial"])
@pytest.mark.parametrize("is_rising", [True, False])
def test_an_outcome_that_switches_wholly_has_a_test(family, is_rising):
    data = pd.DataFrame({"g": list("ab") * 15, "y": 20 * (np.arange(30) % 2 == is_rising)})
    many = comjax.glm_many("~ g", data[["y"]], data[["g"]], family=family, trials=20).fit(progress=False)
    assert many.status["y"] == "separation"
    assert many.test("g").pvalue["y"] < 1e-6
    assert many["y"].pvalues["g[T.b]"] < 1e-6
