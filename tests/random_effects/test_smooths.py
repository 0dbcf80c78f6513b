import pickle

import numpy as np
import numpyro
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline
from scipy.stats import chi2

import comjax
from comjax.random_effects.quadratic_forms import weighted_chi_squared_tail


def curved(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    x, z, g = rng.uniform(0, 12, rows), rng.normal(size=rows), rng.choice(["a", "b"], rows)
    log_mean = 2 + 0.6 * np.sin(x * np.pi / 6) * (g == "a") + 0.2 * z
    return pd.DataFrame({"y": rng.poisson(np.exp(log_mean)), "x": x, "z": z, "g": g, "log_mean": log_mean})


DATA = curved()


def fit(formula="y ~ s(x) + z", data=DATA, inference="adjusted", **options):
    return comjax.glm(formula, data, **{"family": "poisson", **options}).fit(inference=inference)


def test_the_curve_is_a_penalised_natural_spline_and_edf_is_the_trace_of_its_hat_matrix():
    result, knots = fit("y ~ s(x)"), np.quantile(DATA.x, np.linspace(0, 1, 10))
    spline, grid, mean = (
        CubicSpline(knots, np.eye(10), bc_type="natural"),
        np.linspace(*knots[[0, -1]], 20_001),
        result.fittedvalues.to_numpy(),
    )
    basis, values = spline(DATA.x), np.log(result.predict({"x": knots}).to_numpy())
    np.testing.assert_allclose(np.exp(basis @ values), mean)
    penalty, score = spline(grid, 2).T @ spline(grid, 2), basis.T @ (DATA.y - mean)
    # Laplace's determinant leaves a small score along the line.
    columns = np.column_stack([penalty @ values, basis.T @ mean, basis.T @ (mean * DATA.x)])
    weight, *_ = multiples = np.linalg.lstsq(columns, score, rcond=None)[0]
    np.testing.assert_allclose(score, columns @ multiples, atol=0.02 * np.abs(score).max())
    information = basis.T * mean @ basis
    assert result.edf["s(x)"] + 1 == pytest.approx(
        np.trace(np.linalg.solve(information + weight * penalty, information)), abs=0.02
    )
    assert f"s(x) with {result.edf.item():.2f} edf" in str(result.summary())
    assert result.random_sd.empty


def test_predictions_hold_the_curve_whatever_the_effects_and_go_on_straight():
    result, new = pickle.loads(pickle.dumps(fit())), pd.DataFrame({"x": [3, 13, 14, 15], "z": 0})
    found = result.get_prediction(new).summary_frame()
    for effects in ("zero", "average"):
        pd.testing.assert_frame_equal(result.get_prediction(new, effects=effects).summary_frame(), found)
    assert np.diff(np.log(found["mean"][1:]), 2) == pytest.approx(0, abs=1e-12)
    assert (found.mean_se / found["mean"]).is_monotonic_increasing
    curve = comjax.plots.effects(result, "x", ax=Figure().subplots()).lines[0]
    assert 2 < curve.get_xdata()[curve.get_ydata().argmax()] < 4


@pytest.mark.parametrize(
    "formula", ["y ~ s(x) + z", "y ~ g + s(x, by=g) + z", "y ~ s(np.log(x), k=6, by=z) + s(x, cyclic=True)"]
)
def test_slopes_are_those_of_the_predictions(formula):
    result = fit(formula)
    for name in "xz":
        up, down = (result.predict(DATA.assign(**{name: DATA[name] + h})).mean() for h in (1e-6, -1e-6))
        assert result.marginal_effects().estimate[name] == pytest.approx((up - down) / 2e-6, rel=1e-4)


def test_each_level_has_its_own_smoothness_and_a_straight_one_is_ordinary():
    result = fit("y ~ g + s(x, by=g) + z")
    assert result.status == "converged"
    assert result.edf["s(x):g[a]"] > 4
    assert result.edf["s(x):g[b]"] == pytest.approx(1, abs=0.01)


def test_the_bands_cover_the_curve():
    def covered(data):
        ends = np.log(fit("y ~ g + s(x, by=g) + z", data).get_prediction().conf_int())
        return data.log_mean.between(ends[0], ends[1]).mean()

    assert 0.9 < np.mean([covered(curved(seed=seed)) for seed in range(12)]) < 0.99


def test_a_cyclic_smooth_repeats():
    result = fit("y ~ s(x, cyclic=(0, 12))")
    np.testing.assert_allclose(*result.predict({"x": [0, 1, 11.5, 12, 25, -0.5]}).to_numpy().reshape(2, 3))
    assert list(result.params.index) == ["Intercept"]


def test_units_skew_weights_and_a_line_that_is_there_already():
    llf, weights = fit().llf, np.arange(300) % 3
    assert fit(data=DATA.assign(x=DATA.x * 1e6 + 1e9)).llf == pytest.approx(llf)
    assert fit("y ~ x + s(x) + z").llf == pytest.approx(llf)
    assert fit(weights=weights).llf == pytest.approx(fit(data=DATA.loc[DATA.index.repeat(weights)]).llf)
    assert fit(data=DATA.assign(x=np.exp(DATA.x))).converged
    assert fit("y ~ s(x)", context={"s": np.sin}).params.index[1] == "s(x)"


def test_smooths_in_the_dispersion_and_the_gate_beside_groups():
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 600)
    theta, h = np.exp(0.5 + x**2 / 2), np.arange(600) % 20
    mean = np.exp(3 + rng.normal(0, 0.3, 20)[h])
    y = rng.negative_binomial(theta, theta / (theta + mean)) * (rng.random(600) > 0.1 + 0.15 * x**2)
    result = fit(
        "y ~ (1 | h)", {"y": y, "x": x, "h": h}, family="negative_binomial", dispersion="~ s(x)", hurdle="~ s(x)"
    )
    found = result.predict({"x": [-1.8, 0, 1.8]}, "params", effects="zero")
    np.testing.assert_allclose(found.gate, [0.59, 0.1, 0.59], atol=0.1)
    np.testing.assert_allclose(np.log(found.theta), [2.1, 0.5, 2.1], atol=0.6)
    assert list(result.edf.index) == ["theta_s(x)", "zero_s(x)"]


