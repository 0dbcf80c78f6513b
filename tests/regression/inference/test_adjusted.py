"""Large counts are all but normal, so there the adjusted tests must be the classical exact ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import comjax
from comjax.fitting.adjusted import nearby
from comjax.fitting.adjusted.refit import adjust
from comjax.model import information
from comjax.model.scaling import scale
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.mode import Joint
from tests.support import compilations

pytestmark = pytest.mark.filterwarnings("ignore::comjax.BoundaryWarning")
RNG = np.random.default_rng(1)
BLOCKS = pd.DataFrame([(f"b{b}", f"t{t}") for b in range(4) for t in range(5)], columns=["block", "trt"])
BLOCKS["y"] = np.round(1e5 + 900 * (RNG.normal(size=20) + 1.5 * (BLOCKS.trt == "t1"))).astype(int)
PLOTS = pd.DataFrame([(b, v, n) for b in range(4) for v in "ABC" for n in "xyz"], columns=["B", "V", "N"])
PLOTS["y"] = np.round(1e4 + 100 * (RNG.normal(size=36) + 2 * RNG.normal(size=12).repeat(3))).astype(int)
SITES = pd.DataFrame({"site": np.arange(60) // 10, "x": RNG.normal(size=60), "t": np.arange(60) % 10})
SITES["y"] = RNG.negative_binomial(6, 6 / (6 + np.exp(2 + 0.3 * SITES.x + RNG.normal(0, 0.5, 6)[SITES.site])))
SITES["z"] = SITES.y * (RNG.random(60) > 0.3)


@pytest.mark.parametrize("family", ["cmp_mean", "cmp_rate", "cmp_mode", "double_poisson", "negative_binomial"])
def test_a_block_design_has_the_analysis_of_variance(family):
    full, null = (comjax.glm(x, BLOCKS, family=family).fit() for x in ("y ~ block + trt", "y ~ block"))
    exact, smaller = (smf.ols(x, BLOCKS).fit() for x in ("np.log(y) ~ block + trt", "np.log(y) ~ block"))
    statistic, pvalue, _ = exact.compare_f_test(smaller)
    with compilations() as seen:
        row, ratio = full.wald_test_terms().loc["trt"], full.lr_test(null)
    assert seen == []
    for found in (row.statistic / 4, row.df_denom, row.pvalue), (ratio.statistic / 4, ratio.df_denom, ratio.pvalue):
        assert found[:2] == pytest.approx((statistic, 12), rel=0.02)
        assert np.log(found[2]) == pytest.approx(np.log(pvalue), rel=0.02)
    assert full.tvalues["trt[T.t1]"] == pytest.approx(exact.tvalues["trt[T.t1]"], rel=0.02)
    if family != "cmp_rate":
        for method in "wald", "profile":
            found = full.conf_int(method=method, names="trt[T.t1]").iloc[0]
            np.testing.assert_allclose(found, exact.conf_int().loc["trt[T.t1]"], rtol=0.02)


def test_the_interval_of_a_log_rate_ends_where_its_test_rejects():
    result = comjax.glm("y ~ x", SITES[:14], family="cmp_rate").fit()
    alpha = result.pvalues["x"]
    assert np.abs(result.conf_int(alpha).loc["x"]).min() == pytest.approx(0, abs=1e-9)
    assert result.wald_test("x").pvalue == pytest.approx(alpha)


@pytest.mark.parametrize("family", ["cmp_mean", "cmp_rate", "cmp_mode"])
def test_a_split_plot_tests_each_term_in_its_own_stratum(family):
    table = comjax.glm("y ~ C(B) + V + N + (1 | B:V)", PLOTS, family=family).fit().wald_test_terms()
    whole = PLOTS.groupby(["B", "V"], as_index=False).y.mean()
    between = smf.ols("y ~ C(B) + V", whole).fit().wald_test_terms(scalar=True).table.loc["V"]
    within = smf.ols("y ~ C(B):V + N", PLOTS).fit().t_test(np.eye(14)[:1]).df_denom
    assert (table.df_denom["V"], table.df_denom["N"]) == pytest.approx((6, within), rel=0.03)
    assert table.pvalue["V"] == pytest.approx(between.pvalue, rel=0.03)


def test_estimates_stay_those_of_maximum_likelihood_and_the_summary_shows_both():
    model = comjax.glm("y ~ x + (1 | site)", SITES, family="negative_binomial")
    adjusted, usual = model.fit(), model.fit(inference="asymptotic")
    assert (adjusted.llf, adjusted.aic, *adjusted.params) == (usual.llf, usual.aic, *usual.params)
    np.testing.assert_allclose(adjusted.get_prediction().predicted_mean, usual.predict())
    np.testing.assert_allclose(adjusted.marginal_effects().estimate, usual.marginal_effects().estimate)
    summary = adjusted.summary()
    assert "adjusted" in summary.facts["Inference"]
    assert summary.table.df["Intercept"] == pytest.approx(5, abs=0.5)
    assert summary.table.adjusted["theta_Intercept"] < adjusted.params["theta_Intercept"]
    assert (summary.random.adjusted > summary.random.estimate).all()
    assert list(usual.summary().table) == list(summary.table)[:6]
    for result in adjusted, usual:
        assert str(pickle.loads(pickle.dumps(result)).summary()) == str(result.summary())
    with pytest.raises(ValueError, match="inference must be"):
        model.fit(inference="exact")


@pytest.mark.parametrize(("family", "term"), [("cmp_mean", ""), ("negative_binomial", " + (1 | g)")])
def test_with_many_rows_one_step_reaches_the_adjusted_maximum(family, term, monkeypatch):
    rng, g = np.random.default_rng(0), np.arange(2100) % 140
    data = {
        "g": g,
        "f": np.arange(2100) // 210,
        "y": rng.negative_binomial(9, 9 / (9 + np.exp(rng.normal(2, 0.3, 140))[g])),
    }
    model = comjax.glm("y ~ C(f)" + term, data, family=family)
    quick, usual = model.fit(), model.fit(inference="asymptotic")
    assert quick._adjusted.top.log is quick._estimate.log  # it made no search
    ratio = quick.equidispersion_test().statistic
    monkeypatch.setattr(nearby, "_LONGEST", 0.0)
    monkeypatch.setattr(information, "_KNOTS", 10**6)
    whole = model.fit()
    assert (quick.bse / whole.bse - 1)[:-1].abs().max() < 0.1 * (usual.bse / whole.bse - 1)[:-1].abs().max()
    np.testing.assert_allclose(quick.conf_int(), whole.conf_int(), atol=2e-3)
    assert ratio == pytest.approx(whole.equidispersion_test().statistic, abs=0.01)


def test_a_poisson_has_nothing_to_adjust():
    model = comjax.glm("y ~ x", SITES, family="poisson")
    pd.testing.assert_frame_equal(model.fit().summary().table, model.fit(inference="asymptotic").summary().table)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 + x | site)", {"family": "cmp_rate"}),
        ("y ~ x + ar1(t | site)", {"family": "cmp_mode", "dispersion": "~ x"}),
        ("z ~ s(x, k=5) + (1 | p | site)", {"family": "negative_binomial", "hurdle": "~ x + (1 | p | site)"}),
    ],
)
def test_the_gradient_of_the_adjustment_is_that_of_its_value(formula, options):
    result = comjax.glm(formula, SITES, **options).fit()
    structure, design, fit = result._specification.structure, result._specification.design, result._estimate
    adjustment, scaled = adjust(structure, design, fit).top.adjustment, scale(structure, design, fit.fixed)
    joint, count = Joint(structure, scaled.data, Layout(design)), len(fit.effects.entries)
    x = np.r_[np.linspace(0.3, 0.6, count), scaled.theta(np.nan_to_num(fit.coefficients, posinf=2))]

    def at(x):
        return adjustment.of_mixed(joint, x[:count], x[count:])

    differences = [(at(x + h)[0] - at(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(at(x)[1], differences, atol=1e-6)


def test_clusters_have_bell_and_mccaffreys_errors_and_degrees_of_freedom():
    data = SITES.assign(g=np.repeat(np.arange(6), [25, 15, 8, 6, 4, 2]))
    result = comjax.glm("y ~ x", data, family="poisson").fit(groups="g")
    sd = np.sqrt(result.fittedvalues.to_numpy())
    X, residuals = np.column_stack([sd, sd * data.x]), (data.y.to_numpy() - sd**2) / sd
    solve, left, columns = np.linalg.pinv(X), np.eye(60) - X @ np.linalg.pinv(X), np.zeros((6, 60))
    for g, rows in data.groupby("g").indices.items():
        values, vectors = np.linalg.eigh(left[np.ix_(rows, rows)])
        columns[g, rows] = vectors / np.sqrt(values) @ vectors.T @ solve[1, rows]
    omega = columns @ left @ columns.T
    assert result.bse["x"] == pytest.approx(np.linalg.norm(columns @ residuals), rel=1e-6)
    for same in result, pickle.loads(pickle.dumps(result)):
        assert same.summary().table.df["x"] == pytest.approx(np.trace(omega) ** 2 / np.sum(omega**2), rel=1e-6)
        assert same.wald_test("x").pvalue == pytest.approx(result.pvalues["x"])


def test_clusters_alike_give_hotellings_test():
    row = comjax.glm("y ~ trt", BLOCKS, family="poisson").fit(groups="block").wald_test(["trt[T.t1]", "trt[T.t2]"])
    table = np.log(BLOCKS.y.to_numpy().reshape(4, 5))
    gaps = table[:, 1:3] - table[:, :1]
    statistic = 4 * gaps.mean(0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(0)) * 2 / (2 * 3)
    assert (row.df_denom, row.pvalue) == pytest.approx((2, stats.f.sf(statistic, 2, 2)), rel=0.01)


@pytest.mark.parametrize("family", ["cmp_mean", "cmp_rate", "cmp_mode"])
@pytest.mark.parametrize("term", ["", " + (1 | g)"])
@pytest.mark.filterwarnings("ignore:Laplace's approximation broke down in one climb")
def test_counts_too_wide_for_the_family_get_wider_errors(family, term):
    rng = np.random.default_rng(0)
    data = {"y": rng.negative_binomial(0.25, 0.25 / 8.25, 200), "x": np.arange(200) % 2, "g": np.arange(200) // 40}
    model = comjax.glm("y ~ x" + term, data, family=family)
    result, usual = model.fit(), model.fit(inference="asymptotic")
    assert result.params["nu_Intercept"] == -np.inf
    assert result.bse["x"] / usual.bse["x"] == pytest.approx(1.9, abs=0.4)
    ratio = result.lr_test(comjax.glm("y ~ 1" + term, data, family=family).fit())
    assert ratio.pvalue == pytest.approx(result.pvalues["x"], rel=0.15)


def test_a_variance_or_a_gate_against_none_takes_the_law_of_a_boundary():
    plain = comjax.glm("z ~ x", SITES, family="negative_binomial").fit()
    for formula, gate in ("z ~ x + (1 | site)", None), ("z ~ x", "~ 1"):
        test = comjax.glm(formula, SITES, family="negative_binomial", zero_inflation=gate).fit().lr_test(plain)
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2 if test.statistic else 1)
    one, two = (comjax.glm(f"y ~ x + ({x} | site)", SITES, family="poisson").fit() for x in ("1", "x"))
    test = two.lr_test(one)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())


def test_a_design_that_leaves_no_degrees_of_freedom_has_no_test():
    data = SITES[SITES.site < 2]
    result = comjax.glm("y ~ site + x + (1 | site)", data, family="poisson").fit()
    assert not result.pvalues["site"] < 0.3
    assert 0 <= result.pvalues["x"] <= 1


@pytest.mark.parametrize("family", ["cmp_mean", "cmp_rate", "negative_binomial"])
def test_each_of_many_outcomes_gets_the_tests_that_it_gets_alone(family):
    rng = np.random.default_rng(0)
    counts = np.column_stack([rng.negative_binomial(x, x / (x + 20), 20) for x in (0.2, 1.2, 5, 1e3, 1e3)])
    many = comjax.glm_many("~ block + trt", counts, BLOCKS, family=family).fit(shrink=False, progress=False)
    alone = pd.DataFrame([many[i].wald_test_terms().loc["trt"] for i in range(5)])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(many)).test("trt")[list(alone)], alone, rtol=2e-3)
