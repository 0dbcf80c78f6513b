import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import comjax
from comjax.fitting import mixed
from comjax.fitting.search.restarts import Effort
from tests.support import ROOT, compilations, grouped, public_data

CASES = json.loads((ROOT / "tests" / "reference" / "mixed_fits.json").read_text())
DATA = grouped()
pytestmark = pytest.mark.float32


def fit(formula, data=DATA, family="poisson", inference="adjusted", **options):
    return comjax.glm(formula, data, family=family, **options).fit(inference=inference)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['data']}-{case['family']}")
def test_glmmtmbs_fits(case):
    data = public_data(case["data"])
    parts = {key: case[key] for key in ("family", "dispersion", "zero_inflation", "hurdle") if key in case}
    with compilations() as seen:
        result, size = fit(case["formula"], data, inference="asymptotic", **parts), len(case["location"])
    assert (result.status, seen) == ("converged", [])
    assert result.llf == pytest.approx(case["llf"], abs=1e-6)
    assert result.aic == pytest.approx(2 * case["df"] - 2 * case["llf"])
    np.testing.assert_allclose(result.params[:size], case["location"], atol=2e-4)
    np.testing.assert_allclose(result.bse[:size], case["bse"], rtol=5e-4)
    np.testing.assert_allclose(np.sort(result.random_sd), case["sd"], atol=2e-4)
    if "hurdle" not in case:  # that release's hurdle means are no reference
        np.testing.assert_allclose(result.predict(data.head(5)), case["fitted"], rtol=5e-4)


@pytest.mark.parametrize(
    ("short", "long", "names"),
    [
        ("(1 | top / inner)", "(1 | top) + (1 | g)", ["Intercept | top", "Intercept | top:inner"]),
        ("(1 | top:inner)", "(1|C(g))", ["Intercept | top:inner"]),
        ("(x || g)", "(1 | g) + (0 + x | g)", ["Intercept | g", "x | g"]),
        ("(x | g)", "((1 + I(2000 + 10 * x) | g))", ["Intercept | g", "x | g"]),
        ("(1 | g + h)", "(1 | h) + (1 | g)", ["Intercept | g", "Intercept | h"]),
    ],
)
def test_spellings_of_one_model(short, long, names):
    result = fit(f"y ~ x + {short}")
    assert list(result.random_sd.index) == names
    np.testing.assert_allclose(result.predict(DATA), fit(f"y ~ {long} + x").predict(), rtol=1e-4)


@pytest.mark.parametrize(
    "convert",
    [
        lambda codes: codes + 2**62,
        lambda codes: codes / 2,
        lambda codes: [f"{code:03}" for code in codes],
        lambda codes: pd.Categorical(codes, range(40, -1, -1)),
        lambda codes: pd.to_datetime(codes, unit="D"),
    ],
    ids=["long integers", "floats", "digits", "categorical", "dates"],
)
def test_a_group_may_have_any_type(convert):
    data = DATA[["y", "x"]].assign(site=convert(pd.factorize(DATA.g)[0]))
    result = fit("y ~ . + (1 | site)", data)
    assert (list(result.params.index), len(result.random_effects["site"])) == (["Intercept", "x"], 24)
    np.testing.assert_allclose(result.predict(data[::-7]), fit("y ~ x + (1 | g)").predict()[::-7], rtol=1e-6)


def test_weights_are_repeated_rows_and_missing_groups_are_dropped():
    data = DATA.assign(w=np.where(DATA.g == "g03", 0, np.arange(360) % 3), days=np.linspace(1, 2, 360))
    data.loc[4, "g"] = None
    with pytest.warns(comjax.MissingDataWarning, match="'g'"):
        short = fit("y ~ x + (1 | g)", data, "cmp_mean", weights="w", exposure="days")
    long = fit("y ~ x + (1 | g) + offset(np.log(days))", data.loc[data.index.repeat(data.w)].dropna(), "cmp_mean")
    assert short.llf == pytest.approx(long.llf)
    np.testing.assert_allclose(short.bse, long.bse, rtol=1e-3)
    assert short.predict(data).isna().tolist() == (data.index == 4).tolist()
    assert short.random_effects_se["g"].Intercept["g03"] == pytest.approx(short.random_sd.iloc[0])


