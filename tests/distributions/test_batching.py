"""However a distribution is batched, it gives what a Python loop gives, and keeps its attributes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions.batch_util import vmap_over

from comjax import COMPoisson, COMPoissonMean, DoublePoisson, Hurdle, NegativeBinomial, Truncated, ZeroInflated
from tests.distributions.cases import CASES, NESTED

pytestmark = [pytest.mark.unoptimised, pytest.mark.both_versions]
GATES, LOWS = np.array([0.1, 0.5, 0.8]), np.array([0, 1, 2])
MAKERS = {name: case.make for name, case in CASES.items()} | {
    "nested": NESTED.make,
    "vector gate": lambda x: ZeroInflated(COMPoissonMean(x, 2.0), gate=GATES),
    "vector logits": lambda x: Hurdle(dist.Poisson(x), gate_logits=GATES),
    "vector limits": lambda x: Truncated(Hurdle(COMPoissonMean(x, 2.0), gate=0.3), low=LOWS, high=LOWS + 7),
    "expanded base": lambda x: Hurdle(COMPoissonMean(x, 2.0).expand((3,)), gate=0.3),
    "positive": lambda x: Truncated(COMPoissonMean(x, 2.0), low=1),
}
every_class = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def counts(steps):
    return np.random.default_rng(0).integers(2, 7, (steps, 3))


@every_class
@pytest.mark.parametrize("steps", [3, 4])  # as long as the plate, where a mix-up of the axes raises nothing, and not
@pytest.mark.parametrize("in_plate", [True, False])
def test_scan(make, steps, in_plate):
    x, y = np.linspace(1.0, 6, steps), counts(steps)
    if not in_plate and make(1.0).batch_shape == ():
        y = y[:, 0]

    def step(carry, row):
        law = make(row[0])
        numpyro.sample("y", law.expand((3,)) if in_plate else law, obs=row[1])
        return carry, None

    trace = numpyro.handlers.trace(lambda: scan(step, 0.0, (x, y))).get_trace()["y"]
    want = [make(location).log_prob(row) for location, row in zip(x, y, strict=True)]
    assert trace["fn"].batch_shape == y.shape
    np.testing.assert_allclose(trace["fn"].log_prob(trace["value"]), want, rtol=1e-12)


@every_class
def test_vmap_returning_a_distribution(make):
    x, y = np.array([[1.0, 2, 3], [4, 5, 6]]), counts(3)[0]
    stacked = jax.jit(jax.vmap(jax.vmap(lambda x: make(x).expand((3,)))))(x)
    assert stacked.batch_shape == (2, 3, 3)
    for name in ("mean", "variance"):
        want = [[getattr(make(v).expand((3,)), name) for v in row] for row in x]
        np.testing.assert_allclose(getattr(stacked, name), want, rtol=1e-12)
    np.testing.assert_allclose(stacked.cdf(y), [[make(v).cdf(y) for v in row] for row in x], rtol=1e-12)
    assert jax.eval_shape(stacked.sample, jax.random.key(0)).shape == (2, 3, 3)
    for name in ("gate", "gate_logits", "low", "high", "nu", "phi", "theta"):
        if getattr(make(1.0), name, None) is not None:
            np.testing.assert_allclose(getattr(stacked, name) - getattr(make(1.0), name), 0, atol=1e-15)


@pytest.mark.parametrize(
    ("make", "name", "values"),
    [
        (lambda v: ZeroInflated(COMPoissonMean(GATES + 2, 2.0), gate=v), "gate", GATES[:2]),
        (lambda v: Hurdle(COMPoissonMean(2.0, 2.0), gate_logits=v), "gate_logits", GATES),
        (lambda v: Truncated(COMPoissonMean(2.0, 2.0), low=v, high=9), "low", LOWS),
        (lambda v: COMPoissonMean(2.0, v), "nu", GATES),
    ],
)
def test_vmap_over(make, name, values):
    axes = vmap_over(make(values[0]), **{name: 0})
    mapped = jax.vmap(make, out_axes=axes)(values)
    np.testing.assert_array_equal(getattr(mapped, name).ravel(), values)
    np.testing.assert_allclose(mapped.log_prob(3), [make(v).log_prob(3) for v in values], rtol=1e-12)
    np.testing.assert_array_equal(jax.vmap(lambda law: getattr(law, name), (axes,))(mapped).ravel(), values)


def test_a_wrapper_keeps_the_base_that_it_was_given():
    base = COMPoissonMean(2.0, 2.0)
    assert ZeroInflated(base, gate=GATES).base_dist is base


def test_a_known_upper_limit_can_be_enumerated():
    law = Truncated(COMPoissonMean(2.0, 1.5), low=1, high=4)
    assert law.enumerate_support().tolist() == [0, 1, 2, 3, 4]
    assert law.expand((2,)).enumerate_support().shape == (5, 2)
    assert Hurdle(law, gate=GATES).enumerate_support(expand=False).tolist() == [[0], [1], [2], [3], [4]]
    assert not Truncated(COMPoissonMean(2.0, 1.5), low=1).has_enumerate_support
    assert not jax.jit(lambda high: Truncated(law, high=high).has_enumerate_support)(3)


@pytest.mark.slow
def test_enumeration_inside_scan():
    funsor = pytest.importorskip("numpyro.contrib.funsor")
    x, y = np.linspace(1.0, 3, 4), np.array([2.0, 0.5, 3, 1])

    def step(carry, row):
        k = numpyro.sample("k", Truncated(COMPoissonMean(row[0], 1.5), high=4), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(k, 1.0), obs=row[1])
        return k, None

    model = funsor.enum(lambda: scan(step, 0, (x, y)), first_available_dim=-1)
    k = np.arange(5)[:, None]
    joint = Truncated(COMPoissonMean(x, 1.5), high=4).log_prob(k) + dist.Normal(k, 1.0).log_prob(y)
    assert funsor.log_density(model, (), {}, {})[0] == pytest.approx(float(jax.nn.logsumexp(joint, 0).sum()), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("law", [COMPoisson, DoublePoisson, pytest.param(NegativeBinomial, marks=pytest.mark.slow)])
def test_second_derivatives_on_the_carry_of_a_scan(law):
    """JAX can drop custom rules there."""

    def step(x, _):
        return x + 0.3 * jnp.sin(law(x, x / 2).log_prob(4)), None

    def second(function):
        return float(jax.jit(jax.grad(jax.grad(function)))(2.7))

    once = jax.jit(lambda x: step(x, None)[0])
    scanned = second(lambda x: jax.lax.scan(step, x, length=2)[0])
    assert scanned == pytest.approx(second(lambda x: once(once(x))), rel=1e-11)


def test_a_law_that_a_vmap_does_not_reach_is_summed_once():
    def scaled(factor, mean):
        return factor * COMPoissonMean(mean, 2.0).log_prob(3)

    program = jax.make_jaxpr(jax.vmap(scaled, (0, None)))(np.arange(7.0), 2.5)
    sums = [line for line in str(program).splitlines() if "comjax_sums" in line]
    assert sums
    assert not any("[7]" in line for line in sums)
    assert program.out_avals[0].shape == (7,)
