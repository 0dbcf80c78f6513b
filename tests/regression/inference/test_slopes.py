"""Slopes against the chain rule, and effects under weights and offsets, on untidy data in real units."""

import numpy as np
import pandas as pd
import pytest

import comjax
from tests.support import simulated

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "spend": np.where(RNG.random(400) < 0.3, 0, np.round(RNG.lognormal(7, 2.5, 400))),
        "age": RNG.integers(50, 80, 400),
        "dose": 10 ** RNG.uniform(-12, -3, 400),
        "stamp": 1.7e9 + RNG.uniform(0, 3e7, 400),
        "g": RNG.choice(list("abc"), 400),
        "t": RNG.uniform(1, 4, 400),
        "n": RNG.integers(0, 4, 400),
        "day": pd.date_range("2021-01-01", periods=400),
    }
).assign(y=lambda d: RNG.poisson(d.t * np.exp(0.1 * np.log1p(d.spend) + 0.3 * (d.age >= 65))))


def fit(formula, data=DATA, **options):
    return comjax.glm(formula, data, family="poisson", **options).fit()


@pytest.mark.parametrize(
    ("term", "name", "slope"),
    [
        ("log(spend + 1)", "spend", lambda x: 1 / (1 + x)),
        ("spend + I(spend > 0)", "spend", lambda x: 1),
        ("spend + I(1.0 * (spend == 0))", "spend", lambda x: 1),
        ("np.minimum(spend, 5.5)", "spend", lambda x: x < 5.5),
        ("I(spend ** 1.5)", "spend", lambda x: 1.5 * x**0.5),
        ("age + np.floor(age / 5) + stamp", "age", lambda x: 1),
        ("I(age * (age >= 65))", "age", lambda x: x >= 65),
        ("np.maximum(age - 65, 0)", "age", lambda x: np.heaviside(x - 65, 0.5)),
        ("np.log(dose)", "dose", lambda x: 1 / x),
        ("np.log(1 + dose)", "dose", lambda x: 1 / (1 + x)),
        ("np.sin(stamp / 1e4)", "stamp", lambda x: np.cos(x / 1e4) / 1e4),
    ],
)
def test_a_slope_is_the_chain_rules(term, name, slope):
    result = fit(f"y ~ {term}", weights="n", exposure="t")
    want = np.average(result.params.iloc[1] * slope(DATA[name]) * result.fittedvalues, weights=DATA.n)
    assert result.marginal_effects().estimate[name] == pytest.approx(want, rel=1e-5)


@pytest.mark.parametrize("formula", ["y ~ np.sqrt(spend)", "y ~ C(day.dt.dayofweek)"])
def test_what_has_no_slope_is_nan(formula):
    with pytest.warns(comjax.FormulaWarning, match="no (finite )?slope"):
        assert fit(formula).marginal_effects().estimate.isna().tolist() == [True]


@pytest.mark.parametrize(
    ("formula", "options"),
    [("+ offset(log(t))", {}), ("", {"exposure": "t"}), ("", {"offset": np.log(DATA.t)}), ("", {"exposure": DATA.t})],
)
@pytest.mark.parametrize("new", [{"exposure": 2}, {"offset": np.log(2)}])
def test_a_new_exposure_replaces_the_fits(formula, options, new):
    result, rows = fit(f"y ~ g {formula}", **options), DATA.drop(columns="t")
    rates = DATA.y.groupby(DATA.g).sum() / DATA.t.groupby(DATA.g).sum()
    np.testing.assert_allclose(result.predict(rows, **new), 2 * rates[DATA.g])
    np.testing.assert_allclose(result.marginal_means("g", rows, **new).estimate, 2 * rates)


def test_an_exposure_that_could_replace_either_offset_is_refused():
    with pytest.raises(ValueError, match="not clear which"):
        fit("y ~ offset(log(t)) + offset(age / 100)").predict(DATA, exposure=1)


