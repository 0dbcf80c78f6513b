"""Regression for counts out of trials, against likelihoods written out here and against statsmodels."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import comjax
from tests.marks import cases
from tests.support import com_binomial_log_mass, compilations

FAMILIES = "cmp_binomial", "beta_binomial", "binomial"
every_family = pytest.mark.parametrize("family", FAMILIES)
LOG_MASS = {
    "cmp_binomial": lambda y, n, p, nu: [com_binomial_log_mass(*row, nu)[k] for k, *row in zip(y, n, p, strict=True)],
    "beta_binomial": lambda y, n, p, phi: stats.betabinom.logpmf(y, n, phi * p, phi * (1 - p)),
}


def litters(rows=80, seed=0, least=2):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "n": rng.integers(least, 16, rows), "g": np.arange(rows) % 8})
    share = expit(0.4 + 0.7 * data.x + rng.normal(0, 0.5, 8)[data.g])
    return data.assign(y=rng.binomial(data.n, rng.beta(9 * share, 9 * (1 - share))))


def fit(data, family, formula="y ~ x", inference="adjusted", **options):
    return comjax.glm(formula, data, family=family, **{"trials": "n"} | options).fit(inference=inference)


@pytest.mark.parametrize("family", LOG_MASS)
def test_a_fit_is_the_maximum(family):
    result = fit(data := litters(30), family, inference="asymptotic")

    def llf(b):
        return np.sum(LOG_MASS[family](data.y, data.n, expit(b[0] + b[1] * data.x), np.exp(b[2])))

    b = result.params.to_numpy()
    assert result.llf == pytest.approx(llf(b), abs=1e-9)
    np.testing.assert_allclose(approx_fprime(b, llf, centered=True), 0, atol=1e-5)
    np.testing.assert_allclose(result.cov_params(), np.linalg.inv(-approx_hess(b, llf)), rtol=1e-3)


def test_the_binomial_is_that_of_statsmodels():
    data = litters()
    outcome = np.column_stack([data.y, data.n - data.y])
    other = sm.GLM(outcome, sm.add_constant(data.x), sm.families.Binomial(), offset=data.g / 9).fit(tol=1e-13)
    result = fit(data, "binomial", offset=data.g / 9)
    np.testing.assert_allclose([result.params, result.bse], [other.params, other.bse], rtol=1e-6)
    np.testing.assert_allclose(
        [result.llf, result.deviance, result.pearson_chi2], [other.llf, other.deviance, other.pearson_chi2]
    )
    np.testing.assert_allclose(result.leverage(), other.get_influence().hat_matrix_diag, rtol=1e-5)


@every_family
def test_all_that_follows_is_of_the_count_and_compiles_nothing(family):
    data, new = litters(), pd.DataFrame({"x": [-9.0, 0.0, 9.0, 0.0], "n": [4, 3000, 4, 0]})
    with compilations() as seen:
        result = fit(data, family)
        frame, effect = result.get_prediction(new).summary_frame(obs=True), result.marginal_effects().estimate["x"]
        counts, masses = result.simulate(20, seed=0), result.predict(which="prob")
        bars = comjax.plots.rootogram(fit(data.assign(n=15), family), ax=Figure().subplots()).patches
        assert result.bootstrap(3, seed=0, progress=False).params.x.notna().all()
    share = expit(result.params.iloc[0] + result.params.iloc[1] * data.x)
    np.testing.assert_allclose([result.fittedvalues / data.n, result.predict(which="share")], [share, share])
    assert effect == pytest.approx((data.n * share * (1 - share)).mean() * result.params.iloc[1])
    assert frame.drop(columns="mean_se").le(new.n, axis=0).all(axis=None)
    assert counts.le(data.n, axis=0).all(axis=None)
    np.testing.assert_allclose(masses.sum(axis=1), 1)
    of_share = result.get_prediction(new, which="share").summary_frame(obs=True)
    np.testing.assert_allclose(of_share[:3], frame.div(new.n, axis=0)[:3])
    assert len(bars) <= 16
    assert "an odds ratio of the share" in str(result.summary(exponentiate=True))
    assert result.predict(which="linear").columns[0] == "logit_share"
    assert seen == []


@every_family
@pytest.mark.parametrize("options", [{}, {"hurdle": "~ 1"}, {"formula": "y ~ scale(x) + (1 | g)"}])
def test_a_row_with_no_trials_adds_nothing(family, options):
    data = litters(least=0)
    whole, some = fit(data, family, **options), fit(data.query("n > 0"), family, **options)
    assert whole.nobs == some.nobs < len(data)
    np.testing.assert_allclose([*whole.params, whole.bic], [*some.params, some.bic], rtol=1e-6)
    np.testing.assert_allclose(whole.marginal_effects(data), some.marginal_effects(), rtol=1e-5)
    empty = data.query("n == 0")
    assert not np.any([whole.predict(empty), whole.get_prediction(empty).se_mean, whole.simulate(1, empty)[0]])


@every_family
def test_every_way_in_gives_one_fit(family):
    data = litters(least=0)
    result, X = fit(data, family), np.column_stack([np.ones(len(data)), data.x])
    arrays = comjax.GLM(data.y, X, family=family, trials=data.n).fit()
    many = comjax.glm_many("~ x", data[["y"]], data, family=family, trials="n").fit(progress=False)
    pure = comjax.regress(data.y, X, family, trials=data.n)
    for found in (
        arrays.params,
        many.params.loc["y"],
        many["y"].params,
        np.r_[pure.params["location"], pure.params["dispersion"]],
    ):
        np.testing.assert_allclose(found, result.params, rtol=1e-6)
    assert float(comjax.fit(data.y, family, trials=data.n).llf) == pytest.approx(fit(data, family, "y ~ 1").llf)
    for stored, new in (result, data), (arrays, {"X": X, "trials": data.n}):
        np.testing.assert_allclose(pickle.loads(pickle.dumps(stored)).predict(new), result.fittedvalues, rtol=1e-6)


def test_an_effect_of_the_trials_themselves():
    result = fit(data := litters(), "binomial", "y ~ n")
    share, slope = result.predict(which="share"), result.params["n"]
    assert result.marginal_effects().estimate["n"] == pytest.approx(
        (share + data.n * share * (1 - share) * slope).mean()
    )
    assert result.marginal_effects(which="share").estimate["n"] == pytest.approx(
        np.average(share * (1 - share) * slope, weights=data.n)
    )
    assert (result.marginal_means("n").index % 1 == 0).all()
    with pytest.warns(comjax.FormulaWarning, match="also the trials"):
        assert result.marginal_effects(which="zero").estimate.isna().all()


def test_an_average_over_groups_is_not_that_of_a_log_link():
    result, new = fit(litters(), "binomial", "y ~ x + (1 | g)"), {"x": [2.0], "n": [12]}
    z, (a, b) = np.linspace(-8, 8, 401), result.params
    shares, weights = expit(a + 2 * b + result.random_sd.item() * z), stats.norm.pdf(z) * 0.04
    masses = stats.binom.pmf(np.arange(13)[:, None], 12, shares) @ weights
    assert result.predict(new, effects="average").item() == pytest.approx(12 * shares @ weights)
    np.testing.assert_allclose(result.predict(new, "prob", counts=range(13), effects="average").iloc[0], masses, 1e-6)
    quantiles = result.predict(new, "quantile", q=[0.1, 0.99], effects="average").iloc[0]
    assert quantiles.tolist() == [(masses.cumsum() < q).sum() for q in (0.1, 0.99)]


@pytest.mark.parametrize(
    ("family", "counts", "options", "status", "words"),
    [
        *((x, lambda d: d.y.mask(d.g == 1, d.n), {}, "separation", "all at their trials") for x in FAMILIES),
        *(
            (x, lambda d: d.y.mask(d.g == 1, d.y.clip(0, 1)), {"hurdle": "~ 1"}, "separation", r"g == 1")
            for x in FAMILIES
        ),
        ("beta_binomial", lambda d: d.n // 2, {}, "boundary", "the binomial"),
        ("cmp_binomial", lambda d: d.n * (d.x > 0), {}, "boundary", "beta_binomial"),
        ("beta_binomial", lambda d: d.n * (d.x > 0), {}, "dispersion runs to 0", "phi runs to 0"),
        *((x, lambda d: (d.x > 0) * 1, {"trials": 1}, "not converged", "single trial") for x in FAMILIES[:2]),
    ],
)
def test_endings(family, counts, options, status, words):
    with pytest.warns(UserWarning, match=words):
        assert fit(litters().assign(y=counts), family, "y ~ I(g == 1)", **options).status == status


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({}, {"trials": None}, "needs trials"),
        ({"y": lambda d: d.n + 1}, {}, "at most its trials 'n'"),
        ({"n": lambda d: d.n * (d.g > 0)}, {}, "at most its trials 'n'"),
        ({"n": lambda d: d.n + 0.5}, {}, "trials 'n' must be whole"),
        ({"n": lambda d: d.n.mask(d.g == 3)}, {}, "trials 'n' must not be missing.*row 3"),
        ({"y": lambda d: d.y / d.n}, {}, "proportions"),
        ({}, {"exposure": "n"}, "no exposure"),
        ({}, {"family": "poisson"}, "takes no trials"),
        ({}, {"formula": "cbind(y, n - y) ~ x"}, "trials='n'"),
        ({}, {"formula": "y | trials(n) ~ x"}, "trials='n'"),
        ({}, {"formula": "y / n ~ x"}, "trials='n'"),
    ],
)
def test_bad_input_is_refused_by_name(changes, options, words):
    with pytest.raises(ValueError, match=words):
        fit(litters().assign(**changes), **{"family": "cmp_binomial"} | options)


def test_what_does_not_combine_after_a_fit():
    result, plain = fit(data := litters(), "binomial"), comjax.glm("y ~ 1", data, family="poisson").fit()
    calls = {
        "New data need the trials": lambda: result.predict({"x": [0.0]}),
        "no exposure": lambda: result.predict(data, exposure=data.n),
        "has none": lambda: plain.predict(which="share"),
        "Only one of the two fits has trials": lambda: result.lr_test(plain),
        "trials differ": lambda: comjax.compare({"a": result, "b": fit(data, "binomial", trials=20)}),
        "at most its trials": lambda: comjax.glm_many("~ x", {"a": data.n + 1}, data, family="binomial", trials="n"),
    }
    for words, call in calls.items():
        with pytest.raises(ValueError, match=words):
            call()
    assert len(comjax.compare({"plain": plain} | {x: fit(data, x) for x in FAMILIES})) == 4


def test_the_priors_are_on_the_log_odds():
    priors = comjax.glm("y ~ x", {"y": [2] * 4, "x": [-1, 1] * 2}, family="beta_binomial", trials=1000).priors()
    assert priors["Intercept"].startswith(f"Normal(loc={np.log(2.1 / 998.1):.4g}, scale=2.5)")
    assert (priors["x"], priors["phi_Intercept"]) == ("Normal(loc=0, scale=1.5)", "Normal(loc=6.908, scale=2)")


@pytest.mark.unoptimised
@pytest.mark.float32
@cases(family=FAMILIES, slow="cmp_binomial beta_binomial")
def test_regress_under_vmap(family):
    data = litters(least=0)
    X, counts = np.column_stack([np.ones(len(data)), data.x]), np.array([data.y, data.n, data.n + 1])
    fits = jax.vmap(lambda y: comjax.regress(y, X, family, trials=data.n.to_numpy()))(counts)
    np.testing.assert_allclose(fits.params["location"][0], fit(data, family).params[:2], rtol=1e-3)
    assert fits.status.tolist() == [comjax.Status.CONVERGED, comjax.Status.ALL_ZERO, comjax.Status.INVALID_DATA]


@cases(family=FAMILIES, slow="cmp_binomial beta_binomial")
def test_a_posterior_is_near_the_fit(family):
    model = comjax.glm("y ~ x", data := litters(least=0), family=family, trials="n")
    result, posterior = model.fit(), model.sample(0, chains=2, draws=600, warmup=200, progress=False)
    assert (abs(posterior.draws.mean() - result.params) < 0.5 * result.bse).all()
    assert posterior.predict(which="counts", seed=0).le(data.n, axis=0).all(axis=None)
    np.testing.assert_allclose(posterior.predict(which="share").mean(axis=1), result.predict(which="share"), atol=0.01)


@every_family
def test_a_row_that_can_have_only_one_count_has_that_mean_and_no_influence(family):
    data = litters().query("y > 0")
    single = data.iloc[:20].assign(n=1, y=1).set_axis(range(-20, 0))
    whole, rest = (
        comjax.glm("y ~ x", rows, family=family, trials="n", truncated=True).fit()
        for rows in (pd.concat([single, data]), data)
    )
    assert whole.get_prediction(single).predicted_mean.between(1 - 1e-12, 1).all()
    for name in "leverage", "cooks_distance":
        np.testing.assert_allclose(getattr(whole, name)(), np.r_[np.zeros(20), getattr(rest, name)()], atol=1e-5)


@pytest.mark.parametrize("family", ["cmp_binomial", "beta_binomial"])
def test_intervals_by_adding_up_masses_are_those_of_the_search(family, monkeypatch):
    rng = np.random.default_rng(0)
    n = rng.integers(20, 400, 15)
    data = {"n": n, "y": rng.binomial(n, rng.beta(20, 40, 15))}
    prediction = comjax.glm("y ~ 1", data, trials="n", family=family).fit().get_prediction()
    added = prediction.conf_int(obs=True)
    monkeypatch.setattr("comjax.random_effects.quantiles._MOST_ADDED", 0)
    np.testing.assert_array_equal(added, prediction.conf_int(obs=True))
