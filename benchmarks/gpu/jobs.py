"""Whole jobs on simulated counts, on the default device and on the same machine's CPU.

They run in float32, JAX's default, but for `glm` and `sample`, which always use float64. Each job returns its estimate
of the counts' nu, which must be near the truth on every device.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array, lax
from numpyro.infer import NUTS, init_to_value

import comjax
from benchmarks.measure import Line

_NU, _BETA = 2.0, np.array([1.5, 0.3, -0.2])
_ITERATIONS, _DEPTH = 20, 3  # of NUTS, which makes up to 140 gradients a chain
_EPOCHS, _HIDDEN = 100, 32
Job = Callable[[], Any]


def _counts(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    """A design, and counts of this shape. Binomial counts with a chance of one half have a nu near 2."""
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(shape[-1]), rng.uniform(-1, 1, (shape[-1], 2))]
    trials = np.round(2 * (mean := np.exp(X @ _BETA))).astype(int)
    return X, rng.binomial(trials, mean / trials, shape)


def _model(X: Array, y: Array) -> None:
    beta, nu = numpyro.sample("beta", dist.Normal(0, 3).expand([3])), numpyro.sample("nu", dist.LogNormal(0, 1))
    numpyro.sample("y", comjax.COMPoissonMean(jnp.exp(jnp.dot(X, beta, precision="highest")), nu), obs=y)


def _compiled(function: Callable[..., Array], *arguments: Any) -> Job:
    return partial(jax.jit(function), *jax.device_put(arguments))


def _nuts(chains: int, rows: int) -> Job:
    """Short chains from near the mode, with a step that suits it, so that every device does about the same work."""

    def chain(key: Array, X: Array, y: Array) -> Array:
        start = init_to_value(values={"beta": _BETA, "nu": _NU})
        kernel = NUTS(_model, step_size=0.2 / rows**0.5, max_tree_depth=_DEPTH, init_strategy=start)
        state = kernel.init(key, 0, model_args=(X, y))
        return jnp.exp(lax.fori_loop(0, _ITERATIONS, lambda _, x: kernel.sample(x, (X, y), {}), state).z["nu"])

    keys = jax.random.split(jax.random.key(0), chains)
    return _compiled(jax.vmap(chain, (0, None, None)) if chains > 1 else chain, keys.squeeze(), *_counts(rows))


def _fits(count: int) -> Job:
    return _compiled(
        jax.vmap(lambda X, y: jnp.exp(comjax.regress(y, X).params["dispersion"]), (None, 0)), *_counts(count, 50)
    )


def _network(rows: int) -> Job:
    def law(weights: Any, X: Array) -> comjax.COMPoissonMean:
        return comjax.COMPoissonMean(*jnp.exp(jnp.tanh(X @ weights[0]) @ weights[1]).T)

    def train(weights: Any, X: Array, y: Array) -> Array:
        def step(_: Array, state: Any) -> Any:
            slopes = jax.grad(lambda x: -law(x, X).log_prob(y).mean())(state[0])
            updates, inner = adam.update(slopes, state[1])
            return optax.apply_updates(state[0], updates), inner

        return law(lax.fori_loop(0, _EPOCHS, step, (weights, adam.init(weights)))[0], X).nu

    adam, first = optax.adam(0.02), np.random.default_rng(0).normal(size=(3, _HIDDEN))
    return _compiled(train, (first, np.zeros((_HIDDEN, 2))), *_counts(rows))


def _glm(rows: int) -> Job:
    return lambda: np.exp(comjax.GLM(*_counts(rows)[::-1]).fit().params["nu_Intercept"])


def _sample(rows: int) -> Job:
    model = comjax.GLM(*_counts(rows)[::-1])
    return lambda: np.exp(model.sample(0, chains=1, warmup=150, draws=250, progress=False).draws["nu_Intercept"])


# Each has its size, and the size for a share of the run.
JOBS: dict[str, tuple[Callable[[int], Job], int, int]] = {
    f"NUTS, {_ITERATIONS} iterations on {{:,}} rows": (partial(_nuts, 1), 1_000_000, 0),
    f"NUTS, {_ITERATIONS} iterations of {{:,}} vectorised chains on 200 rows": (partial(_nuts, rows=200), 1000, 4),
    "{:,} fits of 50 rows under vmap": (_fits, 10_000, 0),
    f"A network with a nu for each row, {_EPOCHS} steps on {{:,}} rows": (_network, 100_000, 1000),
    "glm on {:,} rows": (_glm, 200, 200),
    "sample, one chain of 400 iterations on {:,} rows": (_sample, 200, 0),
}


def _run(make: Callable[[int], Job], size: int, device: Any) -> tuple[float, float, float]:
    """The seconds of a first call and of a second, and the median estimate of nu."""
    with jax.default_device(device):
        job, seconds = make(size), []
        for _ in range(2):
            start = time.perf_counter()
            nu = np.median(np.asarray(job()))
            seconds.append(time.perf_counter() - start)
    return *seconds, float(nu)


def jobs(is_share: bool) -> Iterator[Line]:
    devices = dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]])
    for name, (make, *sizes) in JOBS.items():
        if not (size := sizes[is_share]):
            continue
        found = {device: _run(make, size, device) for device in devices}
        for device, (first, repeated, nu) in found.items():
            note = f"first call {first:.2f} s; nu {nu:.2f}" + " MISSED" * (not abs(np.log(nu / _NU)) < 0.3)
            beside = () if device.platform == "cpu" else (repeated / found[jax.devices("cpu")[0]][1], "the CPU")
            yield Line(f"{name.format(size)}, on {device.device_kind}", f"{repeated:.3f} s", *beside, note=note)
