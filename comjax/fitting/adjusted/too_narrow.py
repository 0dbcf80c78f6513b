"""Errors for a fit on the widest law of its family, whose counts are wider still.

The model's own variance is then known to be wrong. The covariance is the larger, in each direction, of the sandwich and
of the model's times Pearson's estimate of the excess. The first allows for any variances, and the second is the
steadier with few rows.
"""

import numpy as np

from comjax.design.blocks import Design
from comjax.fitting.adjusted.freedom import Freedom
from comjax.model.row_laws import ask, expected_counts, linear_predictors, scores
from comjax.model.structure import Structure

_VANISHED = 1e-3  # a shape times the largest count


def is_too_narrow(structure: Structure, log_shape: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """In some row. `sizes` are the counts or their trials, and the rows are on the last axis of both."""
    can_be = structure.family.has_boundary and structure.family.boundary.sign < 0
    return can_be & (log_shape.min(-1) + np.log1p(np.nan_to_num(sizes).max(-1)) < np.log(_VANISHED))


def pearson_excess(structure: Structure, design: Design, coefficients: np.ndarray, used: float) -> tuple[float, float]:
    """The variance of the counts over the model's, if that is above 1, and its degrees of freedom after a fit that has
    `used` so many."""
    linear = linear_predictors(design, coefficients)
    counts = expected_counts(structure, linear, design)
    squares = (counts - ask(structure, "mean", linear)) ** 2 / np.maximum(ask(structure, "variance", linear), 1e-300)
    rows = max(design.weights.sum(), len(counts))
    df = max(rows - used, 1.0)
    return float(np.fmax(np.average(squares, weights=design.weights) * rows / df, 1.0)), df


def widened(
    structure: Structure, design: Design, coefficients: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, Freedom]:
    """For a model with no random terms."""
    least, df = pearson_excess(structure, design, coefficients, used := int(root.any(1).sum()))
    totals = np.nan_to_num(scores(structure, design, coefficients) @ root) * np.sqrt(design.weights)[:, None]
    values, vectors = np.linalg.eigh(totals.T @ totals * (df + used) / df)
    excess = np.maximum(values, least)
    return root @ vectors * np.sqrt(excess), Freedom.of_scale(df)._replace(excess=excess)
