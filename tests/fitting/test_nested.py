import warnings

import numpy as np
import pytest

import comjax


def untidy(seed):
    """Few rows, with an outlier and a skewed covariate, which give a likelihood several maxima."""
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=30)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(rng.normal(1, 1) + 0.2 * x.clip(0, 5)))) * (rng.random(30) > 0.1)
    return {"y": y + 40 * (np.arange(30) == 0), "x": x, "z": rng.normal(size=30)}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", ["cmp_rate", "double_poisson", "negative_binomial"])
def test_a_model_never_ends_below_one_inside_it(family, seed):
    def llf(**options):
        with warnings.catch_warnings(action="ignore"):
            return comjax.glm("y ~ x", untidy(seed), family=family, **options).fit().llf

    plain, shaped, gated = llf(), llf(dispersion="~ x + z"), llf(zero_inflation="~ 1")
    assert min(shaped, gated) > plain - 1e-5
    assert llf(dispersion="~ x + z", zero_inflation="~ 1") > max(shaped, gated) - 1e-5
