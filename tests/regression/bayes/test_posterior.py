import pickle
from functools import partial

import arviz as az
import jax
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS
from numpyro.infer.hmc_util import build_adaptation_schedule
from numpyro.infer.util import ParamInfo, log_density
from scipy.stats import norm

import comjax
from comjax.regression.bayes import chains
from comjax.regression.bayes.priors import make_priors
from comjax.regression.bayes.target import make_target
from tests.marks import cases
from tests.support import FREIGHT, cmp_log_mass, compilations, public_data, simulated

pytestmark = pytest.mark.float32
TAKEOVERS = "numbids ~ leglrest + rearest + finrest + whtknght + bidprem + insthold + size + sizesq + regulatn"


@pytest.mark.slow
def test_the_rate_form_matches_a_posterior_on_a_grid(capsys):
    model = comjax.glm("broken ~ 1", FREIGHT, family="cmp_rate")
    posterior = model.sample(seed=0, priors={"Intercept": dist.Normal(0.0, 5.0), "nu_Intercept": dist.Normal(0.0, 1.0)})
    printed = capsys.readouterr()
    assert "Intercept: Normal(loc=0, scale=5)" in printed.out
    assert "6000/6000" in printed.err
    log_nu, log_mu = np.meshgrid(np.linspace(-4, 1.5, 150), np.linspace(1, 3.5, 200))
    a, nu = log_mu * np.exp(log_nu), np.exp(log_nu)
    weight = np.exp(cmp_log_mass(a, nu, 200)[FREIGHT.broken].sum(0)) * norm.pdf(a, 0, 5) * norm.pdf(log_nu) * nu
    for name, values in {"Intercept": a, "nu_Intercept": log_nu}.items():
        mean = np.average(values, weights=weight)
        deviation = np.average((values - mean) ** 2, weights=weight) ** 0.5
        assert posterior.draws[name].mean() == pytest.approx(mean, abs=0.1 * deviation)
        assert posterior.draws[name].std() == pytest.approx(deviation, rel=0.1)
    assert posterior.diagnostics.ess_bulk.min() > 1000


@pytest.mark.slow
def test_constrained_priors_fixed_coefficients_weights_and_seeds():
    model = comjax.glm("y ~ x + group", simulated(), family="poisson", weights=np.arange(120) % 3)
    options = {"priors": {"x": dist.Uniform(0.5, 0.6)}, "fixed": {"group[T.c]": 0.1}, "chains": 2, "progress": False}
    posterior = model.sample(seed=1, **options)
    assert posterior.draws["x"].between(0.5, 0.6).all()
    assert (posterior.draws["group[T.c]"] == 0.1).all()
    assert posterior.draws.equals(model.sample(seed=1, **options).draws)
    assert not posterior.draws.equals(model.sample(seed=2, **options).draws)
    with compilations() as compiled:
        careful = model.sample(seed=1, warmup=730, target_accept=0.995, **options)
    assert not compiled
    steps = [float(x.to_arviz().sample_stats["n_steps"].mean()) for x in (posterior, careful)]
    assert steps[1] > 1.2 * steps[0]
    new = {"x": [0.0, None], "group": ["a", "b"]}
    loaded = pickle.loads(pickle.dumps(posterior))
    np.testing.assert_allclose(loaded.predict(new), [np.exp(posterior.draws["Intercept"]), np.full(2000, np.nan)])
    assert posterior.predict(new, "counts", seed=0).iloc[0].mean() == pytest.approx(
        posterior.predict(new).iloc[0].mean(), rel=0.05
    )
    exported = posterior.to_arviz()
    assert exported.log_likelihood["y"].shape == exported.posterior_predictive["y"].shape == (2, 1000, 120)
    with pytest.warns(comjax.SamplingWarning) as warned:
        model.sample(seed=1, draws=6, **options)
    assert any("effective sample size" in str(w.message) for w in warned)


@pytest.mark.slow
def test_names_that_libraries_use():
    data = simulated().rename(columns={"y": "rows", "x": "chain"}).assign(draw=np.linspace(0, 1, 120))
    model = comjax.glm("rows ~ chain + draw", data, family="poisson")
    posterior = model.sample(seed=0, chains=2, progress=False)
    np.testing.assert_allclose(posterior.to_arviz().posterior["chain_"].to_numpy().ravel(), posterior.draws["chain"])
    assert numpyro.infer.Predictive(model.numpyro_model(), num_samples=2)(jax.random.key(0))["rows"].shape == (2, 120)


def test_the_numpyro_model():
    model = comjax.glm("broken ~ transfers", FREIGHT, family="cmp_rate")
    values = {"Intercept": 4.0, "transfers": 0.5, "nu_Intercept": 0.5}
    priors = dict.fromkeys(values, dist.Normal(0.0, 3.0))
    want = cmp_log_mass(4 + 0.5 * FREIGHT.transfers.to_numpy(), np.exp(0.5))[FREIGHT.broken, np.arange(10)].sum()
    density = jax.jit(lambda values: log_density(model.numpyro_model(priors), (), {}, values)[0])(values)
    assert density == pytest.approx(want + norm.logpdf(list(values.values()), 0, 3).sum(), rel=1e-5)
    drawn = jax.eval_shape(
        lambda key: numpyro.infer.Predictive(model.numpyro_model(), num_samples=7)(key, observed=False),
        jax.random.key(0),
    )
    assert {name: x.shape for name, x in drawn.items()} == dict.fromkeys(values, (7,)) | {"broken": (7, 10)}
    with pytest.raises(ValueError, match="mean 'transfers'"):
        model.priors({"transfer": dist.Normal()})
    with pytest.raises(TypeError, match="numpyro distribution"):
        model.priors({"transfers": (0, 1)})