@pytest.mark.parametrize("junk", [{}, {"age": 9999}, {"g": "z", "spend": np.inf, "y": -1}])
def test_a_weight_is_a_repeated_row(junk):
    data, formula = DATA.assign(n=np.r_[0, DATA.n[1:]]), "y ~ bs(age, df=5) + scale(spend) + g"
    data.loc[0, list(junk)] = list(junk.values())
    weighted, repeated = (
        fit(formula, data, weights=data.n.to_numpy()),
        fit(formula, data.loc[data.index.repeat(data.n)]),
    )
    np.testing.assert_allclose(weighted.params, repeated.params, rtol=1e-6)
    for ask in (lambda x: x.marginal_effects(), lambda x: x.marginal_means("spend", by="g")):
        pd.testing.assert_frame_equal(ask(weighted), ask(repeated), rtol=1e-5)
    assert "dropped" not in str(weighted.summary())


def test_the_fits_own_table_keeps_its_weights_and_another_warns():
    result = fit("y ~ age + g", weights=np.where(DATA.age > 60, 20, 1))
    pd.testing.assert_frame_equal(result.marginal_means("g", DATA), result.marginal_means("g"))
    with pytest.warns(comjax.FormulaWarning, match="counts once"):
        result.marginal_means("g", DATA.head(50))


def test_terms_that_read_other_rows_keep_their_encoding_or_warn():
    result = fit("y ~ I((day - day.min()).dt.days)")
    np.testing.assert_allclose(result.predict(DATA.tail(3)), result.fittedvalues.tail(3))
    with pytest.warns(comjax.FormulaWarning, match="other rows"):
        fit("y ~ I(dose - dose.iloc[-1])").predict(DATA.head(3))


def test_later_edits_do_not_reach_a_result():
    columns, centre = {name: DATA[name].to_numpy(copy=True) for name in ("y", "t", "age")}, np.array([2.0])
    result = fit("y ~ I(t - centre[0])", columns, context={"centre": centre})

    def numbers():
        return np.r_[result.get_robustcov_results("cluster", groups="age").bse, result.predict(DATA), result.deviance]

    before = numbers()
    columns["age"].sort()
    centre[0], residuals = 9, result.resid_deviance
    residuals[:] = 0
    np.testing.assert_array_equal(numbers(), before)


@pytest.mark.parametrize("mark", [".", "NA", " n/a", "#N/A", ""])
def test_a_missing_mark_among_numbers_is_no_level(mark):
    with pytest.raises(TypeError, match="na_values"):
        fit("y ~ n", DATA.assign(n=DATA.n.astype(str).where(DATA.age > 50, mark)))


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ g + age"])
def test_clusters_give_their_own_effects_no_error(formula):
    with pytest.warns(comjax.FormulaWarning, match="no standard error"):
        result = fit(formula).get_robustcov_results("cluster", groups="g")
    assert result.bse.isna().tolist() == [name != "age" for name in result.params.index]
    assert np.isnan(result.wald_test_terms().pvalue["g"])


def test_means_over_two_variables():
    result = fit("y ~ g * C(n)")
    means = result.marginal_means(["g", "n"]).estimate
    np.testing.assert_allclose(means, DATA.groupby(["g", "n"]).y.mean())
    ratios = result.marginal_means(["g", "n"], contrast="ratio").estimate
    assert ratios["b:1 / a:0"] == pytest.approx(means["b", 1] / means["a", 0])


def test_plots_take_any_column_name_and_contrasts():
    result = fit("y ~ age + g + low", DATA.rename(columns={"n": "low"}))
    assert len(comjax.plots.effects(result, "age", by="low").lines) == 4
    assert comjax.plots.effects(result, "g", contrast="ratio").get_ylabel() == "Mean of y, ratio"


def test_a_table_of_masses_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="fewer counts"):
        fit("y ~ 1", {"y": np.full(2000, 4e12)}).predict(which="prob")


@pytest.mark.parametrize("term", ["poly(x, 2)", "group + poly(x, 3):group", "poly(np.exp(x), 2, raw=True)"])
def test_polynomials(term):
    result = comjax.glm(f"y ~ {term}", data := simulated(), family="poisson").fit()
    up, down = (result.predict(data.assign(x=data.x + h)).mean() for h in (1e-5, -1e-5))
    assert result.marginal_effects().estimate["x"] == pytest.approx((up - down) / 2e-5, rel=1e-6)
