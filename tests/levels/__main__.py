"""python -m tests.levels [STUDY ...] prints the table of docs/accuracy.md, and exits with 1 if a level is not kept."""

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from tests.levels.counting import STUDIES, keeps_level, shares_missed

if __name__ == "__main__":
    names, failed = sys.argv[1:] or list(STUDIES), []
    counts = [STUDIES[name].whole for name in names]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name, count, shares in zip(names, counts, pool.map(shares_missed, names), strict=True):
            cells = "; ".join(f"{answer} {100 * share:.1f}" for answer, share in shares.items())
            print(f"| {name.replace('_', ' ').capitalize()} | {STUDIES[name].size} | {cells} |", flush=True)
            failed += [
                f"{name}: {answer}"
                for answer, share in shares.items()
                if not keeps_level(answer, share, count * STUDIES[name].answers_each)
            ]
    sys.exit(f"These do not keep their level: {failed}" if failed else 0)
