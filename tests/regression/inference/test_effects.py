import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import comjax
from tests.support import wide

DATA = wide().assign(
    days=np.linspace(1, 3, 300), w=np.arange(300) % 3, size=np.linspace(0.01, 9, 300), flag=np.arange(300) % 2 == 0
)
pytestmark = pytest.mark.float32


def gated(**options):
    formula = "y ~ bs(x, df=4) + group * np.log(size) + flag + offset(np.log(days))"
    model = comjax.glm(formula, DATA, family="cmp_rate", dispersion="~ x", hurdle="~ size + group", weights="w")
    return model.fit(**options)


def average(result, **changes):
    return np.average(result.predict(DATA.assign(**changes)), weights=DATA.w)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_effects_equal_get_margeff(cov_type):
    ours = (
        comjax.glm("y ~ x + size + flag", DATA, family="poisson")
        .fit(cov_type=cov_type, inference="asymptotic")
        .marginal_effects()
    )
    theirs = smf.poisson("y ~ x + size + flag", DATA).fit(disp=0, cov_type=cov_type).get_margeff(dummy=True)
    theirs = theirs.summary_frame().loc[ours.index]
    assert list(ours.index) == ["x", "size", "flag[T.True]"]
    assert list(ours.columns) == ["estimate", "std_error", "low", "high"]
    np.testing.assert_allclose(ours, theirs.iloc[:, [0, 1, 4, 5]], rtol=1e-6)


def test_effects_follow_a_variable_through_every_formula():
    result = gated()
    found = result.marginal_effects().estimate
    step, inside = 1e-6, DATA.x.clip(DATA.x.min() + 2e-6, DATA.x.max() - 2e-6)
    for name, values in {"x": inside, "size": DATA["size"]}.items():
        change = average(result, **{name: values + step}) - average(result, **{name: values - step})
        assert found[name] == pytest.approx(change / (2 * step), rel=1e-5)
    assert found["group[T.c]"] == pytest.approx(average(result, group="c") - average(result, group="a"))
    assert found["flag[T.True]"] == pytest.approx(average(result, flag=True) - average(result, flag=False))
    assert "days" not in found


def test_errors_are_the_delta_methods_with_the_fits_covariance():
    result = gated(cov_type="HC0", inference="asymptotic")

    def mean_at(params):
        with pytest.warns(comjax.ConvergenceWarning):
            return average(gated(start_params=params, max_steps=0), group="b")

    steps = np.diag(result.bse * 1e-2)
    gradient = np.array([mean_at(result.params + h) - mean_at(result.params - h) for h in steps]) / (2 * steps.sum(1))
    found = result.marginal_means("group").loc["b"]
    assert found.estimate == pytest.approx(average(result, group="b"))
    assert found.std_error == pytest.approx(np.sqrt(gradient @ result.cov_params().to_numpy() @ gradient), rel=1e-3)


def test_means_by_groups_at_values_and_in_pairs():
    result = comjax.glm("y ~ x * flag + group", DATA, family="negative_binomial").fit()
    means = result.marginal_means("group", by="flag", at={"x": 0.5}).estimate
    rows = DATA[DATA.flag]
    assert means[True, "b"] == pytest.approx(result.predict(rows.assign(x=0.5, group="b")).mean())
    ratios = result.marginal_means("group", contrast="ratio")
    assert list(ratios.index) == ["b / a", "c / a", "c / b"]
    np.testing.assert_allclose(ratios.iloc[0, [2, 3]], np.exp(result.conf_int().loc["group[T.b]"]))
    differences = result.marginal_means("group", contrast="difference")
    np.testing.assert_allclose(differences.iloc[0], result.marginal_effects(adjust="none").loc["group[T.b]"])
    assert result.marginal_means("x", rows, at={"x": [0, 1]}).estimate[1] == pytest.approx(
        result.predict(rows.assign(x=1)).mean()
    )


def test_a_number_used_as_a_factor_and_a_model_from_arrays():
    result = comjax.glm("y ~ C(w, contr.treatment(base=1)) + I(x > 0) + x", DATA, family="poisson").fit()
    found = result.marginal_effects().estimate
    assert list(found.index) == ["w[T.0]", "w[T.2]", "x"]
    assert found["x"] == pytest.approx(result.params["x"] * DATA.y.mean())
    arrays = comjax.GLM(DATA.y, pd.DataFrame({"const": 1.0, "x": DATA.x}), family="poisson").fit()
    pd.testing.assert_frame_equal(
        arrays.marginal_effects(), comjax.glm("y ~ x", DATA, family="poisson").fit().marginal_effects()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "grup"}, "no variable of the model.*group"),
        ({"variable": "group", "contrast": "odds"}, "contrast must be"),
        ({"variable": "group", "at": {"group": "z"}}, "level 'z'"),
        ({"variable": "group", "at": {"days": 1}}, "Unknown column 'days'"),
        ({"variable": "group", "by": "nothing"}, "Unknown column 'nothing'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        comjax.glm("y ~ x + group", DATA, family="poisson").fit().marginal_means(**arguments)


@pytest.mark.slow
def test_a_posterior_has_the_effects_of_its_draws():
    posterior = comjax.glm("y ~ x + group", DATA, family="poisson").sample(0, progress=False)
    slopes = posterior.predict().mean().to_numpy() * posterior.draws["x"].to_numpy()
    want = [slopes.mean(), slopes.std(ddof=1), *np.quantile(slopes, [0.025, 0.975])]
    np.testing.assert_allclose(posterior.marginal_effects().loc["x"], want, rtol=1e-6)
    means = posterior.predict(DATA.assign(group="b")).mean()
    assert posterior.marginal_means("group").estimate["b"] == pytest.approx(means.mean())


def test_effects_do_not_follow_later_changes_to_the_data():
    data = {name: DATA[name].to_numpy(copy=True) for name in ("y", "x")}
    result = comjax.glm("y ~ x", data, family="poisson").fit()
    before = result.marginal_effects()
    data["x"] += 2
    pd.testing.assert_frame_equal(result.marginal_effects(), before)
