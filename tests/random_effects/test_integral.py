import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import comjax
from comjax.model.row_laws import in_float64
from comjax.model.scaling import unscaled_data
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.integral import Integral
from comjax.random_effects.mode import Joint
from tests.support import double_poisson_log_mass, grouped

DATA = grouped(150).assign(w=np.arange(150) % 3 + 0.5, t=np.arange(150) * 7 % 11)


@pytest.mark.parametrize(
    ("formula", "options", "nodes"),
    [
        ("y ~ x + (1 + x | g) + (1 | top) + (1 | h)", {"family": "cmp_mean", "weights": "w"}, 1),
        ("y ~ x + (1 | g)", {"family": "double_poisson", "dispersion": "~ x + (1 | g) + (0 + x | h)"}, 1),
        ("y ~ (x || h)", {"family": "negative_binomial_1", "zero_inflation": "~ (1 | g)"}, 1),
        ("y ~ (1 + x | p | g)", {"dispersion": "~ (1 | p | g)", "zero_inflation": "~ (1 | p | g)"}, 1),
        ("y ~ s(x, k=5) + ar1(t | g) + (1 | top) + (1 | h)", {"dispersion": "~ ar1(t)", "weights": "w"}, 1),
        ("y ~ x + (1 | g)", {"family": "cmp_rate", "hurdle": "~ x", "weights": "w"}, 4),
        ("y ~ x", {"family": "cmp_mode", "dispersion": "~ (1 | g)"}, 3),
    ],
)
def test_the_gradient_is_that_of_the_value(formula, options, nodes):
    model = comjax.glm(formula, DATA, **options)._specification
    layout = Layout(model.design)
    integral = Integral(Joint(model.structure, unscaled_data(model.design), layout), nodes)
    x = np.random.default_rng(0).uniform(0.1, 0.3, layout.count + len(model.names))
    x[layout.count] = 1.0
    with in_float64():
        gradient = integral.at(x).gradient
        slopes = [(integral.at(x + h).value - integral.at(x - h).value) / 2e-4 for h in 1e-4 * np.eye(len(x))]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)


def test_quadrature_maximises_the_brute_force_integral():
    data = grouped(60, sd=0.6)
    data["y"] = data.y // 3
    model, z = comjax.glm("y ~ x + (1 | g)", data, family="double_poisson"), np.linspace(-8, 8, 161)

    def llf(intercept, slope, log_phi, sd):
        mu = np.exp(intercept + slope * data.x.to_numpy()[:, None] + sd * z)
        rows = double_poisson_log_mass(np.minimum(mu, 150), np.exp(log_phi), 300)[data.y, np.arange(len(data))]
        groups = (rows[data.g == level].sum(0) for level in data.g.unique())
        return sum(logsumexp(own + norm.logpdf(z)) + np.log(z[1] - z[0]) for own in groups)

    result = model.fit(quadrature=31)
    best = np.r_[result.params, result.random_sd]
    assert result.llf == pytest.approx(llf(*best), abs=1e-6)
    np.testing.assert_allclose([llf(*best + h) - llf(*best - h) for h in 1e-3 * np.eye(4)], 0, atol=2e-6)
    assert abs(model.fit().llf - result.llf) > 1e-3
    assert "31 adaptive Gauss-Hermite nodes" in str(result.summary())
