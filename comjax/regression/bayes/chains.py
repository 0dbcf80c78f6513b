"""Run numpyro's NUTS on a target. The data are arguments, so a second run of the same shape compiles nothing."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS
from numpyro.infer.util import ParamInfo
from tqdm import tqdm

from comjax.estimation.likelihood.structure import Structure
from comjax.regression.bayes.coordinates import Target, point_at, potential, stored_values
from comjax.regression.likelihood.row_laws import generator

_STRETCH = 50  # iterations between updates of the progress bar
_START_SPREAD = 1.5  # in posterior standard deviations, so that R-hat compares dispersed chains


class Settings(NamedTuple):
    warmup: int
    target_accept: float
    max_tree_depth: int


def _start(structure: Structure, settings: Settings, target: Target, key: Array, at: ParamInfo) -> tuple[NUTS, Any]:
    kernel = NUTS(
        potential_fn=partial(potential, structure, target),
        step_size=0.5,
        target_accept_prob=settings.target_accept,
        max_tree_depth=settings.max_tree_depth,
    )
    return kernel, kernel.init(key, settings.warmup, init_params=at)


@partial(jax.jit, static_argnums=(0, 1))
def _first_state(
    structure: Structure, settings: Settings, target: Target, seed: Array, chain: int, at: ParamInfo
) -> Any:
    state = _start(structure, settings, target, jax.random.fold_in(seed, chain), at)[1]
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), jax.tree.map(jnp.asarray, state))


@partial(jax.jit, static_argnums=(0, 1))
def _advance(structure: Structure, settings: Settings, target: Target, state: Any) -> tuple[Any, dict[str, Array]]:
    kernel, _ = _start(
        structure, settings, target, state.rng_key, ParamInfo(state.z, state.potential_energy, state.z_grad)
    )

    def step(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        statistics = {"diverging": state.diverging, "energy": state.energy, "n_steps": state.num_steps}
        return state, {
            "values": stored_values(structure, target, state.z),
            "acceptance_rate": state.accept_prob,
            **statistics,
        }

    return lax.scan(step, state, length=_STRETCH)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_chains(
    structure: Structure, target: Target, settings: Settings, draws: int, chains: int, key: Array, progress: bool
) -> dict[str, np.ndarray]:
    """The drawn values and the sampler's statistics, with the axes chain and draw. Call it `in_float64`."""
    total, target, stop = settings.warmup + draws, jax.device_put(target), threading.Event()

    random, floor = generator(key), point_at(structure, target, np.zeros(target.size)).value

    def first_state(chain: int) -> Any:
        z = random.normal(0, _START_SPREAD, target.size)
        # Draw in toward the mode if the start is far down a wall, or has no density at all.
        for _ in range(60):
            point = point_at(structure, target, z)
            if point.value < floor + 10 + 2 * z @ z:
                break
            z = z / 2
        return _first_state(structure, settings, target, key, chain, ParamInfo(point.x, point.value, point.gradient))

    states = [first_state(chain) for chain in range(chains)]
    advance = _advance.lower(structure, settings, target, states[0]).compile()

    def run(state: Any) -> dict[str, np.ndarray]:
        parts = []
        with jax.enable_x64(True):  # the setting belongs to a thread
            for done in range(0, total, _STRETCH):
                if stop.is_set():
                    return {}
                state, part = advance(target, state)
                parts.append(jax.device_get(part))
                bar.update(min(_STRETCH, total - done))
        return {name: np.concatenate([part[name] for part in parts])[settings.warmup : total] for name in parts[0]}

    with (
        tqdm(total=total * chains, desc="NUTS", disable=not progress) as bar,
        ThreadPoolExecutor(min(chains, _cores())) as pool,
    ):
        try:
            results = list(pool.map(run, states))
        finally:
            stop.set()  # lets an interrupt end the other chains
    return {name: np.stack([result[name] for result in results]) for name in results[0]}
