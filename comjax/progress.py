"""Progress bars, for work that may take long."""

import sys
from collections.abc import Collection, Iterator
from typing import TypeVar

from tqdm import tqdm

_Step = TypeVar("_Step")
_PATIENCE = 3.0  # seconds


def progress_bar(label: str, total: int | None, is_shown: bool | None = None, unit: str = " steps") -> tqdm:
    """With None it shows only once the work has taken some seconds, and is cleared at the end. A program with no
    console has no `sys.stderr`, and gets no bar."""
    waits = is_shown is None
    return tqdm(
        total=total,
        desc=label,
        unit=unit,
        disable=not (waits or is_shown) or sys.stderr is None,
        delay=_PATIENCE * waits,
        leave=not waits,
    )


def with_progress(label: str, steps: Collection[_Step], is_shown: bool | None = None) -> Iterator[_Step]:
    """The steps, by default with a bar once they have taken some seconds."""
    with progress_bar(label, len(steps), is_shown) as bar:
        for step in steps:
            yield step
            bar.update()
