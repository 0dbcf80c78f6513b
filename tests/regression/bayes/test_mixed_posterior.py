import pickle
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy.special import logsumexp, roots_hermitenorm
from scipy.stats import halfnorm, norm, poisson

import comjax
from comjax.random_effects.hierarchy import factors_of
from tests.support import grouped, public_data

pytestmark = pytest.mark.float32


@pytest.mark.slow
def test_a_random_intercept_matches_a_posterior_on_a_grid():
    data = grouped(50).rename(columns={"top": "chain"})
    priors = {"Intercept": dist.Normal(0.0, 2.0), "sd(Intercept | chain)": dist.HalfNormal(1.0)}
    posterior = comjax.glm("y ~ (1 | chain)", data, family="poisson").sample(0, priors=priors, progress=False)
    (a, sd), (z, weights) = np.meshgrid(np.linspace(-0.5, 3, 70), np.linspace(0.01, 2.5, 70)), roots_hermitenorm(200)
    mean, log = np.exp(a[..., None] + sd[..., None] * z), norm.logpdf(a, 0, 2) + halfnorm.logpdf(sd)
    for _, y in data.groupby("chain").y:
        log += logsumexp(y.sum() * np.log(mean) - len(y) * mean, -1, weights)
    for name, values in zip(priors, (a, sd), strict=True):
        want = np.average(values, weights=np.exp(log - log.max()))
        deviation = np.average((values - want) ** 2, weights=np.exp(log - log.max())) ** 0.5
        assert posterior.draws[name].mean() == pytest.approx(want, abs=0.1 * deviation)
        assert posterior.draws[name].std() == pytest.approx(deviation, rel=0.1)

    loaded, (intercept, spread) = pickle.loads(pickle.dumps(posterior)), posterior.draws.to_numpy().T
    exported = loaded.to_arviz()
    effects = exported.posterior["Intercept | chain"].sel(chain_=data.chain[0]).to_numpy().ravel()
    np.testing.assert_allclose(loaded.predict(data[:1]).iloc[0], np.exp(intercept + effects))
    np.testing.assert_allclose(
        exported.log_likelihood["y"][..., 0].to_numpy().ravel(), poisson.logpmf(data.y[0], np.exp(intercept + effects))
    )
    assert loaded.random_effects["chain"].Intercept[data.chain[0]] == pytest.approx(effects.mean())
    np.testing.assert_allclose(loaded.predict(data[:1], effects="average").iloc[0], np.exp(intercept + spread**2 / 2))
    counts = loaded.predict(data, "counts", seed=0, effects="average")
    assert counts.to_numpy().mean() == pytest.approx(np.exp(intercept + spread**2 / 2).mean(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("salamanders", "count ~ spp + mined + (1 | site)", {}),
        pytest.param("clutches", "eggs ~ age + (1 + age | female) + (1 | year)", {}, marks=pytest.mark.exhaustive),
        pytest.param("clutches", "eggs ~ age + (1 | female)", {"family": "cmp_rate"}, marks=pytest.mark.exhaustive),
        pytest.param(
            "salamanders",
            "count ~ mined + (1 | site)",
            {"family": "poisson", "zero_inflation": "~ mined + (1 | spp)"},
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_real_models_sample_without_divergences(name, formula, options):
    model = comjax.glm(formula, public_data(name), **options)
    posterior, result = model.sample(0, progress=False), model.fit()
    assert posterior.divergences == 0
    assert ((posterior.draws.mean() - result.params).abs() / result.bse).iloc[:2].max() < 1
    below = (posterior.draws.filter(like="sd(") < result.random_sd.to_numpy()).mean()
    assert below.between(0.05, 0.95).all()
    assert np.isfinite(posterior.marginal_effects()).all(axis=None)


@pytest.mark.slow
def test_the_default_prior_of_the_correlations_is_lkj_2():
    model = comjax.glm("y ~ (x + h + inner | g)", grouped(), family="poisson")
    laws = numpyro.handlers.trace(numpyro.handlers.seed(model.numpyro_model(), 0)).get_trace(observed=True)
    rng, sizes = np.random.default_rng(0), [site["fn"].concentration for name, site in laws.items() if "corr(" in name]
    factors = np.array([factors_of([4], np.r_[np.ones(4), 2 * rng.beta(sizes, sizes) - 1])[0] for _ in range(4000)])
    variances = (factors @ factors.swapaxes(1, 2)).var(0)[np.triu_indices(4, 1)]
    np.testing.assert_allclose(variances, 1 / (2 * 2 + 4 - 1), rtol=0.08)
    with pytest.raises(ValueError, match=r"sd\(x \| g\)' must lie between 0 and inf"):
        model.priors({"sd(x | g)": dist.Normal()})


def test_the_numpyro_model_has_the_effects():
    data, z = grouped(), np.random.default_rng(0).normal(size=(6, 2))
    values = {"Intercept": 1.0, "sd(Intercept | h)": 0.5, "sd(x | h)": 0.2}
    priors = {"Intercept": dist.Normal()} | dict.fromkeys(list(values)[1:], dist.HalfNormal())
    model = comjax.glm("y ~ (x | h)", data, family="poisson").numpyro_model(priors)
    b = z @ np.linalg.cholesky([[0.25, 0.06], [0.06, 0.04]]).T
    want = poisson.logpmf(data.y, np.exp(1 + b[data.h, 0] + b[data.h, 1] * data.x)).sum() + norm.logpdf(z).sum()
    want += norm.logpdf(1) + halfnorm.logpdf([0.5, 0.2]).sum() + np.log(0.75 * (1 - 0.6**2))
    values |= {"corr(Intercept, x | h)": 0.6, "standardised (Intercept + x | h)": z}
    assert jax.jit(lambda values: log_density(model, (), {}, values)[0])(values) == pytest.approx(want, rel=1e-5)


@pytest.mark.slow
def test_residuals_their_plots_and_the_mean_of_a_population():
    rng, g = np.random.default_rng(0), np.arange(160) // 8
    data = pd.DataFrame({"g": g, "f": np.arange(160) % 2, "y": rng.poisson(np.exp(3 + rng.normal(0, 0.5, 20)[g]))})
    model = comjax.glm("y ~ f + (1 | g)", data, family="poisson")
    with warnings.catch_warnings(action="ignore", category=comjax.SamplingWarning):
        posterior = model.sample(0, chains=1, draws=400, warmup=200, progress=False)
    np.testing.assert_allclose(posterior.residuals(), data.y - posterior.predict().mean(axis=1), atol=1e-9)
    assert posterior.residuals("quantile", seed=0).std() == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(posterior.residuals("deviance"), model.fit().resid_deviance, atol=0.5)
    for plot in comjax.plots.qq, comjax.plots.residuals, comjax.plots.rootogram, comjax.plots.pit_histogram:
        assert plot(posterior).has_data()
    np.testing.assert_allclose(
        posterior.marginal_means("f").std_error, model.fit().marginal_means("f").std_error, rtol=0.3
    )
