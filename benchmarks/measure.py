"""Timing, and the rows of the table. Only ratios within one run mean anything."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

Work = tuple[Callable[..., Any], tuple[Any, ...]]


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    peak_bytes: int  # XLA's buffers: arguments, temporaries and results
    result: Any


class Line(NamedTuple):
    """One row. It meets its target if `ratio`, its time over the yardstick's, is at most `most`."""

    work: str
    time: str
    ratio: float | None = None
    yardstick: str = ""
    most: float | None = None
    note: str = ""

    @property
    def missed(self) -> bool:
        return "MISSED" in self.note or (
            self.most is not None and self.ratio is not None and bool(self.ratio > self.most)
        )


def time_in_turns(work: Mapping[str, Work], rounds: int = 9) -> dict[str, Timing]:
    """The best of `rounds` calls of each, taken in turns so that a noisy moment hits all alike."""
    ready, timings = {}, {}
    for name, (function, arguments) in work.items():
        arguments, start = jax.device_put(arguments), time.perf_counter()
        compiled = jax.jit(function).lower(*arguments).compile()
        memory = compiled.memory_analysis()
        peak = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
        ready[name], timings[name] = (compiled, arguments), Timing(np.inf, time.perf_counter() - start, peak, None)
    for _ in range(rounds):
        for name, (compiled, arguments) in ready.items():
            start = time.perf_counter()
            result = jax.block_until_ready(compiled(*arguments))
            seconds = min(timings[name].seconds, time.perf_counter() - start)
            timings[name] = timings[name]._replace(seconds=seconds, result=result)
    return timings


def numbers_from(*command: object) -> tuple[list[float], float]:
    """The numbers on the last line that a fresh process prints, and the seconds that it lived."""
    start = time.perf_counter()
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return [float(word) for word in done.stdout.splitlines()[-1].split()], time.perf_counter() - start


def _times(ratio: float | None) -> str:
    return "" if ratio is None else f"{ratio:.2f}" if ratio >= 0.2 else f"1/{1 / ratio:.0f}"


def report(lines: Iterable[Line]) -> None:
    """Print a Markdown table, and exit with 1 if a target was missed."""
    lines = list(lines)
    cells = [("Work", "Time", "Ratio", "To", "At most", "Notes")]
    cells += [
        (x.work, x.time, _times(x.ratio), x.yardstick, _times(x.most) + " MISSED" * x.missed, x.note) for x in lines
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, tuple("-" * width for width in widths))
    for row in cells:
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |")
    sys.exit(any(line.missed for line in lines))