def test_few_values_lower_k():
    with pytest.warns(comjax.FormulaWarning, match="k is lowered from 10 to 4"):
        result = fit(data=DATA.assign(x=DATA.x // 3))
    assert 1 < result.edf.item() < 3
    with pytest.warns(comjax.FormulaWarning, match="straight line"):
        assert fit(data=DATA.assign(x=DATA.x // 6)).llf == pytest.approx(fit("y ~ I(x // 6) + z").llf)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("s(x, z)", "one variable"),
        ("s(x, bs='cc')", "cyclic=False"),
        ("s(x, k=2)", "k must"),
        ("s(g)", "by=g"),
        ("g:s(x)", "by=g"),
    ],
)
def test_bad_terms(term, words):
    with pytest.raises((TypeError, ValueError), match=words):
        comjax.glm(f"y ~ {term}", DATA)


def test_a_hump_is_found_though_its_straight_part_is_not():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(-1, 1, (2, 400))
    data = {"x": x, "z": z, "y": rng.poisson(np.exp(2 - 1.5 * x**2))}
    result = fit("y ~ s(x) + s(z)", data)
    table = result.wald_test_terms()
    assert list(table.index) == ["Intercept", "s(x)", "s(x)[linear]", "s(z)", "s(z)[linear]"]
    assert table.pvalue["s(x)"] < 1e-50
    assert table.pvalue["s(x)[linear]"] > 0.05
    np.testing.assert_array_equal(result.summary().smooths.p, table.pvalue[["s(x)", "s(z)"]])
    assert fit("y ~ s(x, cyclic=True)", data).wald_test_terms().pvalue["s(x)"] < 1e-50


def test_a_straight_curve_has_the_test_of_its_line_and_each_level_its_own():
    table = fit("y ~ g + s(x, by=g) + z").wald_test_terms()
    assert table.pvalue["s(x):g[a]"] < 1e-30
    np.testing.assert_allclose(table.loc["s(x):g[b]"], table.loc["s(x):g[b][linear]"], rtol=1e-2)
    with pytest.warns(comjax.FormulaWarning, match="straight line"):
        result = fit(data=DATA.assign(x=DATA.x // 6))
    assert result.edf.to_dict() == {"s(x)": 1}
    assert result.wald_test_terms().pvalue["s(x)"] == pytest.approx(result.pvalues["s(x)[linear]"])


@pytest.mark.parametrize("value", [1e-4, 0.5, 6, 40, 900])
def test_the_tail_of_a_weighted_chi_squared(value):
    for count in (1, 2, 30):
        assert weighted_chi_squared_tail(np.full(count, 2.0), 2 * value) == pytest.approx(chi2.sf(value, count), 1e-8)
    exponentials = (np.exp(-value / 2) - 0.3 * np.exp(-value / 0.6)) / 0.7
    assert weighted_chi_squared_tail(np.array([1, 1, 0.3, 0.3]), value) == pytest.approx(exponentials, 1e-8)


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("1969-01-01", periods=120, freq="7D"),
        pd.date_range("2020-01-01", periods=120, freq="h", tz="Europe/Berlin"),
        pd.date_range("2020-01-01", periods=120).date,
        pd.period_range("2020-01-01", periods=120, freq="D"),
        pd.to_timedelta(np.arange(120), "min"),
    ],
)
def test_dates(dates):
    steps = (DATA.x * 10).astype(int).to_numpy()
    result, plain = fit(data=DATA.assign(x=dates[steps])), fit(data=DATA.assign(x=steps))
    new = {"x": dates[[3, 70]], "z": [0, 0]}
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(result)).predict(new), plain.predict(new | {"x": [3, 70]}), 1e-5
    )
    assert result.marginal_effects(variables="z").estimate.z == pytest.approx(plain.marginal_effects().estimate.z, 1e-4)
    with pytest.raises(TypeError, match="in the fit, but now holds no dates"):
        result.predict(new | {"x": [3, 70]})


