"""What the figures share."""

from typing import Any

from comjax.extras import import_extra

DATA, MODEL, GUIDE = "#8fb3d4", "#c0392b", "0.35"


def plain(value: Any) -> str:
    """A user's text, whose dollar signs matplotlib would take for mathematics."""
    return str(value).replace("$", r"\$")


def require_regression(result: Any) -> None:
    if not hasattr(result, "marginal_means"):
        raise TypeError(f"This figure needs a regression's results, from glm(...).fit(); got {type(result).__name__}.")


def labelled_axes(ax: Any, x: str, y: str, title: str) -> Any:
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plots").subplots(figsize=(5.5, 4), layout="constrained")[1]
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, parse_math=False)
    return ax


def legend(ax: Any, lines: list[Any]) -> None:
    """Of these lines. matplotlib would leave out a name that starts with an underscore, so the texts are set last."""
    for text, line in zip(ax.legend(lines, ["-"] * len(lines), frameon=False).get_texts(), lines, strict=True):
        text.set_text(line.get_label())
