"""A contrast or an effect of a variable that is also in a random term counts the variation between groups."""

import numpy as np
import pandas as pd
import pytest

import comjax
from tests.support import grouped

RNG = np.random.default_rng(0)
PLOT = np.repeat(np.arange(36), 4)
SPLIT = pd.DataFrame({"block": PLOT // 3, "variety": np.array(list("abc"))[PLOT % 3]})
SPLIT["y"] = RNG.poisson(np.exp(4 + RNG.normal(0, 0.2, 12)[PLOT // 3] + RNG.normal(0, 0.15, 36)[PLOT]))


@pytest.mark.parametrize("term", ["(1 | block / variety)", "(variety || block)"])
def test_a_ratio_is_the_coefficients_as_in_emmeans(term):
    result = comjax.glm(f"y ~ variety + {term}", SPLIT.query("block or variety != 'b'"), family="poisson").fit()
    ratio, name = result.marginal_means("variety", contrast="ratio").loc["b / a"], "variety[T.b]"
    np.testing.assert_allclose(ratio[["low", "high"]], np.exp(result.conf_int().loc[name]), rtol=1e-6)
    assert result.marginal_effects(adjust="none").pvalue[name] == pytest.approx(result.pvalues[name], abs=0.02)


def test_a_mean_has_the_error_of_the_population_that_the_groups_came_from():
    result = comjax.glm("y ~ variety + (1 | block / variety)", SPLIT, family="poisson").fit()
    means, fitted = (result.marginal_means("variety", effects=x).loc["a"] for x in (None, "conditional"))
    assert means.estimate == fitted.estimate
    assert means.std_error / means.estimate == pytest.approx(result.bse["Intercept"], rel=0.05)
    assert fitted.std_error < means.std_error / 2


def test_what_is_about_the_fitted_groups_keeps_its_values():
    result = comjax.glm("y ~ variety + (1 | block / variety)", SPLIT, family="poisson").fit()
    for options in (
        {"by": "block"},
        {"by": "block", "contrast": "ratio"},
        {"at": {"block": [0, 1]}, "contrast": "difference"},
    ):
        found, expected = (result.marginal_means("variety", effects=x, **options) for x in (None, "conditional"))
        pd.testing.assert_frame_equal(found, expected)
    means = [result.predict(SPLIT.assign(variety=x)).mean() for x in "ab"]
    narrow, wide = (result.marginal_effects(effects=x).iloc[0] for x in ("conditional", None))
    assert narrow.estimate == pytest.approx(means[1] - means[0])
    assert narrow.std_error < wide.std_error / 2


def test_a_random_slope_leaves_the_coefficients_test_wherever_x_has_its_zero():
    results = [comjax.glm("y ~ x + (x | g)", grouped().eval(f"x = x + {x}"), family="poisson").fit() for x in (0, 30)]
    near, far = (x.marginal_effects().loc["x"] for x in results)
    np.testing.assert_allclose(near, far, rtol=1e-3)
    assert near.estimate == pytest.approx(results[0].params.x * results[0].fittedvalues.mean())
    assert near.estimate / near.std_error == pytest.approx(results[0].tvalues.x, rel=0.03)
    pd.testing.assert_frame_equal(*(results[0].marginal_effects(by="g", effects=x) for x in (None, "conditional")))


def test_a_variable_that_is_only_random_warns():
    with pytest.warns(comjax.FormulaWarning, match="only in random terms"):
        assert comjax.glm("y ~ (x | g)", grouped(), family="poisson").fit().marginal_effects().estimate.x == 0


def test_effects_by_group_are_those_of_each_groups_own_rows():
    result = comjax.glm("y ~ x + (1 | g)", data := grouped(), family="poisson").fit()
    effects = result.marginal_effects(variables="x", by="g")
    np.testing.assert_allclose(effects.iloc[:, 0], result.params["x"] * result.predict().groupby(data.g).mean())
    alone = result.marginal_effects(data[data.g == data.g.min()], variables="x", effects="conditional")
    np.testing.assert_allclose(effects.iloc[0, :4], alone.iloc[0, :4], rtol=1e-6)
