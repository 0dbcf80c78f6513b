import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize, minimize_scalar
from scipy.signal import lfilter
from scipy.stats import chi2

import comjax
from tests.random_effects.test_series import NEW, laplace, panel
from tests.support import FREIGHT, grouped, simulated

DROP, ROUGH = chi2.ppf(0.95, 1), {"xatol": 5e-3}


def test_the_ends_are_where_statsmodels_deviance_has_risen_enough():
    data = simulated(25)
    result = comjax.glm("y ~ x", data.assign(x=data.x * 1e4), family="poisson").fit()
    for end in result.conf_int(method="profile").loc["x"]:
        held = sm.GLM(data.y, np.ones(25), sm.families.Poisson(), offset=end * data.x * 1e4).fit()
        assert 2 * (result.llf - held.llf) == pytest.approx(DROP, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cmp_mean", "cmp_rate", "cmp_mode", "double_poisson"])
def test_every_coefficient_of_a_small_sample(family):
    model = comjax.glm("broken ~ transfers", FREIGHT, family=family)
    for name, ends in (result := model.fit(inference="asymptotic")).conf_int(method="profile").iterrows():
        assert ends[0] < result.params[name] < ends[1]
        np.testing.assert_allclose([2 * (result.llf - model.fit(fixed={name: x}).llf) for x in ends], DROP, atol=5e-3)


@pytest.mark.filterwarnings("ignore::comjax.BoundaryWarning", "ignore::comjax.ConvergenceWarning")
@pytest.mark.parametrize(
    ("y", "family", "name", "side"),
    [
        ([3, 4, 5, 4, 3, 5, 4, 4], "negative_binomial", "theta_Intercept", 1),  # on the boundary
        ([1, 4, 8, 4, 2, 7, 3, 4], "negative_binomial", "theta_Intercept", 1),  # near it
        ([0, 0, 9, 1, 0, 14, 0, 2], "cmp_mean", "nu_Intercept", 0),
        ([0, 0, 9, 1, 0, 14, 0, 2], "cmp_mode", "nu_Intercept", 0),
        ([3, 4, 5, 4, 0, 0, 0, 0], "poisson", "x", 0),  # separation
    ],
)
def test_an_end_that_the_likelihood_never_reaches_is_infinite(y, family, name, side):
    model = comjax.glm("y ~ x", {"y": y, "x": [0] * 4 + [1] * 4}, family=family)
    ends = (result := model.fit(inference="asymptotic")).conf_int(method="profile", names=name).loc[name]
    assert ends[side] == (2 * side - 1) * np.inf
    assert 2 * (result.llf - model.fit(fixed={name: ends[1 - side]}, inference="asymptotic").llf) == pytest.approx(
        DROP, abs=5e-3
    )


@pytest.mark.parametrize("term", ["(1 | g)", "(1 + x | g)"])
def test_a_random_standard_deviation(term):
    model, name = comjax.glm(f"y ~ x + {term}", grouped(200), family="poisson"), "sd(Intercept | g)"
    result = model.fit()
    for end in result.conf_int(method="profile", names=[name]).loc[name]:
        held = pickle.loads(pickle.dumps(model.fit(fixed={name: end})))
        assert held.random_sd.iloc[0] == pytest.approx(end)
        assert result.lr_test(held)[:2] == pytest.approx((DROP, 1), abs=5e-3)
        assert np.isnan(held.summary().random["std err"][name])
    at_best = model.fit(fixed={"Intercept | g": result.random_sd.iloc[0]})
    assert at_best.llf == pytest.approx(result.llf, abs=1e-6)
    assert model.fit({name: 2.0}).llf == pytest.approx(result.llf, abs=1e-6)


def test_a_standard_deviation_of_zero():
    data = grouped(200, sd=0.0)
    with pytest.warns(comjax.BoundaryWarning):
        ends = comjax.glm("y ~ x + (1 | h)", data, family="poisson").fit().conf_int(method="profile").iloc[-1]
    assert ends[0] == 0 < ends[1] < 0.3
    for term, rest in ("(1 | g)", ""), ("(1 + x | g)", "+ (0 + x | g)"):
        held = comjax.glm(f"y ~ x + {term}", grouped(200), family="poisson").fit(fixed={"Intercept | g": 0})
        assert held.llf == pytest.approx(comjax.glm(f"y ~ x {rest}", grouped(200), family="poisson").fit().llf)


def test_refusals():
    model = comjax.glm("y ~ x + (1 | g)", grouped(100), family="poisson")
    with pytest.raises(ValueError, match="0 or more"):
        model.fit(fixed={"sd(Intercept | g)": -1})
    with pytest.raises(ValueError, match="narrow prior"):
        model.sample(fixed={"sd(Intercept | g)": 1})
    with pytest.raises(ValueError, match="HC0"):
        comjax.glm("y ~ x", simulated()).fit(cov_type="HC0").conf_int(method="profile")


@pytest.mark.slow
def test_a_correlation():
    data = grouped(200)
    result = comjax.glm("y ~ x + (1 + x | g)", data, family="poisson").fit(inference="asymptotic")
    for end in result.conf_int(method="profile", names="corr(Intercept, x | g)").iloc[0]:

        def loss(ratio, end=end):
            """The same covariance from two independent effects, whose ratio is searched apart from the fit."""
            columns = data.assign(a=1 + ratio * end * data.x, b=ratio * np.sqrt(1 - end**2) * data.x)
            model = comjax.glm("y ~ x + (0 + a + b || g)", columns, family="poisson")
            sds = minimize_scalar(
                lambda x: -model.fit(fixed={"a | g": x, "b | g": x}).llf, bounds=(0.2, 1), options=ROUGH
            )
            return sds.fun

        assert 2 * (result.llf + minimize_scalar(loss, bounds=(0.1, 1), options=ROUGH).fun) == pytest.approx(
            DROP, abs=0.02
        )


@pytest.mark.parametrize("unit", [1, 7])
def test_an_autocorrelation(unit):
    result = comjax.glm("y ~ x + ar1(t | g)", panel().eval(f"t = {unit} * t"), family="poisson").fit(
        inference="asymptotic"
    )
    ends = result.conf_int(method="profile", names="rho(ar1(t | g))").iloc[0] ** unit
    for end in ends[: 1 + (unit == 1)]:
        best = minimize(
            lambda p, end=end: -laplace(panel(), NEW, *p, end)[0], np.r_[result.params, result.random_sd], tol=0.05
        )
        assert 2 * (result.llf + best.fun) == pytest.approx(DROP, abs=0.01)


@pytest.mark.slow
def test_an_end_is_open_where_laplaces_approximation_fails():
    """As nu grows, the counts become the rounded means of a lognormal series, which fits them as well."""
    rng = np.random.default_rng(6)
    y = rng.poisson(np.exp(4.8 + lfilter([0.15], [1, -0.5], rng.normal(size=48))))
    result = comjax.glm("y ~ ar1(t)", {"y": y, "t": range(48)}).fit(inference="asymptotic")
    assert sm.tsa.ARIMA(np.log(y), order=(1, 0, 0)).fit().llf - np.log(y).sum() > result.llf - DROP / 2
    with pytest.warns(comjax.ConvergenceWarning, match="left open toward inf"):
        low, high = result.conf_int(method="profile", names="nu_Intercept").iloc[0]
    assert -np.inf < low < high == np.inf


def test_what_a_variance_of_0_removes_is_not_counted():
    data = grouped(200)
    plain = comjax.glm("y ~ x + (1 | g)", data, family="poisson").fit()
    for term, name in ("(1 + x | g)", "sd(x | g)"), ("(1 | g) + ar1(h | top)", "sd(ar1(h | top))"):
        held = comjax.glm(f"y ~ x + {term}", data, family="poisson").fit(fixed={name: 0})
        assert held.aic == pytest.approx(plain.aic, abs=1e-4)
        assert held.conf_int(method="profile", names=held.summary().random.index[-1]).isna().all(axis=None)
