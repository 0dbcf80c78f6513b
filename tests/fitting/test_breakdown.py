"""Where Laplace's approximation fails or misleads, and formulas that R reads another way."""

import numpy as np
import pandas as pd
import pytest

import comjax
from tests.support import grouped


def sites(seed, groups=25, visits=3, sd=1.0, theta=8.0, gate=0.27):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(groups), visits), rng.normal(size=groups * visits)
    mean = np.exp(2 + rng.normal(0, sd, groups)[g] + 0.3 * x) * rng.gamma(theta, 1 / theta, len(g))
    return pd.DataFrame({"y": rng.poisson(mean) * (rng.random(len(g)) > gate), "x": x, "g": g})


@pytest.fixture(scope="module")
def broken():
    """A model on which Laplace's approximation breaks down, and that fit."""
    model = comjax.glm("y ~ x + (1 | g)", sites(6), family="negative_binomial", zero_inflation="~ 1")
    with pytest.warns(comjax.ConvergenceWarning, match="no single clear mode"):
        return model, model.fit(quadrature=1)


def test_quadrature_takes_over_and_says_so(broken):
    with pytest.warns(comjax.ConvergenceWarning, match="quadrature=25"):
        result = broken[0].fit()
    assert result.converged
    assert result.llf == pytest.approx(broken[0].fit(quadrature=60).llf, abs=0.02)
    assert "broke down" in str(result.summary())


def test_a_failed_fit_has_no_spread_and_no_likelihood_to_compare(broken):
    failed, plain = broken[1], comjax.glm("y ~ x", sites(6), family="negative_binomial").fit()
    assert failed.random_sd.isna().all()
    assert failed.summary().random.isna().all(axis=None)
    with pytest.raises(ValueError, match="not converged"):
        failed.lr_test(plain)
    with pytest.warns(UserWarning, match="no maximum"):
        assert comjax.compare({"failed": failed, "plain": plain}).aic.isna().tolist() == [False, True]


def test_likelihoods_by_different_approximations_are_not_compared_silently():
    small = comjax.glm("y ~ 1 + (1 | g)", grouped(), family="poisson").fit(quadrature=1)
    large = comjax.glm("y ~ x + (1 | g)", grouped(), family="poisson").fit(quadrature=7)
    with pytest.raises(ValueError, match="same quadrature"):
        large.lr_test(small)
    with pytest.warns(UserWarning, match="same quadrature"):
        comjax.compare({"small": small, "large": large})


def test_setting_a_grouping_variable_moves_the_rows_to_that_group():
    result = comjax.glm("y ~ top + (1 | top)", data := grouped(), family="poisson").fit()
    want = [result.predict(data.assign(top=top)).mean() for top in range(8)]
    np.testing.assert_allclose(result.marginal_means("top").estimate, want)


def test_spellings_from_r():
    data = grouped()[["y", "x", "top", "inner"]]
    assert comjax.glm("y ~ x + (1 | inner %in% top)", data).fit().random_sd.index.tolist() == ["Intercept | inner:top"]
    with pytest.warns(comjax.FormulaWarning, match="glmmTMB"):
        assert "zero_top" not in comjax.glm("y ~ x + (1 | top)", data, zero_inflation="~ .").names
    with pytest.warns(comjax.FormulaWarning, match="a:b alone"):
        comjax.glm("y ~ x %in% C(top)", data)
    with pytest.warns(comjax.FormulaWarning, match="number and as text"):
        comjax.glm("y ~ x + (1 | top)", pd.concat([data, data.astype({"top": str})]))


def test_a_slow_separation_is_named_early():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"size": np.repeat(rng.lognormal(15, 1, 50), 11), "y": np.r_[1:12, [0] * 539]})
    data["late"] = (data.y == 0) & (rng.random(550) < 0.05)
    with pytest.warns(comjax.ConvergenceWarning, match="separation"):
        assert comjax.glm("y ~ late + size", data, zero_inflation="~ 1").fit()._estimate.steps <= 100


def narrow_series(seed):
    """Counts that are a smooth series rounded at random, whose log has a standard deviation near 0.5."""
    rng = np.random.default_rng(seed)
    level = np.exp(1 + np.convolve(rng.normal(size=80), np.full(6, 0.25), "same"))
    return pd.DataFrame({"y": np.floor(level + rng.random(80)), "t": range(80)})


def test_a_maximum_that_is_the_approximations_own_is_no_fit():
    data = narrow_series(1)
    with pytest.warns(comjax.ConvergenceWarning, match="very narrow law"):
        assert not comjax.glm("y ~ ar1(t)", data, family="double_poisson").fit().converged
    assert comjax.glm("y ~ ar1(t)", data, family="cmp_mean").fit().random_sd.item() == pytest.approx(0.5, abs=0.1)
