"""Accelerators, by lowering for them; several devices and processes, for real on the CPU."""

import json
import re
import socket
from unittest import mock

import jax
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpyro import handlers
from numpyro.infer.util import log_density

import comjax
from tests.support import compilations, grouped, output_of, start_python


@pytest.mark.float32
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.both_versions
def test_export(platform):
    def everything(x, shape, y, key):
        def log_likelihood(x, shape):
            return (comjax.COMPoissonMean(x, shape[0]).log_prob(y) + comjax.DoublePoisson(x, shape).log_prob(y)).sum()

        laws = comjax.COMPoisson(x, shape), comjax.Hurdle(comjax.DoublePoisson(x, shape), gate=0.3)
        return (
            jax.value_and_grad(log_likelihood, (0, 1))(x, shape),
            [law.sample(key) for law in laws],
            comjax.fit(y).params,
        )

    rows = jax.ShapeDtypeStruct((300_000,), np.float32)
    exported = jax.export.export(jax.jit(everything), platforms=[platform])(rows, rows, rows, jax.random.key(0))
    assert not re.search("custom_call|callback", exported.mlir_module())
    # The control: a call that only a CPU has would have been refused.
    with pytest.raises((ValueError, NotImplementedError)):
        jax.export.export(jax.jit(lambda x: jax.pure_callback(np.exp, rows, x)), platforms=[platform])(rows)


def rough_products(function, *arguments):
    """Those that a GPU would take in TF32, with three digits."""
    lines = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [x for x in lines if "dot_general" in x]
    assert products
    return [x for x in products if "HIGHEST" not in x]


@pytest.mark.float32
@pytest.mark.both_versions
def test_the_products_of_a_numpyro_model_are_at_full_precision():
    formula = "y ~ s(x, k=5) + (1 + x | g) + ar1(h)"
    model = comjax.glm(formula, grouped(), dispersion="~ x", zero_inflation="~ x").numpyro_model()
    sites = jax.eval_shape(
        lambda: {
            name: site["value"]
            for name, site in handlers.trace(handlers.seed(model, 0)).get_trace().items()
            if site["type"] == "sample" and not site["is_observed"]
        }
    )
    assert rough_products(jax.grad(lambda x: log_density(model, (), {}, x)[0]), sites) == []
    assert rough_products(lambda x: x @ x, np.eye(3))  # the control


@pytest.mark.slow
@pytest.mark.float32
def test_the_products_of_fits_and_sums_are_at_full_precision():
    def everything(X, y):
        llf = comjax.regress(y, X, "cmp_rate", dispersion=X).llf + comjax.COMBinomial(9, 0.3, X[0, 0]).log_prob(y).sum()
        return llf + comjax.log_sum(lambda k, x: k * x - gammaln(k + 1), X).sum()

    assert rough_products(jax.grad(everything), np.ones((20, 2)), np.ones(20)) == []


def test_everyday_work_compiles_nothing_beside_a_gpu():
    data = grouped(120)
    with mock.patch.object(jax, "default_backend", lambda: "gpu"), compilations() as seen:
        result = comjax.glm("y ~ x", data, hurdle="~ 1", truncated=(None, 90)).fit()
        intervals = result.get_prediction(data[:7]).summary_frame(obs=True)
        law = comjax.fit(data.y).distribution
        tail = comjax.Truncated(law, low=1).sf(law.icdf(0.5))
    assert seen == []
    assert np.isfinite(intervals).all(axis=None)
    assert 0 < tail < 1


@pytest.mark.float32
@pytest.mark.gpu
def test_a_subnormal_location_is_zero_with_finite_slopes():
    def log_prob(log_mean):
        mean = jax.numpy.exp(log_mean)
        return comjax.COMPoissonMean(mean, 1.5).log_prob(0) + comjax.NegativeBinomial(mean, 2.0).log_prob(0)

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(log_prob))(-95.0), [0, 0], atol=1e-30)


def start_sharded(*arguments):
    return start_python("-m", "tests.sharded", *arguments, JAX_DISABLE_MOST_OPTIMIZATIONS="1")


@pytest.mark.slow
def test_rows_sharded_over_a_mesh():
    report = json.loads(output_of(start_sharded("mesh")))
    np.testing.assert_allclose(report.pop("others"), [0, 0, 0], atol=1e-7)
    assert set(report) == {"auto", "explicit", "shard_map", "regression"}
    for name, (error, collectives) in report.items():
        assert error < 1e-11, name
        assert collectives == ["all-reduce"], name


@pytest.mark.slow
def test_results_stay_on_the_device_of_their_inputs():
    assert json.loads(output_of(start_sharded("placed"))) == [[1]] * 4 + [[0]]


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start_sharded("process", str(rank), str(port)) for rank in range(2)]
    try:
        for process in processes:
            error, collectives, of_outcomes = json.loads(output_of(process).splitlines()[-1])
            assert error < 1e-11
            assert of_outcomes < 1e-7
            assert collectives == ["all-reduce"]
    finally:
        for process in processes:
            with process:  # closes its pipes
                process.kill()
