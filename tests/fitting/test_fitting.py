import jax
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import minimize
from scipy.special import expit

import comjax
from comjax.arrays.dispatch import MOST_ON_HOST
from tests.support import cmp_log_mass, double_poisson_log_mass, simulated

DATA = simulated()
FORMULA = "y ~ x + group"
WIDE = DATA.assign(y=np.random.default_rng(1).negative_binomial(0.3, 0.3 / (0.3 + np.exp(1 + 0.2 * DATA.x))))
pytestmark = pytest.mark.float32  # the fit must bring its own float64


def fit(data=DATA, formula=FORMULA, family="cmp_rate", inference="adjusted", **options):
    return comjax.glm(formula, data, family=family, **options).fit(inference=inference)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_poisson_equals_statsmodels(cov_type):
    data = DATA.assign(days=np.linspace(1, 2, len(DATA)), site=np.arange(len(DATA)) % 9)
    clustered = cov_type == "cluster"
    ours = comjax.glm(FORMULA, data, family="poisson", exposure="days").fit(
        cov_type=cov_type, groups="site" if clustered else None, inference="asymptotic"
    )
    model = smf.glm(FORMULA, data, family=sm.families.Poisson(), exposure=data.days)
    theirs = model.fit(
        cov_type=cov_type, cov_kwds={"groups": data.site} if clustered else None, tol=1e-13, inference="asymptotic"
    )
    names = list(ours.params.index)
    for name in ("params", "bse", "tvalues", "pvalues"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name)[names], rtol=1e-6)
    for name in (
        "llf",
        "aic",
        "nobs",
        "df_model",
        "df_resid",
        "deviance",
        "pearson_chi2",
        "fittedvalues",
        "resid_pearson",
        "resid_deviance",
    ):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7)
    np.testing.assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1).loc[names], rtol=1e-6)
    np.testing.assert_allclose(
        ours.get_prediction(data).summary_frame(),
        theirs.get_prediction(data, exposure=data.days).summary_frame(),
        rtol=1e-6,
    )
    hypothesis = "x = 0.2, group[T.b] = group[T.c]"
    assert ours.wald_test(hypothesis).statistic == pytest.approx(
        theirs.wald_test(hypothesis, scalar=True).statistic, rel=1e-6
    )
    if cov_type == "nonrobust":
        np.testing.assert_allclose(ours.leverage(), theirs.get_influence().hat_matrix_diag, rtol=1e-6)
        np.testing.assert_allclose(ours.cooks_distance(), theirs.get_influence().cooks_distance[0], rtol=1e-6)


@pytest.mark.slow
def test_weights_equal_repeated_rows():
    counts = np.r_[[0] * 40, [1] * 40, [2] * 40]
    data = DATA.assign(w=counts, site=np.arange(120) % 7)
    weighted = comjax.glm(FORMULA, data, family="cmp_rate", weights="w").fit(groups="site")
    repeated = comjax.glm(FORMULA, data.loc[data.index.repeat(counts)], family="cmp_rate").fit(groups="site")
    for name in ("params", "bse", "llf", "bic", "nobs", "pearson_chi2"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-8)


@pytest.mark.slow
def test_a_table_too_long_for_numpy_gives_the_fit_of_its_distinct_rows():
    copies = MOST_ON_HOST // len(DATA) + 1
    long = comjax.glm(FORMULA, DATA.loc[DATA.index.repeat(copies)], family="cmp_mean").fit(inference="asymptotic")
    short = comjax.glm(FORMULA, DATA.assign(w=copies), family="cmp_mean", weights="w").fit(inference="asymptotic")
    for name in ("params", "bse", "llf"):
        np.testing.assert_allclose(getattr(long, name), getattr(short, name), rtol=1e-8)


@pytest.mark.parametrize("factor", [1e-9, 1e12])
def test_rescaling_changes_only_its_coefficient_and_compiles_nothing(factor, caplog):
    plain = fit()
    with jax.log_compiles():
        scaled = fit(DATA.assign(x=DATA.x * factor))
    assert not [record for record in caplog.records if "ompil" in record.message]
    np.testing.assert_allclose(scaled.params * [1, factor, 1, 1, 1], plain.params, rtol=1e-9)
    np.testing.assert_allclose(scaled.tvalues, plain.tvalues, rtol=1e-8)
    assert not jax.config.jax_enable_x64


def test_arrays_starts_and_fixed_coefficients():
    plain = fit()
    X = np.column_stack([np.ones(120), DATA.x, DATA.group == "b", DATA.group == "c"])
    model = comjax.GLM(DATA.y.tolist(), X, family="cmp_rate")
    np.testing.assert_allclose(model.fit().params, plain.params, rtol=1e-9)
    np.testing.assert_allclose(model.fit().predict(X[:120]), plain.fittedvalues, rtol=1e-9)
    for start in ({"x1": -1.0}, np.zeros(5), [900.0, 0, 0, 0, -3]):
        np.testing.assert_allclose(model.fit(start).params, plain.params, rtol=1e-6)
    held, shifted = model.fit(fixed={"x1": 0.1, "nu": 1}), fit(formula="y ~ group + offset(0.1 * x)", family="poisson")
    np.testing.assert_allclose(held.params.drop(["x1", "nu_Intercept"]), shifted.params, rtol=1e-8)
    np.testing.assert_allclose(held.bse.dropna(), shifted.bse, rtol=1e-8)
    assert held.aic == pytest.approx(shifted.aic)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.03)], ids=["lbfgs", "adam"])
