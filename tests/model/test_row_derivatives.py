"""The rows' closed forms against JAX's derivatives of the distributions, and on both array libraries."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import comjax
from comjax.model.families.catalogue import FAMILIES
from comjax.model.row_derivatives import row_derivatives, row_means
from comjax.model.structure import Structure
from tests.marks import cases
from tests.support import simulated

pytestmark = pytest.mark.unoptimised
ZEROS = {"plain": (None, False), "truncated": (None, True), "hurdle": ("hurdle", False)}
ZEROS["inflated"] = ("zero_inflation", False)


def by_autodiff(structure, predictors, y):
    def log_prob(linear, constants, y):
        return structure.distribution([*linear, *constants]).log_prob(y)

    functions = log_prob, jax.grad(log_prob), jax.hessian(log_prob)
    linear, constants = jnp.stack(predictors[: len(structure.parts)]), predictors[len(structure.parts) :]
    return [jax.vmap(f, (1, 0, 0), -1)(linear, constants, y) for f in functions]


@cases(
    family=list(FAMILIES),
    zeros=list(ZEROS),
    quick="cmp_mean-inflated double_poisson-hurdle negative_binomial_1-plain",
    slow="cmp_rate-truncated cmp_mode-plain cmp_mean-hurdle double_poisson-inflated negative_binomial-hurdle "
    "negative_binomial-inflated poisson-plain beta_binomial-plain binomial-hurdle",
)
def test_derivatives(family, zeros):
    structure, rng = Structure(FAMILIES[family], *ZEROS[zeros]), np.random.default_rng(0)
    log_mean, log_shape = rng.uniform(-7, 8, (20, 32)), rng.uniform(-4, 4, (20, 32))
    location = log_mean * np.exp(log_shape * (family == "cmp_rate") * (log_mean > 0))
    counts = np.maximum(rng.poisson(np.exp(log_mean)) * (rng.random((20, 32)) > 0.2), structure.truncated) * 1.0
    trials = [counts + rng.integers(1, 40, counts.shape)] * structure.family.has_trials
    by_part = {"location": location, "dispersion": log_shape, "zero": rng.normal(0, 8, (20, 32))}
    if family == "cmp_mode":  # keeps the rate, mu^nu, from vanishing
        by_part["dispersion"] = np.where(log_mean < 0, np.minimum(log_shape, 0.5), log_shape)
    compiled = jax.jit(partial(by_autodiff, structure))
    for *predictors, y in zip(*(by_part[part] for part in structure.parts), *trials, counts, strict=True):
        with np.errstate(all="ignore"):
            got = row_derivatives(structure, predictors, y)
        for ours, theirs, tolerance in zip(got, compiled(predictors, y), (1e-12, 1e-10, 1e-8), strict=True):
            assert np.isfinite(ours).all()
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("zeros", ZEROS)
@pytest.mark.parametrize("family", FAMILIES)
def test_means_and_their_gradients(family, zeros):
    structure = Structure(FAMILIES[family], *ZEROS[zeros])
    linear = np.random.default_rng(0).uniform(-1, 1.2, (len(structure.parts), 20))
    trials = [np.arange(20.0) + structure.truncated] * structure.family.has_trials
    with np.errstate(all="ignore"):
        mean, gradient = row_means(structure, [*linear, *trials])

    def at(shift):
        return np.asarray(structure.distribution([*(linear + shift[:, None]), *trials]).mean)

    steps = 1e-6 * np.eye(len(linear))
    np.testing.assert_allclose(mean, at(0 * steps[0]), rtol=1e-12)
    np.testing.assert_allclose(gradient, [(at(h) - at(-h)) / 2e-6 for h in steps], rtol=1e-6, atol=1e-8)


@cases(family=list(FAMILIES), slow=" ".join(FAMILIES.keys() - {"cmp_binomial", "beta_binomial"}))
def test_both_solvers_give_one_fit(family):
    data = simulated()
    data = data.assign(y=data.y * (np.arange(120) % 4))
    trials = data.y.max() + 5 if FAMILIES[family].has_trials else None
    model = comjax.glm("y ~ x + group", data, family=family, hurdle="~ 1", trials=trials)
    plain, compiled = model.fit(), model.fit(mesh=Mesh(np.array(jax.devices()[:1]), ("rows",)))
    np.testing.assert_allclose([plain.params, plain.bse], [compiled.params, compiled.bse], rtol=1e-10)
    assert plain.llf == pytest.approx(compiled.llf, rel=1e-13)
