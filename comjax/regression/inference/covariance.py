"""Sandwich and clustered covariances."""

from typing import Any

import numpy as np
import pandas as pd

from comjax.design.blocks import Design
from comjax.design.levels import warn_of_lookalikes
from comjax.design.table import Table, as_series, common_index
from comjax.estimation.counts import row_name, suggestion

_TYPES = {"nonrobust": "nonrobust", "sandwich": "HC0", "HC0": "HC0", "cluster": "cluster"}


def read_cov_type(cov_type: str | None, groups: Any) -> str:
    if cov_type is None:
        return "nonrobust" if groups is None else "cluster"
    if cov_type not in _TYPES:
        raise ValueError(f"Unknown cov_type {cov_type!r}; choose from {list(_TYPES)}.{suggestion(cov_type, _TYPES)}")
    if (cov_type == "cluster") != (groups is not None):
        raise ValueError("cov_type='cluster' and groups go together: give both, or neither.")
    return _TYPES[cov_type]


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


def robust_root(root: np.ndarray, scores: np.ndarray, weights: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """The root of bread @ meat @ bread, from the root of the bread and each row's score."""
    scores = scores @ root
    if clusters is None:
        totals = scores * np.sqrt(weights)[:, None]
    else:
        # Weights that add up to less than the rows are shares, not frequencies, and their total counts nothing.
        groups, rows = clusters.max() + 1, max(weights.sum(), len(weights))
        totals = np.zeros((groups, root.shape[1]))
        np.add.at(totals, clusters, scores * weights[:, None])
        totals *= np.sqrt(groups / (groups - 1) * (rows - 1) / max(rows - root.shape[1], 1))  # as in statsmodels
    return root @ np.transpose(np.linalg.qr(totals, mode="r"))
