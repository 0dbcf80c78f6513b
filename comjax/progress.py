"""Progress bars, for work that may take long."""

from tqdm import tqdm

_PATIENCE = 3.0  # seconds


def progress_bar(label: str, total: int | None, is_shown: bool | None = None, unit: str = " steps") -> tqdm:
    """With None it shows only once the work has taken some seconds, and is cleared at the end."""
    waits = is_shown is None
    return tqdm(
        total=total, desc=label, unit=unit, disable=not (waits or is_shown), delay=_PATIENCE * waits, leave=not waits
    )
