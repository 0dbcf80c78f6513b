import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import chi2

import comjax
from tests.support import FREIGHT, grouped, simulated

DROP = chi2.ppf(0.95, 1)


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
    for name, ends in (result := model.fit()).conf_int(method="profile").iterrows():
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
    ends = (result := model.fit()).conf_int(method="profile", names=name).loc[name]
    assert ends[side] == (2 * side - 1) * np.inf
    assert 2 * (result.llf - model.fit(fixed={name: ends[1 - side]}).llf) == pytest.approx(DROP, abs=5e-3)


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