def test_a_hurdle_is_two_mixed_models():
    data = DATA.assign(y=DATA.y // 2)
    whole = fit("y ~ x + (1 | g)", data, hurdle="~ 1 + (1 | h)")
    positive = fit("y ~ x + (1 | g)", data[data.y > 0], truncated=True)
    assert list(whole.random_sd.index) == ["Intercept | g", "zero_Intercept | h"]
    np.testing.assert_allclose(
        [*whole.params[:2], whole.random_sd.iloc[0]], [*positive.params, *positive.random_sd], atol=1e-4
    )


@pytest.mark.parametrize("family", ["cmp_rate", "cmp_mode", "cmp_mean", "double_poisson"])
def test_a_shape_of_one_is_the_poisson(family):
    model = comjax.glm("y ~ x + (1 + x | g)", DATA, family=family)
    result, plain = (
        model.fit(fixed={"phi" if family == "double_poisson" else "nu": 1}, inference="asymptotic"),
        fit("y ~ x + (1 + x | g)", inference="asymptotic"),
    )
    assert result.aic == pytest.approx(plain.aic)
    np.testing.assert_allclose(result.summary().random, plain.summary().random, atol=1e-3)
    free = model.fit(inference="asymptotic")
    assert free.equidispersion_test().statistic == pytest.approx(free.lr_test(result).statistic, abs=1e-6)


def test_a_variance_of_zero_is_the_fit_without_the_term():
    data = pd.concat([DATA.assign(copy=0), DATA.assign(copy=1)], ignore_index=True)
    with pytest.warns(comjax.BoundaryWarning, match=r"\(Intercept \| copy\) is on its boundary at 0"):
        result = fit("y ~ x + (1 | g) + (1 | copy)", data)
    without = fit("y ~ x + (1 | g)", data)
    assert (result.converged, result.random_sd["Intercept | copy"]) == (True, 0)
    assert result.llf == pytest.approx(without.llf)
    np.testing.assert_allclose(result.get_prediction().se_mean, without.get_prediction().se_mean, rtol=1e-3)
    assert "sd(Intercept | copy)" in str(result.summary())


def test_a_correlation_of_one():
    effect = np.linspace(-1, 1, 24)[pd.factorize(DATA.g)[0]]
    data = DATA.assign(y=np.round(np.exp(2 + effect * (1 + DATA.x / 4))))
    with pytest.warns(comjax.BoundaryWarning, match=r"\(Intercept \+ x \| g\) is singular"):
        result = fit("y ~ x + (1 + x | g)", data)
    assert result.converged
    assert result.random_corr["g"].loc["x", "Intercept"] == pytest.approx(1)


@pytest.mark.parametrize("family", ["cmp_mean", "cmp_rate", "cmp_mode"])
def test_nu_on_its_boundary(family):
    data = DATA.assign(y=np.random.default_rng(0).negative_binomial(0.4, 0.4 / (0.4 + (DATA.top % 2 + 1.0) ** 2)))
    with pytest.warns(comjax.BoundaryWarning, match="geometric"):
        result = fit("y ~ 1 + (1 | g)", data, family, inference="asymptotic")
    held = comjax.glm("y ~ 1 + (1 | g)", data, family=result.family).fit(fixed={"nu": 0}, inference="asymptotic")
    assert (result.status, result.params["nu_Intercept"]) == ("boundary", -np.inf)
    assert result.llf == pytest.approx(held.llf)
    np.testing.assert_allclose(
        result.get_prediction().summary_frame(), held.get_prediction().summary_frame(), rtol=1e-2
    )


def test_variances_that_cannot_be_told_apart_are_named():
    with pytest.warns(comjax.ConvergenceWarning, match="flat in the variances by 'g', 'top:inner'"):
        assert not fit("y ~ x + (1 | g) + (1 | top:inner)").converged


def test_large_nested_factors_need_no_corner():
    rng = np.random.default_rng(0)
    pupil = np.arange(36_000) // 3
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.3, 12_000)[pupil] + rng.normal(0, 0.5, 6000)[pupil // 2]))
    result = fit("y ~ 1 + (1 | home / pupil)", {"y": y, "pupil": pupil, "home": pupil // 2})
    np.testing.assert_allclose(result.random_sd, [0.5, 0.3], atol=0.02)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x + (1 | one)", "'one' has the single level 'a'"),
        ("y ~ (1 | g) + (x | g)", "'Intercept' by 'g' appears twice"),
        ("y ~ (x + I(2 * x) | g)", "collinear"),
        ("y ~ (0 + g | h) + (x | top)", "26 columns"),
        ("y ~ x:(1 | g)", "random term cannot be part of an interaction"),
        ("y ~ x - (1 | g)", "cannot be subtracted"),
        ("y ~ (0 | g)", "needs terms left of its bar"),
        ("y ~ (x | 1)", "a column right of it"),
        ("y ~ (1 | g | h)", "one bar"),
        ("y ~ (1 | site)", "Unknown column 'site'"),
    ],
)
def test_bad_terms(formula, words):
    with pytest.raises(ValueError, match=words):
        comjax.glm(formula, DATA.assign(one="a"))


def test_bad_uses():
    crossed = {"y": np.arange(30_000) % 3, "a": np.arange(30_000) % 6001, "b": np.arange(30_000) % 6000}
    with pytest.raises(ValueError, match=r"\['b'\] have 6,000 random effects.*'a'.*5,000"):
        fit("y ~ (1 | a) + (1 | b)", crossed)
    model = comjax.glm("y ~ (x | g)", DATA, family="poisson")
    for options, words in [
        ({"quadrature": 5}, "one scalar"),
        ({"groups": "g"}, "no meaning"),
        ({"quadrature": 0}, "1 or"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.fit(**options)
    with warnings.catch_warnings(action="ignore"):
        assert model.fit(max_steps=1).status == "not converged"


def test_a_climb_that_is_cut_short_goes_on_with_its_variances(monkeypatch):
    model = comjax.glm("y ~ x + (1 + x | g) + (1 | h)", grouped(), family="double_poisson")
    with pytest.warns(comjax.ConvergenceWarning):
        cut = model.fit(max_steps=7)
    monkeypatch.setattr(mixed, "effort_of", lambda *_: Effort(patience=7, steps=8, persists=False))
    with pytest.warns(comjax.ConvergenceWarning):
        assert model.fit(max_steps=8).llf > cut.llf


def test_quadrature_takes_over_where_it_moves_an_estimate_and_comparisons_follow():
    rng, g = np.random.default_rng(0), np.arange(600) // 2
    data = pd.DataFrame({"g": g, "h": g % 7, "x": rng.normal(size=600)})
    data["y"] = rng.binomial(1, 1 / (1 + np.exp(-0.5 * data.x - rng.normal(0, 2, 300)[g])))

    def binary(formula, **options):
        with warnings.catch_warnings(action="ignore", category=comjax.BoundaryWarning):
            return comjax.glm(formula, data, family="binomial", trials=1).fit(**options)

    chosen, exact, laplace = (
        binary("y ~ x + (1 | g)", **x) for x in ({}, {"quadrature": 25}, {"inference": "asymptotic"})
    )
    assert chosen.random_sd.item() == pytest.approx(exact.random_sd.item(), abs=1e-3)
    assert laplace.random_sd.item() < chosen.random_sd.item() - 0.3
    assert "Laplace" in fit("y ~ x + (1 | g)").summary().facts["Log-likelihood"]
    crossed = binary("y ~ x + (1 | g) + (1 | h)")
    assert crossed.lr_test(chosen) == pytest.approx(crossed.lr_test(binary("y ~ x + (1 | g)", quadrature=1)), abs=1e-4)
    table = comjax.compare({"g": pickle.loads(pickle.dumps(chosen)), "h": binary("y ~ x + (1 | h)")})
    assert table.llf["g"] == chosen.llf
