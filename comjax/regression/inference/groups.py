"""The random terms by name: their standard deviations and correlations, and tables of their effects."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from comjax.design.blocks import RandomTerm


def sd_names(terms: list[RandomTerm], names: list[list[str]]) -> list[str]:
    return [f"{name} | {term.group}" for term, own in zip(terms, names, strict=True) for name in own]


def spread_names(terms: list[RandomTerm], names: list[list[str]]) -> list[str]:
    """The names of all the standard deviations, and then of the correlations."""
    pairs = [(term.group, *pair) for term, own in zip(terms, names, strict=True) for pair in combinations(own, 2)]
    return [f"sd({name})" for name in sd_names(terms, names)] + [f"corr({a}, {b} | {group})" for group, a, b in pairs]


def level_labels(levels: pd.Index) -> list[Any]:
    """Those of an interaction are joined by colons."""
    return [":".join(map(str, level)) for level in levels] if levels.nlevels > 1 else levels.tolist()


def correlation(factor: np.ndarray) -> np.ndarray:
    """That of F F'. An effect with no variance has none."""
    with np.errstate(invalid="ignore"):
        unit = factor / np.linalg.norm(factor, axis=-1, keepdims=True)
    return np.where(np.eye(factor.shape[-1], dtype=bool), 1.0, np.clip(unit @ unit.swapaxes(-1, -2), -1, 1))


def spreads(factors: list[np.ndarray]) -> np.ndarray:
    """The values for `spread_names`, on the last axis."""
    correlations = [correlation(factor)[..., *np.triu_indices(factor.shape[-1], 1)] for factor in factors]
    return np.concatenate([*(np.linalg.norm(factor, axis=-1) for factor in factors), *correlations], axis=-1)


def spread_table(factors: list[np.ndarray], roots: list[np.ndarray], quantile: float) -> np.ndarray:
    """For each of `spreads`, its value, its standard error and an interval that is symmetric in its log or its atanh.

    `roots` has, for each term, a root of the covariance of F, on the first axis.
    """
    moves, correlation_moves = [], []
    with np.errstate(all="ignore"):
        for factor, root in zip(factors, roots, strict=True):
            sd, change = np.linalg.norm(factor, axis=1), root @ factor.T + factor @ root.swapaxes(1, 2)
            moves.append(log_sd := np.diagonal(change, axis1=1, axis2=2) / (2 * sd**2))
            change = change / np.outer(sd, sd) - correlation(factor) * (log_sd[:, None] + log_sd[..., None])
            correlation_moves.append(change[:, *np.triu_indices(len(sd), 1)])
        values, count = spreads(factors), sum(map(len, factors))
        (sd, corr), errors = np.split(values, [count]), np.linalg.norm(np.hstack(moves + correlation_moves), axis=0)
        errors[count:][np.abs(corr) > 1 - 1e-12] = np.nan
        margins = quantile * np.array([[-1], [1]]) * errors
        ends = [sd * np.exp(margins[:, :count]), np.tanh(np.arctanh(corr) + margins[:, count:] / (1 - corr**2))]
    return np.column_stack([values, errors * np.r_[sd, np.ones(len(corr))], *np.hstack(ends)])


def by_group(terms: list[RandomTerm], names: list[list[str]], values: list[np.ndarray]) -> dict[str, pd.DataFrame]:
    """For each grouping factor a table of levels by columns, from each term's columns by levels."""
    tables: dict[str, list[pd.DataFrame]] = {}
    for term, own, table in zip(terms, names, values, strict=True):
        tables.setdefault(term.group, []).append(pd.DataFrame(table.T, term.levels, own, copy=True))
    return {group: pd.concat(pieces, axis=1) for group, pieces in tables.items()}


def correlations_by_group(terms: list[RandomTerm], names: list[list[str]], values: Any) -> dict[str, pd.DataFrame]:
    """Effects of different terms are independent."""
    found: dict[str, tuple[list[str], Any]] = {}
    for term, own, table in zip(terms, names, values, strict=True):
        labels, before = found.get(term.group, ([], np.zeros((0, 0))))
        found[term.group] = labels + own, scipy.linalg.block_diag(before, table)
    return {group: pd.DataFrame(table, labels, labels) for group, (labels, table) in found.items()}
