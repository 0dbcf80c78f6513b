import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import Predictive

import comjax
from tests.random_effects.test_new_rows import joint
from tests.random_effects.test_series import NEW, panel

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::comjax.SamplingWarning")]


def test_a_series_and_a_smooth_agree_with_the_fit():
    data = panel().assign(y=lambda d: d.y + 4 * (d.x.abs() < 0.7))
    model = comjax.glm("y ~ s(x, k=6) + ar1(t | g)", data, family="poisson")
    posterior, result = (
        pickle.loads(pickle.dumps(model.sample(0, chains=2, draws=600, warmup=300, progress=False))),
        model.fit(),
    )
    assert posterior.diagnostics.ess_bulk.min() > 100
    assert posterior.autocorrelation.item() == pytest.approx(result.autocorrelation.item(), abs=0.04)
    assert posterior.random_sd.item() == pytest.approx(result.random_sd.item(), rel=0.08)
    new = pd.concat([NEW, NEW.tail(1).assign(g=9)], ignore_index=True)
    logs, found = np.log(posterior.predict(new, new_groups="zero")), result.get_prediction(new, new_groups="zero")
    means = [x.predict(new.tail(1), new_groups="average").to_numpy().mean() for x in (posterior, result)]
    assert means[0] == pytest.approx(means[1], rel=0.03)
    errors = found.se_mean / found.predicted_mean
    assert ((logs.mean(axis=1) - np.log(found.predicted_mean)).abs() < 0.4 * errors).all()
    np.testing.assert_allclose(logs.std(axis=1), errors, rtol=0.2)
    assert posterior.predict(new, "counts", seed=0, new_groups="zero").shape == (9, 1200)
    assert posterior.to_arviz().posterior["ar1(t | g)"].shape[-1] == len(result.random_effects["ar1(t | g)"])


def test_the_posterior_of_a_series_does_not_depend_on_the_unit_of_time():
    models = [comjax.glm("y ~ x + ar1(t | g)", panel(0.1).eval(f"t = {x} * t"), family="poisson") for x in (1, 365)]
    weeks, days = (x.sample(0, chains=2, warmup=200, draws=500, progress=False) for x in models)
    rho = days.draws["rho(ar1(t | g))"]
    found, levels = np.sign(rho) * np.abs(rho) ** 365, [0.1, 0.5, 0.9]
    np.testing.assert_allclose(found.quantile(levels), weeks.draws[rho.name].quantile(levels), atol=0.06)
    assert "rho(ar1(t | g)) at 365 has mean" in str(days.summary())


def test_correlated_location_and_scale():
    term = "~ (1 | p | g)"
    model = comjax.glm(f"y {term}", joint().query("y > 0"), family="negative_binomial", dispersion=term)
    posterior, result = model.sample(0, chains=1, draws=400, warmup=200, progress=False), model.fit()
    name = "corr(Intercept, theta_Intercept | g)"
    assert posterior.draws[name].mean() == pytest.approx(result.summary().random.estimate[name], abs=0.15)
    assert posterior.diagnostics.ess_bulk.min() > 80


def test_the_numpyro_model_has_the_law_of_a_series():
    model = comjax.glm("y ~ ar1(t)", {"y": [1, 2, 3], "t": [0, 1, 3]}, family="poisson").numpyro_model()
    given = {"rho(ar1(t))": np.full(5000, -0.8), "sd(ar1(t))": np.full(5000, 0.5)}
    effects = Predictive(model, given)(jax.random.key(0), observed=False)["ar1(t)"][..., 0]
    np.testing.assert_allclose(np.cov(effects.T)[0], 0.25 * (-0.8) ** np.array([0, 1, 3]), atol=0.02)
