"""Whichever method a row is sent to, it gets the answer of the general one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import comjax
from comjax.series.methods.interpolate import interpolate
from comjax.series.methods.schedule import evaluate
from comjax.series.methods.tuning import ACCELERATOR, CPU
from comjax.series.methods.walk import walk
from comjax.series.request import UU, UV, Request, Rows, U, V, ordered
from comjax.series.terms import CMP, DOUBLE_POISSON
from tests.support import both_precisions, cmp_log_mass

ROWS = CPU.shared_rows + 77


def likelihood(make):
    def rows(location, shape, y):
        value, pull = jax.vjp(lambda location: make(location, shape).log_prob(y), location)
        return value, pull(jnp.ones_like(value))[0]

    return jax.jit(rows)


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize("make", [comjax.COMPoissonMean, comjax.DoublePoisson])
def test_a_row_does_not_depend_on_its_neighbours(make, x64):
    rng, f = np.random.default_rng(0), likelihood(make)
    for shape, centre in [(1.5, 2), (0.02, 1), (7, 0), (0.4, -4), (2, 9), (300, 1)]:
        location = np.exp(rng.normal(centre, 0.7, ROWS))
        location[:4] = 1e-20, 3e6, np.nan, -1
        y = np.round(np.nan_to_num(np.abs(location)) + rng.integers(0, 2, ROWS))
        picked = np.r_[:4, rng.choice(ROWS, CPU.few_rows - 4)]
        for among, alone in zip(f(location, shape, y), f(location[picked], shape, y[picked]), strict=True):
            assert np.isnan(among[2])
            np.testing.assert_allclose(among[picked], alone, rtol=2e-11 if x64 else 1e-3, atol=1e-12 if x64 else 1e-4)


def test_hard_rows_among_easy_ones():
    rng = np.random.default_rng(1)
    nu = np.exp(rng.normal(0, 0.5, 3000))
    a = nu * rng.normal(2, 0.5, 3000)
    a[::7], a[3::50], nu[3::50], a[-1], nu[-1] = nu[::7] * 6, -0.05, 1e-5, 900.0, 400.0
    np.testing.assert_allclose(comjax.log_normalizer(a, nu), -cmp_log_mass(a, nu)[0], rtol=1e-13)


@pytest.mark.parametrize(("family", "by_mean"), [(CMP, True), (DOUBLE_POISSON, False)])
def test_interpolation_takes_ordinary_rows_and_leaves_an_outlier(family, by_mean):
    request, location = Request(family, ordered([U, V, UU, UV]), by_mean), np.r_[1e9, np.linspace(2, 5, ROWS)]
    holds = jax.jit(lambda x: interpolate(request, Rows(x, jnp.array(1.5)), lambda *a: walk(family, *a, CPU))[1])(
        location
    )
    assert not holds[0]
    assert holds[1:].all()


def test_the_accelerator_tuning_gives_the_same_sums():
    a, nu = np.linspace(-2, 6, ACCELERATOR.few_rows + 1), np.linspace(0.5, 1, ACCELERATOR.few_rows + 1)
    sums = jax.jit(lambda a, nu: evaluate(Request(CMP, (U,), False), Rows(a, nu), ACCELERATOR))(a, nu)
    want = np.arange(2000) @ np.exp(cmp_log_mass(a[::500], nu[::500]))
    np.testing.assert_allclose((sums.anchor + sums.moments[U])[::500], want, rtol=1e-12)


def test_memory_is_linear_in_the_rows():
    rows = jax.ShapeDtypeStruct((10**6,), np.float64)
    gradient = jax.jit(jax.grad(lambda a, nu: comjax.log_normalizer(a, nu).sum(), (0, 1)))
    assert gradient.lower(rows, rows).compile().memory_analysis().temp_size_in_bytes < 12 * 8 * 10**6
