"""The program that a GPU or a TPU gets, run on the CPU: its work, its kernels and the trips of its loops.

An accelerator pays for each kernel that it starts, and usually waits for the host at each branch and at each trip of a
loop whose length depends on the data. So those are counted. The times are the CPU's, and say nothing else of a GPU.
"""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

from benchmarks.inner_loop import BY_MEAN, LAWS, POISSON, loop_of
from benchmarks.measure import Line, report, time_in_turns
from comjax.sums import cpu
from comjax.sums.request import UU, UV, Request, Rows, U, V, ordered
from comjax.sums.schedule.groups import evaluate
from comjax.sums.schedule.settings import PORTABLE
from comjax.sums.terms import CMP

_DATA = (5, 1.5), (200, 0.2), (5, 15), (1e6, 1e-5)  # the usual count and nu; no fixed nodes can take the last
_CONTROL = "while", "cond", "call", "tuple", "get-tuple-element"


def _operations(program: Callable[..., Any], *arguments: Any) -> Counter[str]:
    """How often one call runs a kernel, and each kind of control flow, by XLA's own trace."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(program(*arguments))
        planes = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb")))).planes
        names = [x.name for plane in planes for line in plane.lines for x in line.events if "hlo_op" in dict(x.stats)]
    return Counter(next((kind for kind in _CONTROL if name.startswith(kind)), "kernel") for name in names)


def _trip_counter() -> Callable[[np.ndarray, float], int]:
    """A function that gives the trips of all loops in the sums that a gradient needs."""
    trips, plain = [], lax.while_loop

    def counted(goes_on: Any, step: Any, state: Any) -> Any:
        return plain(goes_on, lambda x: (jax.debug.callback(lambda: trips.append(1)), step(x))[1], state)

    request = Request(CMP, ordered([U, V, UU, UV]), by_mean=True)
    program = jax.jit(lambda mean, nu: evaluate(request, Rows(mean, nu), PORTABLE))

    def count(mean: np.ndarray, nu: float) -> int:
        trips.clear()
        with mock.patch.object(lax, "while_loop", counted):
            jax.block_until_ready(program(mean, np.float64(nu)))
        jax.effects_barrier()
        return len(trips)

    return count


@mock.patch.object(cpu, "_is_on", False)
def _lines(rows: int) -> list[Line]:
    jax.clear_caches()
    steps, make = 100_000 // rows, LAWS[BY_MEAN][0]
    timings = time_in_turns({name: loop_of(LAWS[name][0], rows, steps) for name in (POISSON, BY_MEAN)})
    ratio, time = timings[BY_MEAN].seconds / timings[POISSON].seconds, timings[BY_MEAN].seconds / steps
    lines = [Line(f"Portable, {rows:,} rows: {BY_MEAN}", f"{time * 1e6:,.0f} us", ratio, POISSON, 100)]
    program, trips_at = jax.jit(loop_of(make, rows, 1)[0]), _trip_counter()
    for count, nu in _DATA:
        start, design, y = arguments = loop_of(make, rows, 1, np.log(count), np.log(nu))[1]
        jax.block_until_ready(program(start, design, y))
        found, trips = _operations(program, *arguments), trips_at(np.exp(design @ start[:5]), nu)
        note = f"{found['kernel']} kernels, {found['cond']} branches, {trips} loop trips"
        note += " MISSED" * (trips > 0 and (count, nu) != _DATA[-1])
        lines.append(Line(f"Portable, {rows:,} rows: counts near {count:g}, nu {nu:g}", "", note=note))
    jax.clear_caches()
    return lines


def portable() -> Iterator[Line]:
    for rows in 1000, 10_000:
        yield from _lines(rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    report(portable())
