import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

import comjax


def curved(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    x, z, g = rng.uniform(0, 12, rows), rng.normal(size=rows), rng.choice(["a", "b"], rows)
    log_mean = 2 + 0.6 * np.sin(x * np.pi / 6) * (g == "a") + 0.2 * z
    return pd.DataFrame({"y": rng.poisson(np.exp(log_mean)), "x": x, "z": z, "g": g, "log_mean": log_mean})


DATA = curved()


def fit(formula="y ~ s(x) + z", data=DATA, **options):
    return comjax.glm(formula, data, **{"family": "poisson", **options}).fit()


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
