"""Run numpyro's NUTS on a target. The data and the warm-up's settings are arguments, so a second run of the same shape
compiles nothing."""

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
from numpyro.infer.hmc_util import build_adaptation_schedule
from numpyro.infer.util import ParamInfo

from comjax.model.row_laws import generator
from comjax.model.structure import Structure
from comjax.progress import progress_bar
from comjax.regression.bayes.coordinates import Target, point_at, potential, stored_values

_STRETCH = 50  # iterations between updates of the progress bar
_START_SPREAD = 1.5  # in posterior standard deviations, so that R-hat compares dispersed chains
_COMPILED_WARMUP = 150  # iterations, which have one window of each kind


class Settings(NamedTuple):
    warmup: int
    target_accept: float
    max_tree_depth: int


def _clocks(warmup: int, length: int) -> np.ndarray:
    """For each iteration, the iteration and the window of the compiled warm-up that adapt as it should.

    numpyro builds its windows into the program. But what an iteration does depends only on whether its window learns
    the mass matrix, and on whether it is the last of that window or of the warm-up.
    """
    (_, _), (inside, at_end), (_, last) = build_adaptation_schedule(_COMPILED_WARMUP)
    clocks = np.where(np.arange(length)[:, None] < warmup, 0, [_COMPILED_WARMUP, 2])
    for start, end in build_adaptation_schedule(warmup)[1:-1]:
        clocks[start:end], clocks[end] = (inside, 1), (at_end, 1)
    clocks[max(warmup - 1, 0) : warmup] = last, 2
    return clocks


def _start(
    structure: Structure, depth: int, target: Target, target_accept: Any, key: Array, at: ParamInfo
) -> tuple[NUTS, Any]:
    energy = partial(potential, structure, target)
    kernel = NUTS(potential_fn=energy, step_size=0.5, target_accept_prob=target_accept, max_tree_depth=depth)
    return kernel, kernel.init(key, _COMPILED_WARMUP, init_params=at)


@partial(jax.jit, static_argnums=(0, 1))
def _first_state(structure: Structure, depth: int, target: Target, seed: Array, chain: int, at: ParamInfo) -> Any:
    state = _start(structure, depth, target, 0.5, jax.random.fold_in(seed, chain), at)[1]
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), jax.tree.map(jnp.asarray, state))


@partial(jax.jit, static_argnums=(0, 1))
def _advance(
    structure: Structure, depth: int, target: Target, target_accept: Array, state: Any, clocks: Array
) -> tuple[Any, dict[str, Array]]:
    at = ParamInfo(state.z, state.potential_energy, state.z_grad)
    kernel, _ = _start(structure, depth, target, target_accept, state.rng_key, at)

    def step(state: Any, clock: Array) -> tuple[Any, dict[str, Array]]:
        adapted = state.adapt_state._replace(window_idx=clock[1].astype(state.adapt_state.window_idx.dtype))
        state = kernel.sample(state._replace(i=clock[0].astype(state.i.dtype), adapt_state=adapted), (), {})
        statistics = {"diverging": state.diverging, "energy": state.energy, "n_steps": state.num_steps}
        return state, {
            "values": stored_values(structure, target, state.z),
            "acceptance_rate": state.accept_prob,
            **statistics,
        }

    return lax.scan(step, state, clocks)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_chains(
    structure: Structure, target: Target, settings: Settings, draws: int, chains: int, key: Array, progress: bool
) -> dict[str, np.ndarray]:
    """The drawn values and the sampler's statistics, with the axes chain and draw. Call it `in_float64`."""
    total, target, stop = settings.warmup + draws, jax.device_put(target), threading.Event()
    depth = settings.max_tree_depth
    aim = float(settings.target_accept)
    clocks = _clocks(settings.warmup, total + _STRETCH)
    random, floor = generator(key), point_at(structure, target, np.zeros(target.size)).value

    def first_state(chain: int) -> Any:
        z = random.normal(0, _START_SPREAD, target.size)
        # Draw in toward the mode if the start is far down a wall, or has no density at all.
        for _ in range(60):
            point = point_at(structure, target, z)
            if point.value < floor + 10 + 2 * z @ z:
                break
            z = z / 2
        return _first_state(structure, depth, target, key, chain, ParamInfo(point.x, point.value, point.gradient))

    states = [first_state(chain) for chain in range(chains)]
    advance = _advance.lower(structure, depth, target, aim, states[0], clocks[:_STRETCH]).compile()

    def run(state: Any) -> dict[str, np.ndarray]:
        parts = []
        with jax.enable_x64(True):  # the setting belongs to a thread
            for done in range(0, total, _STRETCH):
                if stop.is_set():
                    return {}
                state, part = advance(target, aim, state, clocks[done : done + _STRETCH])
                parts.append(jax.device_get(part))
                bar.update(min(_STRETCH, total - done))
        return {name: np.concatenate([part[name] for part in parts])[settings.warmup : total] for name in parts[0]}

    with (
        progress_bar("NUTS", total * chains, progress) as bar,
        ThreadPoolExecutor(min(chains, _cores())) as pool,
    ):
        try:
            results = list(pool.map(run, states))
        finally:
            stop.set()  # lets an interrupt end the other chains
    return {name: np.stack([result[name] for result in results]) for name in results[0]}
