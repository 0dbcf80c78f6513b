import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS

import comjax
from tests.support import both_precisions, public_data


def run(model, chains):
    def sample(key):
        mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=500, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    return jax.jit(lambda keys: jax.lax.map(sample, keys))(jax.random.split(jax.random.key(0), chains))


@both_precisions
@pytest.mark.slow
def test_park_fish():
    y = public_data("park_fish")["count"].to_numpy()

    def model():
        log_rate, nu = numpyro.sample("log_rate", dist.Normal(0, 5)), numpyro.sample("nu", dist.HalfNormal(2))
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", comjax.COMPoissonLogRate(log_rate, nu), obs=y)

    draws = run(model, chains=4)
    assert -0.28 < draws["log_rate"].mean() < -0.25
    assert draws["log_rate"].std() == pytest.approx(0.02, abs=0.005)
    assert max(split_gelman_rubin(np.asarray(x)) for x in draws.values()) < 1.02


@pytest.mark.slow
@pytest.mark.float32
def test_truncated_and_censored_counts():
    y = np.random.default_rng(0).poisson(4, 3000)
    seen = np.bincount(np.minimum(y[y >= 2], 7))[2:]  # under 2 is lost, and 7 stands for 7 or more

    def model():
        mu, phi = numpyro.sample("mu", dist.LogNormal(1, 1)), numpyro.sample("phi", dist.LogNormal(0, 1))
        law = comjax.Truncated(comjax.DoublePoisson(mu, phi), low=2)
        numpyro.factor("y", seen[:-1] @ law.log_prob(np.arange(2, 7)) + seen[-1] * law.log_sf(6))

    draws = run(model, chains=1)
    for name, truth in {"mu": 4, "phi": 1}.items():
        assert abs(draws[name].mean() - truth) < 3.5 * draws[name].std() < 0.3
