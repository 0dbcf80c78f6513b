"""Autoregressive effects, against Laplace's approximation with dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import comjax


def panel(rho=0.7, series=6, length=30, seed=0):
    """With gaps, shared times and rows in no order."""
    rng, time = np.random.default_rng(seed), np.arange(length)
    effects = rng.multivariate_normal(0 * time, 0.4 * rho ** np.abs(time - time[:, None]), series)
    g, t, x = rng.integers(0, series, 200), rng.integers(0, length, 200), rng.normal(size=200)
    return pd.DataFrame({"y": rng.poisson(np.exp(2 + 0.3 * x + effects[g, t])), "x": x, "g": g, "t": t})


def covariance(a, b, sd, rho):
    return sd**2 * (a.g.to_numpy()[:, None] == b.g.to_numpy()) * rho ** np.abs(a.t.to_numpy()[:, None] - b.t.to_numpy())


def laplace(data, new, intercept, slope, sd, rho):
    """The log-likelihood, and the means and the covariance of the log means of new rows."""
    own, fixed, y = covariance(data, data, sd, rho), intercept + slope * data.x.to_numpy(), data.y.to_numpy()
    effects = np.log(y + 0.5) - fixed
    for _ in range(12):
        mean = np.exp(fixed + effects)
        effects = own @ (dual := np.linalg.solve(own + np.diag(1 / mean), effects + y / mean - 1))
    llf = stats.poisson.logpmf(y, mean).sum() - (dual @ effects + np.linalg.slogdet(np.eye(len(y)) + own * mean)[1]) / 2
    across = covariance(new, data, sd, rho)
    left = covariance(new, new, sd, rho) - across @ np.linalg.solve(own + np.diag(1 / mean), across.T)
    return llf, intercept + slope * new.x.to_numpy() + across @ dual, left


DATA = panel()
NEW = pd.DataFrame({"g": [0, 0, 0, 0, 1, 2, 2, 2], "t": [-3, 30, 31, 40, 5, 10, 11, 12], "x": 0.5})


def fit(data=DATA, formula="y ~ x + ar1(t | g)", inference="adjusted", **options):
    return comjax.glm(formula, data, family="poisson", **options).fit(inference=inference)


@pytest.mark.parametrize("rho", [0.7, -0.6])
def test_the_fit_its_forecasts_and_their_errors(rho):
    data = panel(rho).query("not (g == 2 and 10 <= t <= 11)")
    result = pickle.loads(pickle.dumps(fit(data, inference="asymptotic")))
    best = np.r_[result.params, result.random_sd, result.autocorrelation]
    llf, log_mean, left = laplace(data, NEW, *best)
    assert result.llf == pytest.approx(llf, abs=1e-7)
    assert abs(best[-1] - rho) < 0.15

    steps = 1e-3 * np.eye(4)
    hessian = [
        [sum(i * j * laplace(data, NEW, *best + i * a + j * b)[0] for i in (1, -1) for j in (1, -1)) for b in steps]
        for a in steps
    ]
    parameters = np.linalg.inv(-np.array(hessian) / 4e-6)
    np.testing.assert_allclose(
        np.r_[result.bse, result.summary().random["std err"]], np.diag(parameters) ** 0.5, rtol=5e-3
    )
    gradient = np.array([laplace(data, NEW, *best + h)[1] - laplace(data, NEW, *best - h)[1] for h in steps]) / 2e-3
    whole, found = left + gradient.T @ parameters @ gradient, result.get_prediction(NEW, new_groups="zero")
    np.testing.assert_allclose(found.predicted_mean, np.exp(log_mean), rtol=1e-6)
    np.testing.assert_allclose(found.se_mean / found.predicted_mean, np.diag(whole) ** 0.5, rtol=2e-3)
    shares = np.exp(log_mean) / len(NEW)
    assert result.marginal_means(
        "x", NEW, at=0.5, effects="conditional", new_groups="zero"
    ).std_error.item() == pytest.approx((shares @ whole @ shares) ** 0.5, rel=2e-3)


def test_simulated_series_have_the_fitted_correlation():
    result, new = fit(), pd.DataFrame({"g": [0, 0, 9, 9], "t": [200, 202, 5, 6], "x": 30})
    logs = np.log(result.simulate(4000, new, seed=0, new_groups="average").to_numpy())
    np.testing.assert_allclose(
        np.cov(logs), covariance(new, new, *result.random_sd, *result.autocorrelation), atol=0.03
    )
    typical = result.predict(new, effects="zero")
    np.testing.assert_allclose(result.predict(new, new_groups="zero"), typical)
    np.testing.assert_allclose(
        result.predict(new, new_groups="average")[2:], typical[2:] * np.exp(result.random_sd.item() ** 2 / 2)
    )
    assert result.predict({"x": [0]}, effects="average").item() > result.predict({"x": [0]}, effects="zero").item()


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-31", periods=45, freq="ME"),
        pd.date_range("1999-01-01", periods=45, freq="YS"),
        pd.date_range("2020-01-01", periods=45, freq="QS").date,
        pd.date_range("2021-03-01", periods=45, freq="W", tz="Europe/Berlin"),
        pd.date_range("2021-03-27", periods=45, freq="3h", tz="Europe/Berlin"),
        pd.period_range("2020-01", periods=45, freq="M"),
        pd.to_timedelta(np.arange(45) * 2, "D"),
        np.arange(45.0) + 1e12,
        pd.Categorical(np.arange(45).astype(str)),
    ],
)
def test_dates_count_in_their_own_step(times):
    result, plain, new = fit(DATA.assign(t=times[DATA.t.to_numpy()])), fit(), NEW.query("t >= 0")
    assert result.autocorrelation.item() == pytest.approx(plain.autocorrelation.item())
    np.testing.assert_allclose(result.predict(new.assign(t=times[new.t.to_numpy()])), plain.predict(new))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(result)).fittedvalues, plain.fittedvalues)
    ax = comjax.plots.series(result, groups=[0, 1], ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    np.testing.assert_allclose(ax.lines[1].get_ydata(), plain.random_effects["ar1(t | g)"].Intercept[0], atol=1e-7)


@pytest.mark.parametrize("scale", [2, 5, 365])
def test_whole_numbers_count_as_they_are(scale):
    assert fit(DATA.assign(t=DATA.t * scale)).autocorrelation.item() ** scale == pytest.approx(
        fit().autocorrelation.item(), abs=1e-4
    )


def test_spellings_weights_and_missing_rows():
    llf = fit().llf
    for term in ("ar1(t + 0 | g)", "ar1(0 + factor(t) | g)", "ar1(`t` - 1 | g)"):
        assert fit(formula=f"y ~ x + {term}").llf == pytest.approx(llf)
    weights = np.arange(200) % 3
    assert fit(weights=weights).llf == pytest.approx(fit(DATA.loc[DATA.index.repeat(weights)]).llf)
    with pytest.warns(comjax.MissingDataWarning):
        assert fit(DATA.assign(t=DATA.t.where(weights > 0))).llf == pytest.approx(fit(DATA[weights > 0]).llf)
    assert fit(formula="y ~ ar1(x)", context={"ar1": np.abs}).params.index[1] == "ar1(x)"


def test_boundaries():
    rng = np.random.default_rng(1)
    with pytest.warns(comjax.BoundaryWarning, match="variance of ar1"):
        assert fit(DATA.assign(y=rng.binomial(10, 0.5, 200))).autocorrelation.isna().all()
    data = DATA.assign(y=rng.binomial(4 + 6 * DATA.g, 0.7))
    with pytest.warns(comjax.BoundaryWarning, match="autocorrelation of ar1.*at 1"):
        assert fit(data).llf == pytest.approx(fit(data, "y ~ x + (1 | g)").llf, abs=1e-2)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ ar1(x)", "whole numbers or dates"),
        ("y ~ ar1(t | t)", "two different times"),
        ("y ~ ar1(t + x | g)", "one time"),
        ("y ~ ar1(t | p | g)", "no label"),
        ("y ~ x:ar1(t)", "interaction"),
        ("y ~ (ar1(t) | g)", "inside another"),
    ],
)
def test_bad_terms(formula, words):
    with pytest.raises(ValueError, match=words):
        comjax.glm(formula, DATA)


def test_a_series_that_explains_all_the_variation_ends_with_that_cause():
    y = np.round(2000 + 600 * np.sin(np.arange(60) / 2))
    with pytest.warns(comjax.ConvergenceWarning, match="phi runs to infinity.*family='poisson'"):
        result = comjax.glm("y ~ ar1(t)", {"y": y, "t": range(60)}, family="double_poisson").fit()
    assert result.random_sd.isna().all()


def stamped(data, most, unit, each_row=False):
    """Weekly dates, which are late by up to so much."""
    late = np.random.default_rng(1).integers(0, most, 200)[slice(None) if each_row else data.t]
    return data.assign(
        t=pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * data.t.to_numpy(), "D") + pd.to_timedelta(late, unit)
    )


@pytest.mark.parametrize("rho", [0.7, -0.6])
@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(t=2 * d.t),
        lambda d: d.assign(t=10**12 * d.t),
        lambda d: d.assign(t=pd.to_datetime(100 * d.t, unit="ns")),
        lambda d: stamped(d, 10**6, "us"),
        lambda d: stamped(d, 10**9, "ns", each_row=True),
        lambda d: stamped(d, 60, "s"),
    ],
)
def test_nothing_depends_on_the_unit_or_the_fineness_of_the_stamps(change, rho):
    result, plain = pickle.loads(pickle.dumps(fit(change(panel(rho))))), fit(panel(rho))
    assert result.status == "converged"
    assert result.llf == pytest.approx(plain.llf, abs=5e-3)
    np.testing.assert_allclose(result.bse, plain.bse, rtol=1e-3)
    np.testing.assert_allclose(result.summary().random.iloc[-1], plain.summary().random.iloc[-1], atol=1e-3)
    ahead = panel(rho).assign(t=lambda d: d.t + 2)
    np.testing.assert_allclose(
        result.predict(change(ahead), new_groups="zero"), plain.predict(ahead, new_groups="zero"), rtol=2e-3
    )


def test_the_summary_names_the_step_and_the_typical_gap():
    late = stamped(DATA, 1, "D")
    late.loc[late.t == late.t.max(), "t"] += pd.Timedelta(days=1)
    assert "rho for a step of 7 days" in fit(stamped(DATA, 1, "D")).summary().facts["Series"]
    assert "rho for a step of 1 day" in (summary := fit(late).summary()).facts["Series"]
    assert summary.random.estimate["rho(ar1(t | g)) at 7 days"] == pytest.approx(fit().autocorrelation.item(), abs=0.01)


def test_a_row_of_no_weight_sets_no_step():
    data = stamped(panel(-0.6), 1, "D").assign(w=1)
    more = pd.concat([data, data[:2].assign(t=[pd.Timestamp("2020-01-09"), pd.Timestamp("2019-01-01 12:00")], w=0)])
    found, expected = fit(more, weights="w"), fit(data)
    assert found.llf == pytest.approx(expected.llf)
    pd.testing.assert_frame_equal(found.summary().random, expected.summary().random, rtol=1e-3)


def test_ordered_times_are_read_by_their_labels():
    labels = [f"visit {i}" for i in range(32)]
    result = fit(DATA.assign(t=pd.Categorical.from_codes(DATA.t, labels[:30], ordered=True)))
    expected = fit().predict({"t": [9, 31], "g": [0, 0], "x": [0, 0]})
    for listed in ([labels[9]], labels[::-1], None):
        time = pd.Categorical([labels[9]], listed, ordered=True) if listed else [labels[9]]
        assert result.predict({"t": time, "g": [0], "x": [0]}).item() == pytest.approx(expected[0])
    later = {"t": pd.Categorical([labels[31]], labels, ordered=True), "g": [0], "x": [0]}
    assert result.predict(later).item() == pytest.approx(expected[1])
    with pytest.raises(ValueError, match="'visit 31' in row 0, which the fit does not know"):
        result.predict(later | {"t": later["t"].remove_unused_categories()})