@pytest.mark.slow
def test_optax(optimizer):
    result, plain = comjax.glm(FORMULA, DATA, family="cmp_rate").fit(optimizer=optimizer), fit()
    assert result.status == "converged"
    np.testing.assert_allclose([result.params, result.bse], [plain.params, plain.bse], atol=1e-4)


@pytest.mark.slow
def test_a_hurdle_is_a_logistic_and_a_truncated_regression():
    data = DATA.assign(y=DATA.y * (np.random.default_rng(0).random(120) > expit(DATA.x - 1)))
    hurdle = fit(data, "y ~ x", "double_poisson", hurdle="~ x + offset(0.5 * x)")
    positive = data[data.y > 0]
    truncated, logistic = (
        fit(positive, "y ~ x", "double_poisson", truncated=True),
        sm.Logit(data.y == 0, sm.add_constant(data.x)).fit(disp=0),
    )
    np.testing.assert_allclose(hurdle.params, [*truncated.params, *(logistic.params - [0, 0.5])], rtol=1e-6)
    assert hurdle.llf == pytest.approx(truncated.llf + logistic.llf)

    def loss(b):
        log_mass = double_poisson_log_mass(np.exp(b[0] + b[1] * positive.x.to_numpy()), np.exp(b[2]), 100)
        return -(log_mass[positive.y, np.arange(len(positive))] - np.log1p(-np.exp(log_mass[0]))).sum()

    np.testing.assert_allclose(truncated.params, minimize(loss, [1, 0, 0]).x, atol=1e-4)
    assert np.all(hurdle.resid_deviance**2 < -2 * hurdle.get_distribution().log_prob(data.y) + 1e-5)


def test_the_boundary_is_a_geometric_regression():
    with pytest.warns(comjax.BoundaryWarning, match="boundary"):
        result = fit(WIDE, family="cmp_mean", inference="asymptotic")
    geometric = smf.glm(FORMULA, WIDE, family=sm.families.NegativeBinomial(alpha=1.0)).fit(method="newton", tol=1e-12)
    assert result.converged
    assert result.params["nu_Intercept"] == -np.inf
    np.testing.assert_allclose(result.params.iloc[:4], geometric.params[result.params.index[:4]], rtol=1e-6)
    np.testing.assert_allclose(result.bse.iloc[:4], geometric.bse[result.params.index[:4]], rtol=1e-5)


def test_the_mode_form_takes_its_boundary_in_the_rate_form():
    with pytest.warns(comjax.BoundaryWarning, match="log rate"):
        result = fit(WIDE, family="cmp_mode", inference="asymptotic")
    geometric = comjax.glm(FORMULA, WIDE, family="cmp_rate").fit(fixed={"nu": 0}, inference="asymptotic")
    assert result.family == "cmp_rate"
    np.testing.assert_allclose([result.params, result.bse], [geometric.params, geometric.bse], rtol=1e-6)
    np.testing.assert_allclose(result.predict(WIDE), geometric.fittedvalues, rtol=1e-6)


