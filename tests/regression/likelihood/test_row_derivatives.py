"""The NumPy solver against the compiled one, whose derivatives come from automatic differentiation."""

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import comjax
from comjax.estimation.families import get_family
from comjax.regression.likelihood.row_derivatives import closed_form_derivatives
from comjax.regression.likelihood.structure import Structure, row_derivatives
from tests.support import simulated

FAMILIES = ["cmp_rate", "cmp_mode", "cmp_mean", "double_poisson", "poisson"]
ZEROS = {"plain": (None, False), "truncated": (None, True), "hurdle": ("hurdle", False)}
ZEROS["inflated"] = ("zero_inflation", False)
QUICK = [("cmp_mean", "inflated"), ("double_poisson", "hurdle")]


def compiled_programs(caplog, work):
    with jax.log_compiles():
        result = work()
    return result, [record for record in caplog.records if "Compiling" in record.message]


@pytest.mark.parametrize(
    ("family", "zeros"),
    [pytest.param(f, z, marks=[pytest.mark.slow] * ((f, z) not in QUICK)) for f in FAMILIES for z in ZEROS],
)
def test_derivatives(family, zeros):
    structure, rng = Structure(get_family(family), *ZEROS[zeros]), np.random.default_rng(0)
    log_mean, log_shape = rng.uniform(-7, 8, (20, 32)), rng.uniform(-4, 4, (20, 32))
    location = log_mean * np.exp(log_shape * (family == "cmp_rate") * (log_mean > 0))
    counts = np.maximum(rng.poisson(np.exp(log_mean)) * (rng.random((20, 32)) > 0.2), structure.truncated) * 1.0
    by_part = {"location": location, "dispersion": log_shape, "zero": rng.normal(0, 8, (20, 32))}
    if family == "cmp_mode":  # keeps the rate, mu^nu, from vanishing
        by_part["dispersion"] = np.where(log_mean < 0, np.minimum(log_shape, 0.5), log_shape)
    compiled = jax.jit(row_derivatives, static_argnums=0)
    for *predictors, y in zip(*(by_part[part] for part in structure.parts), counts, strict=True):
        with np.errstate(all="ignore"):
            got = closed_form_derivatives(structure, predictors, y)
        for ours, theirs, tolerance in zip(got, compiled(structure, predictors, y), (1e-12, 1e-10, 1e-8), strict=True):
            assert np.isfinite(ours).all()
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_small_fit_compiles_nothing(family, caplog):
    model = comjax.glm("y ~ x", simulated(rows=77), family=family, hurdle="~ 1")
    text, programs = compiled_programs(caplog, lambda: model.fit().summary().as_text())
    assert "converged" in text
    assert programs == []


@pytest.mark.parametrize("family", ["cmp_mean", pytest.param("double_poisson", marks=pytest.mark.slow)])
def test_both_solvers_give_one_fit(family):
    model = comjax.glm("y ~ x + group", simulated(), family=family)
    plain, compiled = model.fit(), model.fit(mesh=Mesh(np.array(jax.devices()[:1]), ("rows",)))
    np.testing.assert_allclose([plain.params, plain.bse], [compiled.params, compiled.bse], rtol=1e-10)
    assert plain.llf == pytest.approx(compiled.llf, rel=1e-13)


def test_long_sums_are_compiled_once(caplog):
    def fit(seed):
        data = simulated(rows=79, seed=seed)
        y = np.random.default_rng(seed).negative_binomial(5, 5 / (5 + 3e4 * np.exp(0.3 * data.x)))
        return comjax.glm("y ~ x", data.assign(y=y), family="cmp_rate").fit()

    first, programs = compiled_programs(caplog, lambda: fit(0))
    caplog.clear()
    second, again = compiled_programs(caplog, lambda: fit(1))
    assert (first.converged, second.converged, bool(programs), again) == (True, True, True, [])
