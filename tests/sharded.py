"""Run by test_devices.py in processes of their own, because the devices are fixed when JAX starts."""

import json
import re
import sys
from functools import partial

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import comjax
from comjax.fitting.slices import compiled_loss, spread_rows
from comjax.model.scaling import scale

rng = np.random.default_rng(0)
MEAN = np.exp(rng.normal(2, 1.5, 8000))
Y = rng.poisson(MEAN)
ROWS = PartitionSpec("data")


def log_likelihood(parameters, mean, y):
    return comjax.COMPoissonMean(mean * parameters[0], parameters[1]).log_prob(y).sum()


def collectives(compiled):
    return sorted(set(re.findall(r"all-reduce|all-gather|all-to-all|collective-permute", compiled.as_text())))


def compare(function, mesh):
    parameters, single = np.array([1.1, 1.3]), jax.jit(jax.value_and_grad(log_likelihood))
    rows = [jax.make_array_from_callback(x.shape, NamedSharding(mesh, ROWS), x.__getitem__) for x in (MEAN, Y)]
    compiled = jax.jit(jax.value_and_grad(function)).lower(parameters, *rows).compile()
    got, want = np.hstack(compiled(parameters, *rows)), np.hstack(single(parameters, MEAN, Y))
    return float(np.abs(got / want - 1).max()), collectives(compiled)


def regression(mesh):
    model = comjax.GLM(Y[1:], np.column_stack([np.ones(len(Y)), np.log(MEAN)])[1:], family="cmp_rate")
    spread, single = model.fit(mesh=mesh), model.fit()
    structure = model._specification.structure
    data = spread_rows(scale(structure, model._specification.design, np.full(3, np.nan)).data, mesh)
    assert len(data.y.sharding.device_set) == 4
    error = max((spread.params - single.params).abs().max(), (spread.bse - single.bse).abs().max())
    return error, collectives(compiled_loss.lower(structure, data, np.zeros(3)).compile())


def outcomes(mesh):
    counts, data = Y[:7980].reshape(60, 133), {"x": np.linspace(0, 1, 60)}
    model = comjax.glm_many("~ x", counts, data, family="negative_binomial")
    spread, single = (model.fit(shrink=False, mesh=x, progress=False) for x in (mesh, None))
    return float(
        max((spread.params - single.params).abs().max(axis=None), (spread.bse - single.bse).abs().max(axis=None))
    )


def pure(mesh):
    x = np.column_stack([np.ones(len(Y)), np.log(MEAN)])
    rows = jax.device_put((Y, x), NamedSharding(mesh, ROWS))
    spread = jax.jit(lambda y, x: comjax.regress(y, x, "poisson").params["location"])(*rows)
    return float(np.abs(np.asarray(spread) - np.asarray(comjax.regress(Y, x, "poisson").params["location"])).max())


def placed():
    """The devices of the results of small inputs. All but the last have one that was put on the second device."""
    y, X, key = Y[:9], np.log(MEAN[:9, None]), jax.random.key(0)
    there = partial(jax.device_put, device=jax.devices()[1])
    results = [comjax.NegativeBinomial(MEAN[:9], 2.0).log_prob(there(y)), comjax.COMPoisson(2.0, 1).sample(there(key))]
    results += [comjax.fit(there(y), "poisson"), comjax.regress(y, there(X), "poisson")]
    with jax.default_device(jax.devices()[1]):
        results += [comjax.NegativeBinomial(jax.device_put(MEAN[:9], jax.devices()[0]), 2.0).variance]
    return [sorted({device.id for x in jax.tree.leaves(own) for device in x.devices()}) for own in results]


def make_mesh(kind):
    return jax.make_mesh((jax.device_count(),), ("data",), axis_types=(kind,))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    if sys.argv[1] == "process":
        address = f"127.0.0.1:{sys.argv[3]}"
        jax.distributed.initialize(
            address, 2, int(sys.argv[2]), coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
        print(json.dumps([*compare(log_likelihood, mesh := make_mesh(AxisType.Auto)), outcomes(mesh)]))
    elif sys.argv[1] == "placed":
        jax.config.update("jax_num_cpu_devices", 2)
        print(json.dumps(placed()))
    else:
        jax.config.update("jax_num_cpu_devices", 4)
        mesh = make_mesh(AxisType.Auto)
        manual = jax.shard_map(
            lambda *a: jax.lax.psum(log_likelihood(*a), "data"),
            mesh=mesh,
            in_specs=(PartitionSpec(), ROWS, ROWS),
            out_specs=PartitionSpec(),
        )
        report = {
            "auto": compare(log_likelihood, mesh),
            "explicit": compare(log_likelihood, make_mesh(AxisType.Explicit)),
        }
        report["others"] = [outcomes(make_mesh(AxisType.Explicit)), pure(mesh), pure(make_mesh(AxisType.Explicit))]
        print(json.dumps(report | {"shard_map": compare(manual, mesh), "regression": regression(mesh)}))
