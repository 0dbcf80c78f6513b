"""The two negative binomial families, in `fit` and in regressions."""

import jax
import numpy as np
import optax
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import nbinom, poisson
from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP
from statsmodels.discrete.truncated_model import TruncatedLFNegativeBinomialP

import comjax
from comjax.model.families.negative_binomial import _by_sums, _derivatives_within
from tests.support import both_precisions, simulated, wide

pytestmark = pytest.mark.unoptimised
DATA, NARROW = wide(), simulated()
FORMS = pytest.mark.parametrize(("family", "power"), [("negative_binomial", 2), ("negative_binomial_1", 1)])
QUIET = {"disp": 0, "method": "bfgs", "gtol": 1e-9, "maxiter": 2000, "warn_convergence": False}


def assert_same_fit(ours, theirs):
    """statsmodels has alpha = 1 / theta, last."""
    names = [name for name in ours.params.index if name in theirs.params.index]
    assert ours.status == "converged"
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-7)
    np.testing.assert_allclose(ours.params[names], theirs.params[names], atol=1e-5)
    np.testing.assert_allclose(ours.bse[names], theirs.bse[names], rtol=1e-3)
    assert np.exp(-ours.params["theta_Intercept"]) == pytest.approx(theirs.params.iloc[-1], rel=1e-4)
    assert ours.bse["theta_Intercept"] == pytest.approx(theirs.bse.iloc[-1] / theirs.params.iloc[-1], rel=1e-3)


@FORMS
def test_regression_equals_statsmodels(family, power):
    ours = comjax.glm("y ~ x + group", DATA, family=family).fit(inference="asymptotic")
    theirs = smf.negativebinomial("y ~ x + group", DATA, loglike_method=f"nb{power}").fit(**QUIET)
    assert_same_fit(ours, theirs)
    mean, theta = ours.predict(), np.exp(ours.params["theta_Intercept"])
    np.testing.assert_allclose(ours.predict(which="variance"), mean + mean**power / theta)


@FORMS
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_gates_and_truncation_equal_statsmodels(family, power):
    data = DATA.assign(y=DATA.y * (np.arange(len(DATA)) % 3 > 0), Intercept=1.0)
    ours = comjax.glm("y ~ x", data, family=family, zero_inflation="~ 1").fit(inference="asymptotic")
    assert_same_fit(ours, ZeroInflatedNegativeBinomialP(data.y, data[["Intercept", "x"]], p=power).fit(**QUIET))
    positive = data[data.y > 0]
    ours = comjax.glm("y ~ x", positive, family=family, truncated=True).fit(inference="asymptotic")
    theirs = TruncatedLFNegativeBinomialP(positive.y, positive[["Intercept", "x"]], p=power)
    # Their score is not the gradient of their likelihood where p is 1.
    assert_same_fit(ours, theirs.fit(method="nm", xtol=1e-9, ftol=1e-13, maxiter=5000, disp=0))
    hurdle = comjax.glm("y ~ x", data, family=family, hurdle="~ 1").fit(inference="asymptotic")
    assert hurdle.llf == pytest.approx(ours.llf + sm.Logit(data.y == 0, data.Intercept).fit(disp=0).llf)


@FORMS
def test_a_dispersion_by_group_is_a_fit_of_each_group(family, power):
    whole = comjax.glm("y ~ group", DATA, family=family, dispersion="~ group").fit()
    fits = [comjax.fit(rows.y.to_numpy(), family) for _, rows in DATA.groupby("group")]
    assert whole.llf == pytest.approx(sum(float(fit.llf) for fit in fits))
    assert whole.params["theta_Intercept"] == pytest.approx(np.log(fits[0].params["theta"]))
    assert np.isfinite([whole.deviance, whole.leverage().sum(), whole.residuals("quantile", seed=0).sum()]).all()


@FORMS
@pytest.mark.parametrize("options", [{}, {"dispersion": "~ x"}, {"hurdle": "~ 1"}], ids=["plain", "shape", "hurdle"])
def test_narrow_counts_end_on_the_boundary_with_the_poissons_likelihood(family, power, options):
    with pytest.warns(comjax.BoundaryWarning, match="Poisson"):
        result = comjax.glm("y ~ x", NARROW, family=family, **options).fit()
    plain = comjax.glm("y ~ x", NARROW, family="poisson", hurdle=options.get("hurdle")).fit()
    assert (result.status, result.params["theta_Intercept"]) == ("boundary", np.inf)
    assert result.llf == pytest.approx(plain.llf, abs=1e-9)
    np.testing.assert_allclose(result.bse[:2], plain.bse[:2], rtol=1e-6)
    np.testing.assert_allclose(result.predict(which="variance"), plain.predict(which="variance"), rtol=1e-6)
    assert "boundary" in str(result.summary())


@both_precisions
@FORMS
def test_fit_of_one_sample(family, power, x64):
    y = DATA.y.to_numpy()
    found = comjax.fit(y, family)
    size = float(found.params["theta"]) * y.mean() ** (2 - power)
    likelihoods = [nbinom.logpmf(y, t, t / (t + y.mean())).sum() for t in size * np.array([0.99, 1, 1.01])]
    assert np.argmax(likelihoods) == 1
    assert float(found.llf) == pytest.approx(likelihoods[1], rel=1e-10 if x64 else 1e-5)
    y = NARROW.y[NARROW.group == "a"].clip(2, 5).to_numpy()
    narrow = comjax.fit(y, family)
    assert (narrow.status, narrow.params["theta"]) == (comjax.Status.BOUNDARY, np.inf)
    assert float(narrow.llf) == pytest.approx(poisson.logpmf(y, y.mean()).sum(), rel=1e-5)


@pytest.mark.slow
def test_fit_under_vmap_and_by_optax():
    y = DATA.y.to_numpy().reshape(2, -1)
    want = [comjax.fit(row, "negative_binomial").params["theta"] for row in y]
    np.testing.assert_allclose(jax.vmap(lambda y: comjax.fit(y, "negative_binomial"))(y).params["theta"], want)
    found = comjax.fit(y[0], "negative_binomial", optimizer=optax.lbfgs())
    assert found.params["theta"] == pytest.approx(float(want[0]), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "power"),
    [pytest.param("negative_binomial", 2, marks=pytest.mark.exhaustive), ("negative_binomial_1", 1)],
)
def test_the_posterior_is_near_the_maximum(family, power):
    model = comjax.glm("y ~ x", DATA, family=family)
    result, draws = model.fit(), model.sample(0, chains=2, progress=False).draws
    assert ((draws.mean() - result.params).abs() < 0.3 * result.bse).all()
    np.testing.assert_allclose(draws.std(), result.bse, rtol=0.15)


def test_the_cmps_boundary_names_the_family_to_try():
    with pytest.warns(comjax.BoundaryWarning, match="family='negative_binomial'"):
        comjax.glm("y ~ x", wide(theta=0.3), family="cmp_mean").fit()


def test_the_derivatives_of_a_range_agree_with_its_sum():
    rng = np.random.default_rng(0)
    mean, theta = np.exp(rng.uniform([[0], [-2]], [[10], [12]], (2, 400)))
    low = np.floor(np.maximum(mean + rng.normal(0, 2, 400) * np.sqrt(mean + mean**2 / theta), 0))
    high = np.where(rng.random(400) < 0.5, np.inf, low + np.ceil(rng.exponential(mean**0.5)))
    with np.errstate(all="ignore"):
        found, expected = (function(mean, theta, low, high) for function in (_derivatives_within, _by_sums))
    for ours, theirs, tolerance in zip(found, expected, (1e-10, 1e-7, 1e-5), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
