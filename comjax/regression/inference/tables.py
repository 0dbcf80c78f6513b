"""Tables of numbers as text and as HTML. pandas' own writers cut long names, and set a global option while they run."""

from html import escape

import numpy as np
import pandas as pd


def _number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """The header and then each row, with its name first."""
    rows = zip(table.index, table.to_numpy(), strict=True)
    return [["", *map(str, table.columns)], *([str(name), *map(_number, row)] for name, row in rows)]


def as_text(table: pd.DataFrame) -> str:
    cells = _cells(table)
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in cells)


def as_html(table: pd.DataFrame) -> str:
    header, *rows = ([escape(cell) for cell in row] for row in _cells(table))
    head = "".join(f"<th>{cell}</th>" for cell in header)
    body = "".join(f"<tr><th>{name}</th>{''.join(f'<td>{x}</td>' for x in row)}</tr>" for name, *row in rows)
    return f'<table class="dataframe"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
