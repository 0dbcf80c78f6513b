"""An ending is verified: against brute force where the shape, a limit or a smooth's variance gives a false one."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import comjax
from comjax.fitting.search import finish

K = np.arange(8)


def days(rates, rows=400):
    """Counts from 0 to 7 that are wider than any CMP on them, in two groups."""
    rng, x = np.random.default_rng(0), np.arange(rows) % 2
    mass = np.exp(np.log(rates)[x, None] * K + 0.1 * special.gammaln(K + 1))
    return {"x": x, "y": (mass.cumsum(1) / mass.sum(1, keepdims=True) < rng.random((rows, 1))).sum(1)}


def best_on_eight_counts(data):
    def loss(p):
        terms = (p[0] + p[1] * data["x"])[:, None] * K - p[2] * special.gammaln(K + 1)
        return -special.log_softmax(terms, 1)[np.arange(len(terms)), data["y"]].sum()

    return optimize.minimize(loss, [0, 0, 0.5], bounds=[(None, None)] * 2 + [(0, None)], tol=1e-13)


@pytest.mark.parametrize("family", ["cmp_rate", "cmp_mode"])
def test_within_limits_the_rate_may_pass_1_on_the_boundary(family):
    best = best_on_eight_counts(data := days([0.8, 1.1]))
    with pytest.warns(comjax.BoundaryWarning):
        result = comjax.glm("y ~ x", data, family=family, truncated=(0, 7)).fit()
    assert result.llf == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(result.params[:2], best.x[:2], atol=1e-5)
    means = result.marginal_means("x")
    np.testing.assert_allclose(means.estimate, [data["y"][x::2].mean() for x in (0, 1)], rtol=1e-6)
    np.testing.assert_allclose(means.std_error, [data["y"][x::2].std() / 200**0.5 for x in (0, 1)], rtol=0.1)
    assert result.get_prediction({"x": [1]}).conf_int(obs=True).to_numpy().tolist() == [[0, 7]]


def test_the_mean_form_names_the_family_that_can_follow_it():
    with pytest.warns(comjax.ConvergenceWarning, match="rise toward their upper limit.*cmp_rate"):
        result = comjax.glm("y ~ x", data := days([0.8, 1.1]), truncated=(0, 7)).fit()
    assert -0.2 < result.llf + best_on_eight_counts(data).fun <= 0


@pytest.mark.filterwarnings("ignore::comjax.BoundaryWarning")
def test_a_negative_binomial_ends_on_the_poisson_only_if_no_theta_is_better():
    x = np.array([0.75, 1.88, -0.68, -0.05, 1.62, 0.37, 0.45, -0.91, 1.32, 0.52, -1.16, 0.55])
    design = np.column_stack([np.ones(12), x, np.arange(12) % 2])
    outcomes = np.array([8, 158, 0, 3, 12, 2, 1, 0, 7, 1, 0, 1]) + np.outer([0, -60, -30, 50, 200], x == 1.88)

    def best(y):
        def loss(p):
            return -stats.nbinom.logpmf(y, np.exp(p[3]), special.expit(p[3] - design @ p[:3])).sum()

        return -min(optimize.minimize(loss, [0, 1, 0, s], bounds=[(-9, 14)] * 4).fun for s in (-1, 1, 9))

    many = comjax.glm_many("~ x + g", outcomes.T, {"x": x, "g": design[:, 2]}, family="negative_binomial")
    for y, together in zip(outcomes, many.fit(progress=False).llf, strict=True):
        alone = comjax.GLM(y, design, family="negative_binomial").fit().llf
        np.testing.assert_allclose(
            [together, alone, comjax.regress(y, design, "negative_binomial").llf], best(y), atol=1e-3
        )


@pytest.mark.parametrize("seed", [2, 3])
def test_a_smooth_of_a_skewed_covariate_has_the_highest_of_its_maxima(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 3, 300)
    model = comjax.glm(
        "y ~ s(x)", {"x": x, "y": rng.poisson(np.exp(2 + 0.7 * np.sin(0.5 * np.log(x))))}, family="poisson"
    )
    assert model.fit().llf > max(model.fit(fixed={"sd(s(x))": sd}).llf for sd in 10.0 ** np.arange(-1, 6))


@pytest.mark.parametrize("family", ["cmp_mean", "poisson"])
def test_under_a_hurdle_a_level_of_zeros_is_named(family):
    data = {"y": [0, 3, 5, 2, 7, 4, 0, 1, 0, 0, 0, 0], "g": list("aaaabbbbcccc")}
    with pytest.warns(comjax.ConvergenceWarning, match=r"tell 'g\[T.c\]' from the other columns have only zeros"):
        assert comjax.glm("y ~ g", data, family=family, hurdle="~ 1").fit().status == "separation"


def test_no_fit_converges_to_a_likelihood_that_the_distribution_does_not_have(monkeypatch):
    right = finish.log_chance
    monkeypatch.setattr(finish, "log_chance", lambda *x: right(*x) - 1e-4)
    y = np.array([3, 5, 2, 7, 4, 0, 1])
    with pytest.warns(comjax.ConvergenceWarning, match="enough digits"):
        assert not comjax.glm("y ~ 1", {"y": y}).fit().converged
    with pytest.warns(comjax.ConvergenceWarning):
        assert not comjax.glm_many("~ 1", {"y": y}, {"x": y}).fit(progress=False).converged.any()
    assert comjax.fit(y).status == comjax.regress(y, y[:, None] ** 0).status == comjax.Status.NOT_CONVERGED
