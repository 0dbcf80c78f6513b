"""Sandwich and clustered covariances."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from comjax.checks import row_name, suggestion
from comjax.design.blocks import Design, warn_of_formula
from comjax.design.levels import warn_of_lookalikes
from comjax.design.table import Table, as_series, common_index
from comjax.fitting.adjusted.clusters import ClusterFreedom, corrected_sandwich
from comjax.model.information import row_information
from comjax.model.row_derivatives import row_derivatives
from comjax.model.row_laws import in_float64
from comjax.model.scaling import part_slices, unscaled_data
from comjax.model.structure import Structure
from comjax.notices import in_turn
from comjax.random_effects.algebra.layout import add_up

_TYPES = {"nonrobust": "nonrobust", "sandwich": "HC0", "HC0": "HC0", "cluster": "cluster"}
NOT_INDEPENDENT = "no meaning for a mixed model, whose rows are not independent."
_WHOLE_LEVERAGE = 1 - 1e-9
_VANISHED = 1e-5  # a clustered error below this share of the ordinary one is the rounding of the maximum


class Sandwich(NamedTuple):
    """
    Attributes:
        root: One of the covariance. Its rows may go on with the effects of smooths.
        lacks_error: The coefficients to which the clusters give none.
        freedom: For the corrected sandwich of adjusted inference.
    """

    cov_type: str
    root: np.ndarray
    lacks_error: np.ndarray | None = None
    clusters: int | None = None
    freedom: ClusterFreedom | None = None


def check_inference(inference: str) -> None:
    if not isinstance(inference, str) or inference not in ("adjusted", "asymptotic"):
        raise ValueError(f"inference must be 'adjusted' or 'asymptotic'; got {inference!r}.")


def refuse_robust(cov_type: str, design: Design) -> None:
    """A smooth leaves the rows independent, and any other random term does not."""
    if cov_type != "nonrobust" and any(term.basis is None for term in design.random):
        raise ValueError(f"A sandwich of the rows' scores has {NOT_INDEPENDENT} Leave out cov_type and groups.")


def read_cov_type(cov_type: str | None, groups: Any) -> str:
    if cov_type is None:
        return "nonrobust" if groups is None else "cluster"
    if not isinstance(cov_type, str) or cov_type not in _TYPES:
        raise ValueError(f"Unknown cov_type {cov_type!r}; choose from {list(_TYPES)}.{suggestion(cov_type, _TYPES)}")
    if (cov_type == "cluster") != (groups is not None):
        raise ValueError("cov_type='cluster' and groups go together: give both, or neither.")
    return _TYPES[cov_type]


@in_turn()
def read_groups(groups: Any, design: Design, table: Table | None) -> np.ndarray:
    """A cluster number for each row that has weight."""
    name = f"groups {groups!r}" if isinstance(groups, str) else "groups"
    if isinstance(groups, str):
        if table is None:
            raise TypeError("A model from arrays has no columns to name; pass groups as an array.")
        column = table.column(groups)
    else:
        common_index({name: groups}, design.index)
        column = as_series(groups, name)
    codes, levels = pd.factorize(column[design.kept][design.weights > 0])
    if (codes < 0).any():
        raise ValueError(f"{name} is missing in {row_name(int(codes.argmin()), design.with_weight().labels)}.")
    warn_of_lookalikes(name, levels)
    if len(levels) < 2:
        raise ValueError(f"{name} has a single level, and a clustered covariance needs at least two.")
    return codes


def _usual_root(root: np.ndarray, scores: np.ndarray, weights: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """The root of bread @ meat @ bread, from the root of the bread and each row's score times that root."""
    if clusters is None:
        totals = scores * np.sqrt(weights)[:, None]
    else:
        # Weights that add up to less than the rows are shares, not frequencies, and their total counts nothing.
        groups, rows = clusters.max() + 1, max(weights.sum(), len(weights))
        totals = np.zeros((groups, root.shape[1]))
        np.add.at(totals, clusters, scores * weights[:, None])
        totals *= np.sqrt(groups / (groups - 1) * (rows - 1) / max(rows - root.shape[1], 1))  # as in statsmodels
    return root @ np.transpose(np.linalg.qr(totals, mode="r"))


