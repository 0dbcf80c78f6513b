"""Print the card, run the tests that are marked `gpu`, and time gradients and whole jobs."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator

# The tests' workers share the card with this process, and JAX would take most of its memory for the first of them.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"

import jax

from benchmarks.gpu.gradients import gradients
from benchmarks.gpu.jobs import jobs
from benchmarks.measure import Line, report

_MOST_WORKERS = 8


def tests(is_share: bool) -> Iterator[Line]:
    """On a CPU too they go through the program that a GPU gets."""
    workers = ["-n", "auto", f"--maxprocesses={_MOST_WORKERS}", "--dist", "worksteal"]
    chosen = ["-m", "gpu and float32 and not slow", "tests/test_devices.py"] if is_share else ["-m", "gpu", *workers]
    environment = os.environ | {"COMJAX_PORTABLE": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-m", "pytest", "-q", *chosen], env=environment, check=False)
    yield Line("The tests, to the tolerances of a CPU", "", note="MISSED" if done.returncode else "passed")


PARTS = {"tests": tests, "gradients": gradients, "jobs": jobs}


def lines(parts: list[str], is_share: bool) -> Iterator[Line]:
    """Each is also printed as it comes, so that a run that is cut short still tells what it found."""
    for name in parts:
        start = time.perf_counter()
        for line in PARTS[name](is_share):
            print(f"{line.work}: {line.time} {line.note}", flush=True)
            yield line
        yield Line(f"All the {name}", f"{time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--share", action="store_true", help="run a little of each part, to see that it works")
    options, device = parser.parse_args(), jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.device_kind}, with {os.cpu_count()} processor cores.")
    if device.platform == "cpu":
        print("JAX sees no GPU. These times are the CPU's, and the targets for a GPU do not apply.")
    sys.stdout.flush()
    report(lines(options.parts, options.share))