@pytest.mark.slow
def test_the_double_poisson_post():
    data = public_data("double_poisson_sample")
    fits = {
        family: comjax.glm("Y ~ X", data, family=family).sample(seed=0, chains=2, warmup=300, progress=False)
        for family in ("double_poisson", "poisson")
    }
    draws = fits["double_poisson"].draws
    np.testing.assert_allclose(
        [draws.Intercept.mean(), draws.X.mean(), np.exp(draws.phi_Intercept).mean()], [1.99, 0.29, 1.58], atol=0.012
    )
    comparison = az.compare({name: posterior.to_arviz() for name, posterior in fits.items()})
    assert comparison.index[0] == "double_poisson"
    assert abs(comparison.loc["poisson", "elpd_diff"]) == pytest.approx(25, abs=5)


@pytest.mark.slow
@pytest.mark.both_versions
def test_arviz_draws_a_predictive_check():
    matplotlib.use("Agg")
    exported = comjax.glm("broken ~ transfers", FREIGHT, family="poisson").sample(seed=0, progress=False).to_arviz()
    if az.__version__.startswith("0."):
        assert az.plot_ppc(exported, num_pp_samples=5).lines
    else:
        assert az.plot_ppc_rootogram(exported, backend="matplotlib").viz["figure"].item().axes


REAL = {
    "freight": ("broken ~ transfers", {}),
    "couple": ("UPB ~ EDUCATION + ANXIETY", {"zero_inflation": "~ EDUCATION + ANXIETY"}),
    "park_fish": ("count ~ 1", {}),
    "takeoverbids": (TAKEOVERS, {}),
}


@cases(
    name=list(REAL), family=["cmp_mean", "cmp_rate"], slow="freight-cmp_mean park_fish-cmp_rate takeoverbids-cmp_rate"
)
def test_real_data_sample_at_the_defaults(name, family):
    formula, options = REAL[name]
    posterior = comjax.glm(formula, public_data(name), family=family, **options).sample(seed=0, progress=False)
    assert posterior.diagnostics.r_hat.max() < 1.01
    assert posterior.divergences <= 0.005 * len(posterior.draws)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "fixed"),
    [
        ({"family": "cmp_mode", "hurdle": "~ x", "dispersion": "~ x"}, None),
        ({"family": "double_poisson", "truncated": True, "exposure": np.full(300, 2.0)}, None),
        ({"family": "cmp_mean"}, {"nu": 0}),
    ],
)
def test_the_posterior_is_near_the_maximum_likelihood_fit(options, fixed):
    data = simulated(300)
    model = comjax.glm("y ~ x", data.assign(y=data.y + options.get("truncated", 0)), **options)
    result, posterior = model.fit(fixed=fixed), model.sample(seed=0, fixed=fixed, progress=False)
    assert ((posterior.draws.mean() - result.params).abs() / result.bse).max() < 0.6


@pytest.mark.slow
@pytest.mark.both_versions
@pytest.mark.parametrize("x64", [True], indirect=True)  # as `sample` runs them
def test_the_chains_are_those_of_numpyros_own_warm_up_draw_for_draw(x64):
    scaled = comjax.glm("broken ~ transfers", FREIGHT, family="poisson")._scaled(None)
    structure, target = scaled.structure, make_target(scaled, make_priors(scaled, None))
    potential, key, depth = partial(chains.potential, structure, target), jax.random.key(3), 6
    at = ParamInfo(z := np.array([0.3, -0.8]), *jax.value_and_grad(potential)(z))
    first = chains._first_state(structure, depth, target, key, 0, at)

    def our_step(state, clock):
        return chains._advance(structure, depth, target, 0.9, state, clock[None])[0]

    def learned(state):
        return jax.tree.leaves(
            state._replace(
                i=None,
                rng_key=None,
                mean_accept_prob=None,
                adapt_state=state.adapt_state._replace(window_idx=None, rng_key=None),
            )
        )

    for warmup in 30, 220:
        kernel = NUTS(potential_fn=potential, step_size=0.5, target_accept_prob=0.9, max_tree_depth=depth)
        start = kernel.init(jax.random.fold_in(key, 0), warmup, init_params=at)
        before, after = jax.lax.scan(lambda x, _, k=kernel: (y := k.sample(x, (), {}), (x, y)), start, length=260)[1]
        # A rounding grows from draw to draw, so each of our steps starts from the state that numpyro had there.
        ours = jax.lax.map(lambda x: our_step(*x), (before, chains._clocks(warmup, 260)))
        assert (ours.rng_key == after.rng_key).all() and first.rng_key == start.rng_key
        for got, want in zip(learned(ours) + learned(first), learned(after) + learned(start), strict=True):
            np.testing.assert_allclose(got, want, rtol=1e-6, atol=1e-6)  # numpyro adapts its step in float32


@pytest.mark.parametrize("warmup", [0, 1, 19, 100, 150, 500, 1234])
def test_a_warm_up_of_any_length_adapts_in_numpyros_windows(warmup):
    def plan(length, steps, windows):
        """For each step: whether it adapts, learns the mass matrix, ends such a window, and ends the warm-up."""
        ends = np.array([end for _, end in build_adaptation_schedule(length)])
        learns = (steps < length) & (windows > 0) & (windows < len(ends) - 1)
        return steps < length, learns, learns & (steps == ends.take(windows, mode="clip")), steps == length - 1

    steps = np.arange(warmup + 20)
    windows = np.searchsorted([end for _, end in build_adaptation_schedule(warmup)], steps)
    found = plan(chains._COMPILED_WARMUP, *chains._clocks(warmup, len(steps)).T)
    np.testing.assert_array_equal(found, plan(warmup, steps, windows))
