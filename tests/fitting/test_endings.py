"""An ending is verified: against brute force where the shape, a limit or a smooth's variance gives a false one."""

import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import comjax
from comjax.fitting.search import finish
from comjax.optimisers.newton import Point, newton
from tests.support import both_precisions, grouped, simulated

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


NO_EXTRA_ZEROS = simulated(200)


@pytest.mark.parametrize("family", ["poisson", "cmp_mean", "negative_binomial"])
@pytest.mark.parametrize("gate", ["~ 1", "~ group"])
def test_a_gate_that_is_best_at_0_is_a_boundary_with_the_plain_laws_fit(family, gate):
    data = NO_EXTRA_ZEROS[NO_EXTRA_ZEROS.y > 0]
    X, gates = np.c_[np.ones(len(data)), data.x], np.c_[np.ones(len(data)), data.group == "b"][:, : 1 + (gate != "~ 1")]
    with pytest.warns(comjax.BoundaryWarning, match="gate is on its boundary at 0"):
        result, hurdle = (
            comjax.glm("y ~ x", data, family=family, **{x: gate}).fit() for x in ("zero_inflation", "hurdle")
        )
    with warnings.catch_warnings(action="ignore"):  # theta is on its boundary too
        plain, positive = (comjax.glm("y ~ x", data, family=family, truncated=x).fit() for x in (False, True))
    for found, want in (result, plain), (hurdle, positive):
        assert (found.status, found.params["zero_Intercept"]) == ("boundary", -np.inf)
        assert found.llf == pytest.approx(want.llf, abs=1e-8)
        np.testing.assert_allclose(found.bse, want.bse.reindex(found.bse.index), rtol=1e-5)
        np.testing.assert_allclose(found.get_prediction().se_mean, want.get_prediction().se_mean, rtol=1e-5)
    pure = comjax.regress(data.y, X, family, zero_inflation=gates)
    with warnings.catch_warnings(action="ignore"):
        plain = comjax.glm("y ~ x", data, family=family).fit(inference="asymptotic")
    assert (pure.status, pure.params["zero"][0]) == (comjax.Status.BOUNDARY, -np.inf)
    np.testing.assert_allclose([pure.llf, *pure.bse["location"]], [plain.llf, *plain.bse[:2]], rtol=1e-5)


def test_a_closed_gate_takes_its_random_terms_with_it():
    data = grouped().query("y > 0")
    with pytest.warns(comjax.BoundaryWarning, match="gate is on its boundary at 0"):
        result = comjax.glm("y ~ x + (1 | g)", data, family="poisson", zero_inflation="~ (1 | h)").fit()
    plain = comjax.glm("y ~ x + (1 | g)", data, family="poisson").fit()
    np.testing.assert_allclose([result.llf, *result.random_sd], [plain.llf, *plain.random_sd, 0], atol=1e-4)
    np.testing.assert_allclose(result.get_prediction().se_mean, plain.get_prediction().se_mean, rtol=1e-3)


def test_extra_zeros_in_one_level_alone_are_a_boundary_in_the_others():
    data = NO_EXTRA_ZEROS.assign(y=lambda d: np.maximum(d.y, 1) * ((d.group != "b") | (d.index % 3 > 0)))
    with pytest.warns(comjax.BoundaryWarning, match=f"at 0 in {(data.group != 'b').sum()} of 200 rows"):
        assert comjax.glm("y ~ x", data, family="poisson", zero_inflation="~ group").fit().converged


@both_precisions
@pytest.mark.parametrize("leak", [1e-3, 1e-6, 1e-12])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "cmp_mean"])
def test_the_scale_of_the_weights_does_not_matter(family, leak, x64):
    y = np.array([0] * 40 + [3, 5, 4, 9, 1, 2] * 5)
    weights = np.where(y == 0, 1.0, leak)
    fits = [comjax.fit(y, family, weights=scale * weights) for scale in (1e-9, 1, 1e6)]
    assert len({int(x.status) for x in fits}) == 1
    np.testing.assert_allclose([x.params["mean"] for x in fits], np.average(y, weights=weights), rtol=1e-3)


def test_light_rows_are_no_separation_in_a_regression():
    data = {"y": [0] * 9 + [2, 4] + [3, 5, 7], "g": [0] * 11 + [1] * 3, "w": [1] * 9 + [1e-11] * 2 + [1] * 3}
    result = comjax.glm("y ~ g", data, family="poisson", weights="w").fit()
    np.testing.assert_allclose(result.predict({"g": [0, 1]}), [6e-11 / 9, 5], rtol=1e-3)


@pytest.mark.float32
def test_a_climb_stops_where_its_steps_are_lost_in_rounding():
    def evaluate(x):
        """A value that is all rounding, and a gradient that never vanishes."""
        return Point(x, np.float32(1e6), np.sign(x) + (x == 0), np.eye(1), np.float32(2))

    assert newton(evaluate, lambda point: -point.gradient, np.array([0.3]), 1e-5, 300).steps < 5


@pytest.mark.parametrize("family", ["cmp_rate", "negative_binomial"])
def test_cov_is_that_of_glm_and_has_the_standard_errors_on_its_diagonal(family):
    data = grouped(90)
    pure, one = comjax.regress(data.y, np.c_[np.ones(90), data.x], family), comjax.fit(data.y, family)
    np.testing.assert_allclose(
        pure.cov, comjax.glm("y ~ x", data, family=family).fit(inference="asymptotic").cov_params(), rtol=1e-6
    )
    np.testing.assert_allclose(
        np.diag(one.cov) ** 0.5, [one.bse[x] for x in ("log_rate", "mean", "nu", "theta") if x in one.bse]
    )


def test_fits_under_vmap_have_cov_and_a_message():
    fits = jax.vmap(lambda y: comjax.fit(y, "poisson"))(np.array([[3, 5], [0, 0], [1, 7]]))
    np.testing.assert_allclose(fits.cov[:, 0, 0], [2, np.nan, 2])
    assert fits.message.startswith("2 of 3 fits: Converged.\n1 of 3 fits: Every count is 0")


def test_the_search_keeps_a_log_of_its_climbs():
    with pytest.warns(comjax.BoundaryWarning):
        result = comjax.glm("y ~ x", NO_EXTRA_ZEROS, family="negative_binomial").fit()
    log = result._estimate.log
    assert [x.restart for x in log] == ["usual start 1", "far start 1", "along the shape", "shape on its boundary"]
    assert log[-1].llf == result.llf
