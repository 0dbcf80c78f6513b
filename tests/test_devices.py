"""Accelerators, by lowering for them; several devices and processes, for real on the CPU."""

import json
import re
import socket

import jax
import numpy as np
import pytest

import comjax
from tests.support import output_of, start_python


@pytest.mark.float32
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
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