def test_levels_share_one_period():
    data = DATA[(DATA.g == "a") | DATA.x.between(3, 9)]
    given = fit(f"y ~ g + s(x, by=g, cyclic=({data.x.min()}, {data.x.max()}))", data)
    assert fit("y ~ g + s(x, by=g, cyclic=True)", data).llf == pytest.approx(given.llf)


def test_curves_for_many_levels_are_those_of_each_level_alone():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 40)
    x = rng.uniform(-1, 1, len(g))
    data = pd.DataFrame({"g": [f"s{i}" for i in g], "x": x, "y": rng.poisson(np.exp(3 - g / 20 * x**2))})
    result = fit("y ~ g + s(x, k=5, by=g)", data, inference="asymptotic")
    alone = [fit("y ~ s(x, k=5)", own, inference="asymptotic") for _, own in data.groupby(g)]
    assert result.llf == pytest.approx(sum(x.llf for x in alone), abs=1e-5)
    expected = pd.concat(x.get_prediction().summary_frame() for x in alone)
    np.testing.assert_allclose(result.get_prediction().summary_frame(), expected, rtol=2e-3)
    assert result.wald_test_terms().statistic["s(x):g[s9]"] == pytest.approx(
        alone[9].summary().smooths.iloc[0, 1], 1e-2
    )


def test_the_sandwich_of_a_straight_curve_is_the_lines_and_a_bent_one_follows_the_spread():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.uniform(size=500), "z": rng.normal(size=500), "h": np.arange(500) % 50})
    data["y"] = rng.poisson(np.exp(1 + data.x + 0.2 * data.z) * rng.gamma(20, 1 / 20, 500))
    straight = comjax.glm("y ~ s(x) + z", data, family="poisson").fit(
        fixed={"sd(s(x))": 0}, cov_type="HC0", inference="asymptotic"
    )
    expected = smf.poisson("y ~ x + z", data).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(straight.bse.iloc[1:], expected.bse[["z", "x"]], rtol=1e-5)
    np.testing.assert_allclose(straight.get_prediction().se_mean, expected.get_prediction().se, rtol=1e-5)
    plain = fit(data=DATA.assign(y=9 * DATA.y, h=np.arange(300) // 2))  # nine times as wide as a Poisson
    for robust in (plain.get_robustcov_results(), plain.get_robustcov_results("cluster", groups="h")):
        robust = pickle.loads(pickle.dumps(robust))
        ratios = robust.get_prediction().se_mean / plain.get_prediction().se_mean
        assert ratios.median() == pytest.approx(robust.bse.z / plain.bse.z, rel=0.3)
        assert 2.5 < robust.bse.z / plain.bse.z < 5
        assert robust.wald_test_terms().statistic["s(x)"] < plain.wald_test_terms().statistic["s(x)"] / 5


def test_the_unit_of_a_number_that_a_curve_multiplies_changes_neither_the_search_nor_the_prior():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(size=150), "z": rng.normal(size=150)})
    data["y"] = rng.poisson(np.exp(1.5 + 0.4 * data.z * np.sin(6 * data.x)))
    models = [comjax.glm("y ~ s(x, k=5, by=z)", data.assign(z=data.z * c), family="poisson") for c in (1, 1e-6)]
    with pytest.warns(comjax.ConvergenceWarning):
        early = [model.fit(max_steps=1).llf for model in models]
    assert early[0] == pytest.approx(early[1], abs=1e-6)
    traces = [numpyro.handlers.trace(numpyro.handlers.seed(x.numpyro_model(), 0)).get_trace() for x in models]
    (name,) = (name for name in traces[0] if name.startswith("sd"))
    assert traces[1][name]["fn"].scale == pytest.approx(1e6 * traces[0][name]["fn"].scale)


@pytest.mark.parametrize("months", [np.arange(1, 13), np.delete(np.arange(1, 13), 4), np.arange(1, 13) / 12])
def test_the_period_of_evenly_spaced_values_is_one_step_longer_than_their_range(months):
    step, m = months[1] - months[0], np.tile(months, 10)
    data = {"m": m, "y": np.random.default_rng(0).poisson(np.exp(3 + np.sin(m / step * np.pi / 6)))}
    result, given = (fit(f"y ~ s(m, cyclic={x})", data) for x in (True, (0, float(12 * step))))
    assert result.llf == pytest.approx(given.llf)
    first, last, again = result.predict({"m": step * np.array([1, 12, 13])})
    assert first == pytest.approx(again)
    assert first / last == pytest.approx(np.exp(0.5), rel=0.1)
