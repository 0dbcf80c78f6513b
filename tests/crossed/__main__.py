"""python -m tests.crossed [FIRST COUNT [SHARE]] checks so many seeds' models, and exits with 1 if any has a fault."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from tests.crossed.invariances import faults_of

if __name__ == "__main__":
    first, count, share = [*map(float, sys.argv[1:]), *[0, 500, 1][len(sys.argv) - 1 :]]
    seeds, checks, faults = range(int(first), int(first + count)), 0, 0
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for seed, found in zip(seeds, pool.map(partial(faults_of, share=share), seeds), strict=True):
            for name, fault in found.items():
                checks, faults = checks + 1, faults + bool(fault)
                if fault:
                    print(f"seed {seed}, {name}: {fault}", flush=True)
    print(f"{faults} faults in {checks} checks of {len(seeds)} models")
    sys.exit(bool(faults))
