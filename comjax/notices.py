"""Warnings that point at the user's line, and the care that leaves the process's warning filters as they were."""

import inspect
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Decorators, transformations and numpyro's handlers put their frames between a user's call and ours.
_NOT_THE_CALLER = re.compile(r"(comjax|jax|numpyro|contextlib|functools|pickle|copy)(\.|$)")
_PANDAS = threading.RLock()
_IS_QUIET = ContextVar("comjax_is_quiet", default=False)


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into comjax."""
    if _IS_QUIET.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and _NOT_THE_CALLER.match(frame.f_globals.get("__name__", "")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Leave out comjax's own warnings, in this thread alone, for work that repeats what the user was warned of.

    `warnings.catch_warnings` cannot serve: it swaps the filters of the whole process, and two threads that overlap in
    it leave one's filters behind.
    """
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)


@contextmanager
def in_turn() -> Iterator[None]:
    """Let one thread at a time work on tables. pandas uses `warnings.catch_warnings` in everyday calls, such as
    `factorize`, and so has the same fault. The fits themselves use no pandas, and run side by side."""
    with _PANDAS:
        yield