def within_one_cluster(design: Design, estimated: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Which coefficients rest on a single cluster, as a cluster's own intercept does.

    If some combination of the columns is 0 outside one cluster, that cluster's scores add up to 0 along it at the
    maximum, so the sandwich sees none of its variance. Such a cluster has a leverage of 1.
    """
    found = np.zeros(len(estimated), bool)
    for part, place in part_slices(design).items():
        matrix = design.blocks[part].matrix[:, estimated[place]]
        if len(matrix) == 1 or not matrix.size:
            continue
        basis, triangle = np.linalg.qr(matrix / np.abs(matrix).max(0))
        columns = np.flatnonzero(estimated[place]) + place.start
        for cluster in np.flatnonzero(np.bincount(clusters, (basis**2).sum(1)) > _WHOLE_LEVERAGE):
            _, sizes, directions = np.linalg.svd(basis[clusters == cluster], full_matrices=False)
            for direction in directions[sizes**2 > _WHOLE_LEVERAGE]:
                shares = np.abs(np.linalg.solve(triangle, direction))
                found[columns[shares > 1e-6 * shares.max()]] = True
    return found


def _information_roots(structure: Structure, design: Design, linear: list[np.ndarray]) -> np.ndarray:
    """For each part, slopes in the predictors whose squares add up to about the row's information."""
    rows, count = row_information(structure, unscaled_data(design), linear), len(structure.parts)
    found = np.eye(count)[..., None] * np.full(len(design.y), 0.5**0.5)
    found[0, : len(rows.paces)] = np.sqrt(rows.of_mean) * rows.paces
    if structure.gate:
        found[-1, -1] = np.sqrt(rows.of_gate)
    return found


@in_float64()
def sandwich(
    structure: Structure,
    design: Design,
    linear: list[np.ndarray],
    bread: np.ndarray,
    gradients: Callable[[np.ndarray], np.ndarray],
    clusters: np.ndarray | None,
    names: list[str],
    is_corrected: bool,
) -> Sandwich:
    """`gradients` gives each row's in the parameters, from its slopes in the predictors. Any rows of the `bread` past
    the coefficients are for effects with a standard normal law."""
    scores = gradients(row_derivatives(structure, linear, design.y, design.upper).gradient) @ bread
    weights, prior, freedom = design.weights, bread[len(names) :], None
    if is_corrected:
        rows = np.stack([gradients(x) @ bread for x in _information_roots(structure, design, linear)], 1)
        if clusters is None:  # a row of weight w is w observations
            codes, copies = np.arange(len(weights)), np.maximum(weights, 1)
            totals, shares = scores * np.sqrt(weights / copies)[:, None], weights / copies
        else:
            codes, copies, shares = clusters, np.ones(clusters.max() + 1), weights
            totals = add_up(codes, scores.T * weights, len(copies)).T
        root, freedom = corrected_sandwich(bread, totals, rows * np.sqrt(shares)[:, None, None], codes, copies, prior)
    else:
        root = _usual_root(bread, scores, weights, clusters)
    if clusters is None:
        return Sandwich("HC0", np.hstack([root, bread @ prior.T]), freedom=freedom)
    root, lacking = _without_lacking(bread, root, design, clusters, names)
    return Sandwich("cluster", np.hstack([root, bread @ prior.T]), lacking, int(clusters.max()) + 1, freedom)


def _without_lacking(
    root: np.ndarray, clustered: np.ndarray, design: Design, clusters: np.ndarray, names: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The `clustered` root, and the coefficients to which these clusters give no error."""
    estimated = np.asarray(root.any(1))
    ordinary = np.linalg.norm(root, axis=1) * min(design.weights.mean(), 1) ** 0.5  # as if shares were rows
    vanishes = (np.linalg.norm(clustered, axis=1) < _VANISHED * ordinary) & (np.arange(len(root)) < len(names))
    if (lacking := (vanishes | within_one_cluster(design, estimated, clusters))[: len(names)]).any():
        shown = [repr(name) for name, lacks in zip(names, lacking, strict=True) if lacks]
        warn_of_formula(
            f"The clusters give no standard error for {', '.join(shown[:6])}{' and others' * (len(shown) > 6)}, "
            "which rest on single clusters, as the effects of the clustering factor do. Those errors are NaN, and "
            "the errors of means that depend on them are too small."
        )
    return np.where(vanishes[:, None], np.nan, clustered), lacking
