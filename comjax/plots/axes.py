"""What the figures share."""

from typing import Any

from comjax.extras import import_extra

DATA, MODEL, GUIDE = "#8fb3d4", "#c0392b", "0.35"


def labelled_axes(ax: Any, x: str, y: str, title: str) -> Any:
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plots").subplots(figsize=(5.5, 4), layout="constrained")[1]
    ax.set_xlabel(x, parse_math=False)  # a column's name may hold dollar signs
    ax.set(ylabel=y, title=title)
    return ax
