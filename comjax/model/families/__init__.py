"""The families, one law a file. `family.py` says what each must give, and `catalogue.py` lists them."""

from typing import Any


def _by_name(name: str) -> Any:
    """A pickled family names this function, and so it stays here."""
    from comjax.model.families.catalogue import WITH_LIMITS

    return WITH_LIMITS[name]
