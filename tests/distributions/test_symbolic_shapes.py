"""Programs that are exported for any number of rows."""

import jax
import numpy as np
import pytest
from numpyro.distributions import kl_divergence

import comjax
from comjax.sums import cpu
from tests.distributions.cases import ALL, CASES, everything
from tests.marks import DISTINCT, cases

pytestmark = pytest.mark.unoptimised


def exported(function, **options):
    rows = jax.export.symbolic_shape("rows")
    return jax.export.export(jax.jit(function), **options)(*(jax.ShapeDtypeStruct(rows, x) for x in (float, int)))


def data(rows):
    rng = np.random.default_rng(rows)
    x = np.exp(rng.normal(1, 0.7, rows))
    return x, rng.poisson(x)


def assert_same(function, rows):
    got, expected = exported(function).call(*data(rows)), function(*data(rows))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12, strict=True), got, expected)


def test_one_law_at_any_number_of_counts():
    program = exported(lambda x, y: CASES["mean"].make(x[0]).expand(y.shape).log_prob(y))
    x, y = data(7)
    np.testing.assert_allclose(program.call(x, y), CASES["mean"].log_mass(x[0])[y], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [pytest.param(1, marks=pytest.mark.slow), cpu.SETTINGS.window_chunk + 1])
def test_a_law_for_each_row(rows):
    assert_same(lambda x, y: comjax.COMPoisson(x, 1.5).log_prob(y), rows)


@cases(case=ALL, slow=DISTINCT)
def test_every_method_lowers(case):
    def work(x, y):
        law, slopes = case.make(x), jax.grad(lambda x: case.make(x).log_prob(y).sum())(x)
        return *everything(law, y), law.sample(jax.random.key(0)), slopes

    program = exported(work, platforms=["cpu", "cuda"])
    assert {x.shape for x in program.out_avals} == {program.in_avals[0].shape}


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: jax.grad(lambda x, nu: comjax.COMPoissonMean(x, nu).log_prob(y).sum(), (0, 1))(x, 1.5),
        lambda x, y: jax.vmap(lambda phi: comjax.DoublePoisson(x, phi).log_prob(y))(np.array([0.5, 2.0])),
        lambda x, y: (comjax.COMPoissonMean(3.0, x).mean, comjax.COMPoissonMean(3.0, x).rate),
        lambda x, y: comjax.Truncated(comjax.COMPoisson(3.0, 0.7), low=y // 2, high=y + 3).log_prob(y),
        lambda x, y: CASES["hurdle_negative_binomial"].make(x).log_cdf(y),
        lambda x, y: CASES["hurdle"].make(x).sample(jax.random.key(0), (2,)),
        lambda x, y: kl_divergence(comjax.COMPoissonMean(x, 0.7), comjax.COMPoisson(2.0, 1.2)),
        lambda x, y: comjax.log_normalizer_bounds(np.log(2.0), x).lower,
        lambda x, y: comjax.fit(y).params,
    ],
    ids=["gradient", "chains", "shape", "limits", "tails", "draws", "divergence", "bounds", "fit"],
)
@pytest.mark.both_versions
def test_values_are_those_of_fixed_shapes(function):
    assert_same(function, 500)
