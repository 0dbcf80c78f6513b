"""An optional layer that makes the portable program faster on a CPU. It changes no result but by rounding.

It has other settings for the schedule, and the two tricks of `kernels.py`. `COMJAX_PORTABLE=1` in the environment
turns it off. So does any failure to lower it, with one warning.
"""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from comjax.arrays.dispatch import is_eager
from comjax.notices import warn_caller
from comjax.sums.cpu.kernels import product_on_one_thread
from comjax.sums.methods.stretched_trapezoid import SIZES
from comjax.sums.schedule.settings import Settings

# A chunk must be long enough to repay XLA's waking its threads, and short enough that its terms stay in the cache.
# The scratch buffer has room for the longest grid, and a larger one gets fresh pages on every call from Python.
SETTINGS = Settings(
    chunk=3072,
    window_chunk=2048,
    window_share=1 / 1024,
    sizes=SIZES,
    spared_share=1 / 512,
    least_share=1 / 16,
    shared_rows=384,
    multiply=product_on_one_thread,
)
_is_on = os.environ.get("COMJAX_PORTABLE", "0").strip().lower() in ("", "0", "false", "no")
_MOST_EAGER_ROWS = 1024


def settings_for(rows: int) -> Settings:
    """A call from Python costs about as much as the slowest sum of few rows, so they get what compiles soonest."""
    return replace(SETTINGS, has_trapezoids=False) if is_eager.get() and rows <= _MOST_EAGER_ROWS else SETTINGS


def tuned_or(portable: Callable[[], Any], tuned: Callable[[], Any]) -> Any:
    """The result of `tuned`, if the layer is on and works."""
    global _is_on
    if not _is_on:
        return portable()
    try:
        return tuned()
    except Exception as error:
        result, _is_on = portable(), False  # a fault that is not the layer's is raised here
        warn_caller(
            f"comjax's tuning for CPUs does not work with this JAX ({type(error).__name__}: {error}), so it runs its "
            "portable program, which gives the same numbers more slowly.",
            RuntimeWarning,
        )
        return result
