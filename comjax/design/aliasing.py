"""Columns that are combinations of the columns before them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg

from comjax.checks import row_name
from comjax.design.blocks import Block, warn_of_formula

_COLLINEAR = 1e-10  # the share of a column's length that the columns before it must leave unexplained


def triangular_factor(matrix: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The square R of the weighted columns over their sizes, and those sizes."""
    weighted = matrix if len(matrix) == 1 else matrix * np.sqrt(shares)[:, None]
    sizes = np.abs(weighted).max(0, initial=0)
    sizes[sizes == 0] = 1
    triangle = np.zeros((len(sizes), len(sizes)))
    triangle[: len(weighted)] = np.linalg.qr(weighted / sizes, mode="r")
    return triangle, sizes


def refuse_aliased(names: list[str], triangle: np.ndarray) -> None:
    lengths = np.linalg.norm(triangle, axis=0)
    for j in np.flatnonzero(np.abs(np.diag(triangle)) <= _COLLINEAR * lengths)[:1]:
        cause = "is 0 in every row, as for an empty cell of an interaction, and so collinear with the others"
        if lengths[j]:
            parts = np.abs(scipy.linalg.solve_triangular(triangle[:j, :j], triangle[:j, j])) * lengths[:j]
            cause = "is collinear with " + ", ".join(repr(names[i]) for i in np.flatnonzero(parts > 1e-6 * lengths[j]))
        raise ValueError(
            f"Column {names[j]!r} {cause}, so its coefficient is not identified. Remove it, or build the model with "
            "drop_aliased=True."
        )


class Aliases(NamedTuple):
    """In the rows of the fit, the columns that are not `kept` are those that are, times `multiples`."""

    kept: np.ndarray
    multiples: np.ndarray
    sizes: np.ndarray

    def drop(self, block: Block) -> Block:
        names, terms = (tuple(np.array(x, object)[self.kept]) if x else () for x in (block.names, block.terms))
        return block._replace(names=names, matrix=block.matrix[:, self.kept], terms=terms)

    def warn_of_new_rows(self, block: Block, labels: pd.Index) -> None:
        scaled = block.matrix / self.sizes
        gaps = np.abs(scaled[:, ~self.kept] - scaled[:, self.kept] @ self.multiples)
        if (odd := gaps > 1e-6 * np.abs(scaled).max(1, keepdims=True)).any():
            row, column = np.argwhere(odd)[0]
            warn_of_formula(
                f"The fit cannot tell the prediction for {row_name(row, labels)}, since it depends on the dropped "
                f"column {np.array(block.names, object)[~self.kept][column]!r}. That coefficient is taken as 0."
            )


def find_aliases(block: Block, weights: np.ndarray) -> Aliases:
    triangle, sizes = triangular_factor(block.matrix, weights / weights.sum())
    basis, kept = np.zeros_like(triangle), np.zeros(len(sizes), bool)
    for j, column in enumerate(triangle.T):
        rest = column
        for _ in range(2):  # Gram-Schmidt, repeated for the sake of rounding
            rest = rest - basis[:j].T @ (basis[:j] @ rest)
        kept[j] = np.linalg.norm(rest) > _COLLINEAR * np.linalg.norm(column)
        basis[j] = rest / np.linalg.norm(rest) if kept[j] else 0
    return Aliases(kept, np.linalg.lstsq(triangle[:, kept], triangle[:, ~kept], rcond=None)[0], sizes)


def constant_of(matrix: np.ndarray) -> np.ndarray:
    """The coefficients that make these columns 1 in every row, or zeros if none do."""
    sizes = np.maximum(np.abs(matrix).max(0), 1e-300)
    found = np.linalg.lstsq(matrix / sizes, np.ones(len(matrix)), rcond=None)[0]
    return np.where(np.abs(found) > 1e-8, found / sizes, 0.0) * np.allclose(matrix / sizes @ found, 1, 0, 1e-8)