def test_the_mode_form_reaches_its_boundary_with_a_dispersion_formula():
    with pytest.warns(comjax.BoundaryWarning, match="boundary.*z values"):
        result = fit(WIDE, "y ~ group", "cmp_mode", dispersion="~ x")
    X = np.column_stack([np.ones(120), WIDE.group == "b", WIDE.group == "c"])

    def loss(b):  # geometric, with the log rates scaled by the ratios of the vanishing shapes
        log_rate = np.minimum(X @ b[:3], -1e-9) * np.exp(b[3] * WIDE.x)
        return -(WIDE.y * log_rate + np.log(-np.expm1(log_rate))).sum()

    want = minimize(loss, [-0.3, 0, 0, 0], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    assert result.converged
    assert result.llf == pytest.approx(-want.fun, abs=1e-8)
    assert result.params["nu_x"] == pytest.approx(want.x[3], abs=1e-6)
    assert list(result.bse.isna()) == [False, False, False, True, False]


@pytest.mark.parametrize("family", ["cmp_rate", "cmp_mode", "cmp_mean"])
@pytest.mark.parametrize(
    ("y", "words"),
    [
        (DATA.y * (DATA.group != "c"), r"separation.*group\[T.c\]"),
        (DATA.y * 0, "separation"),
        (3 + DATA.y % 2, "nu runs to infinity"),
        (DATA.y % 2, "nu runs to infinity"),
        (DATA.y * 0 + 4, "nu runs to infinity"),
    ],
    ids=["zero level", "all zero", "two values", "binary", "one value"],
)
def test_a_missing_maximum_is_named(family, y, words):
    with pytest.warns(comjax.ConvergenceWarning, match=words):
        result = fit(DATA.assign(y=y), family=family)
    assert not result.converged
    assert result.status in result.summary().as_text()


def test_too_few_steps():
    with pytest.warns(comjax.ConvergenceWarning, match="did not converge"):
        assert not comjax.glm(FORMULA, DATA, family="cmp_rate").fit(np.zeros(5), max_steps=1).converged


@pytest.mark.parametrize("family", ["cmp_rate", "cmp_mode", "cmp_mean"])
@pytest.mark.parametrize(("mean", "size"), [(1e7, 1e6), (3e4, 5.0), (0.2, 3.0)])
def test_any_scale_converges_at_the_defaults(family, mean, size):
    y = np.random.default_rng(5).negative_binomial(size, size / (size + mean * np.exp(0.3 * DATA.x)))
    result = fit(DATA.assign(y=y), family=family)
    assert result.status == "converged"
    assert result.fittedvalues.mean() == pytest.approx(y.mean(), rel=0.02)


def test_predictions():
    result = fit(formula=FORMULA + " + offset(np.log(days))", data=DATA.assign(days=2.0))
    new = pd.DataFrame({"x": [0.0, 1], "group": ["c", "a"], "days": [1, 30]}, index=["p", "q"])
    b, k = result.params, np.arange(2000)
    log_rate, nu = b["Intercept"] + np.array([b["group[T.c]"], b["x"] + np.log(30)]), np.exp(b["nu_Intercept"])
    mass = np.exp(cmp_log_mass(log_rate, nu))
    assert list(result.predict(new).index) == ["p", "q"]
    np.testing.assert_allclose(result.predict(new), k @ mass, rtol=1e-12)
    np.testing.assert_allclose(result.predict(new, "variance"), k**2 @ mass - (k @ mass) ** 2, rtol=1e-10)
    np.testing.assert_allclose(
        result.predict(new, "params")[["rate", "nu"]], np.column_stack([np.exp(log_rate), [nu, nu]])
    )
    np.testing.assert_allclose(result.predict(new, "linear")["log_rate"], log_rate)
    np.testing.assert_allclose(result.predict(new, "prob", counts=[0, 4]), mass[[0, 4]].T, rtol=1e-11)
    np.testing.assert_array_equal(result.predict(new, "quantile", q=0.9), (mass.cumsum(0) < 0.9).sum(0))
    np.testing.assert_allclose(result.get_distribution(new).log_rate, log_rate, rtol=1e-6)
    np.testing.assert_allclose(result.simulate(4000, new, seed=0).mean(axis=1), k @ mass, rtol=0.03)


def test_residuals():
    result = fit()
    quantile = result.residuals("quantile", seed=0)
    assert abs(quantile.mean()) < 0.2
    assert quantile.std() == pytest.approx(1, abs=0.12)
    log_mass = cmp_log_mass(np.linspace(-30, 8, 20001), np.exp(result.params["nu_Intercept"]), 100).max(1)
    want = 2 * (log_mass[DATA.y] - np.asarray(result.get_distribution().log_prob(DATA.y), float))
    np.testing.assert_allclose(result.resid_deviance**2, want, atol=5e-5)


@pytest.mark.slow
def test_bootstrap(capsys):
    result = fit()
    replicates = result.bootstrap(200, seed=1)
    assert "200/200" in capsys.readouterr().err
    assert replicates.failed.empty
    np.testing.assert_allclose(replicates.bse, result.bse, rtol=0.2)
    rare = fit(
        DATA.assign(y=np.where(DATA.group == "c", np.arange(120) == DATA.group.eq("c").idxmax(), DATA.y))
    ).bootstrap(64, seed=1, progress=False)
    assert set(rare.failed) == {"separation"}
    assert rare.params.loc[rare.failed.index].isna().all(axis=None)
    assert f"{len(rare.failed)} failed" in repr(rare)


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda model: model.fit(fixed={"xx": 1}), "Did you mean 'x'"),
        (lambda model: model.fit(fixed={"x": np.inf}), "fixed at inf"),
        (lambda model: model.fit([0.0]), "one value for each"),
        (lambda model: model.fit(cov_type="cluster"), "groups"),
        (lambda model: model.fit().predict(which="quantile", q=2), "between 0 and 1"),
        (lambda model: model.fit().predict(which="varience"), "mean 'variance'"),
        (lambda model: model.fit().wald_test("z = 0"), "Unknown coefficient"),
        (lambda model: model.fit().wald_test(["x", "x"]), "not independent"),
        (lambda model: model.fit().lr_test(model.fit()), "same number"),
        (lambda model: model.fit().lr_test(fit(DATA.assign(y=DATA.y + 1))), "different rows"),
    ],
)
def test_bad_arguments(use, words):
    with pytest.raises(ValueError, match=words):
        use(comjax.glm(FORMULA, DATA, family="cmp_rate"))
