"""The numbers that go into a report, against statsmodels and sums over a table of masses."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit
from statsmodels.stats.multitest import multipletests

import comjax
from tests.support import grouped, wide

DATA = wide(200).assign(d=np.arange(200) % 2)
FORMULA = "y ~ x + d + group"
OURS, THEIRS = comjax.glm(FORMULA, DATA, family="poisson").fit(), smf.poisson(FORMULA, DATA).fit(disp=0)


def test_ratios_the_null_likelihood_and_the_clusters():
    table = OURS.summary(exponentiate=True).table.loc[THEIRS.params.index]
    np.testing.assert_allclose(table["exp(coef)"], np.exp(THEIRS.params))
    np.testing.assert_allclose(table.iloc[:, -2:], np.exp(THEIRS.conf_int()))
    exposed = comjax.glm(FORMULA, DATA, family="poisson", exposure=DATA.d + 1).fit()
    assert exposed.llnull == pytest.approx(smf.poisson(FORMULA, DATA, exposure=DATA.d + 1).fit(disp=0).llnull)
    assert "40 clusters" in str(OURS.get_robustcov_results("cluster", groups=np.arange(200) % 40).summary())


def test_discrete_effects_and_effects_at_values():
    ours = OURS.marginal_effects(variables=["x", "d"], discrete=True, adjust="none")
    theirs = THEIRS.get_margeff(dummy=True).summary_frame().loc[["x", "d"]]
    assert list(ours.index) == ["x", "d[T.1]"]
    np.testing.assert_allclose(ours[["estimate", "std_error", "pvalue"]], theirs.iloc[:, [0, 1, 3]], rtol=1e-4)
    found = OURS.marginal_effects(variables="x", by="group", at={"d": [0, 1]}).estimate
    expected = THEIRS.predict(DATA.assign(d=1)).groupby(DATA.group).mean() * THEIRS.params.x
    np.testing.assert_allclose(found[1], expected, rtol=1e-6)


def test_means_over_two_variables_and_holm():
    means = OURS.marginal_means(["group", "d"])
    assert means.estimate["b", 1] == pytest.approx(THEIRS.predict(DATA.assign(group="b", d=1)).mean())
    plain, holm = (OURS.marginal_means("group", contrast="ratio", adjust=x).pvalue for x in (None, "holm"))
    assert plain["b / a"] == pytest.approx(THEIRS.pvalues["group[T.b]"], rel=1e-4)
    np.testing.assert_allclose(holm, multipletests(plain, method="holm")[1])


@pytest.mark.parametrize("which", ["zero", "count", "variance"])
@pytest.mark.parametrize("gate", ["hurdle", "zero_inflation"])
def test_effects_on_other_parts_of_the_law(gate, which):
    result, k = comjax.glm("y ~ x", DATA, family="poisson", **{gate: "~ x"}).fit(), np.arange(100)[:, None]

    def mean(b, x):
        count, zero = stats.poisson.pmf(k, np.exp(b[0] + b[1] * x)), expit(b[2] + b[3] * x)
        count = count * (k > 0) / (1 - count[0]) if gate == "hurdle" else count
        mass = zero * (k == 0) + (1 - zero) * count
        return {
            "zero": mass[0],
            "count": (k * count).sum(0),
            "variance": (k * k * mass).sum(0) - (k * mass).sum(0) ** 2,
        }[which].mean()

    def slope(b):
        return (mean(b, DATA.x.to_numpy() + 1e-4) - mean(b, DATA.x.to_numpy() - 1e-4)) / 2e-4

    b = result.params.to_numpy()
    gradient = np.array([slope(b + h) - slope(b - h) for h in 1e-3 * np.eye(4)]) / 2e-3
    expected = slope(b), np.sqrt(gradient @ result.cov_params() @ gradient)
    np.testing.assert_allclose(result.marginal_effects(which=which).iloc[0, :2], expected, rtol=1e-3)
    assert result.marginal_means("x", at=0.5, which=which).estimate.item() == pytest.approx(mean(b, np.array([0.5])))


def test_a_main_effect_under_an_interaction():
    result = comjax.glm("y ~ d * group", DATA, family="poisson").fit()
    # The test of type II is that of the coefficients once the interaction's are constrained to 0.
    b, v, own = result.params, result.cov_params(), [name for name in result.params.index if ":" in name]
    gain = np.linalg.solve(v.loc[own, own], v.loc[own, "d"])
    expected = (b.d - gain @ b[own]) ** 2 / (v.d.d - gain @ v.loc[own, "d"])
    assert result.wald_test_terms("II").statistic.d == pytest.approx(expected)


def mixture_interval(log_mean, deviation):
    z = np.linspace(-8, 8, 2001)
    cdf = stats.poisson.cdf(np.arange(5000)[:, None], np.exp(log_mean + deviation * z)) @ stats.norm.pdf(z) * 0.008
    return cdf.searchsorted([0.025, 0.975]).tolist()


def test_prediction_intervals_allow_for_the_error_of_the_mean():
    new = DATA.head(4).assign(x=[0, 3, 12, np.nan])
    found = pickle.loads(pickle.dumps(OURS.get_prediction(new))).summary_frame(obs=True)
    for _, row in found.head(3).iterrows():
        assert [row.obs_ci_lower, row.obs_ci_upper] == mixture_interval(np.log(row["mean"]), row.mean_se / row["mean"])
    assert found.iloc[3].isna().all()
    assert found.obs_ci_upper[2] > OURS.predict(new, "quantile", q=0.975)[2] + 10


def test_prediction_intervals_in_a_new_group():
    result = comjax.glm("y ~ x + (1 | g)", grouped(), family="poisson").fit(inference="asymptotic")
    found = result.get_prediction({"x": [4.0]}, effects="average").summary_frame(obs=True).iloc[0]
    deviation = np.hypot(result.random_sd.item(), found.mean_se / found["mean"])
    assert [found.obs_ci_lower, found.obs_ci_upper] == mixture_interval(result.params @ [1, 4], deviation)


def test_zero_has_its_own_bar():
    data = DATA.assign(y=DATA.y * 40 + np.arange(200) % 3)
    ax = comjax.plots.rootogram(comjax.glm("y ~ x", data, family="negative_binomial").fit(), ax=Figure().subplots())
    assert ax.patches[0].get_height() ** 2 == pytest.approx((data.y == 0).sum())


def test_compare_says_what_differs():
    with pytest.raises(ValueError, match="weights 2 and 1 in row 1"):
        comjax.compare({"a": OURS, "b": comjax.glm(FORMULA, DATA, family="poisson", weights=DATA.d + 1).fit()})
