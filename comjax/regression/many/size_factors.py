"""How large each row's counts are as a whole, for tables in which most outcomes do not differ between the rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from comjax.checks import require, suggestion
from comjax.design.count_table import CountTable, read_counts
from comjax.notices import in_turn

_METHODS = ("auto", "ratios", "pooled")
_ENOUGH_OUTCOMES = 100  # with no zero, for a median that is good to a few percent
_POOLED_COUNT = 20  # expected in each pool of the smallest row, so that a pool is seldom 0 or far from its mean
_OUTLYING = 3.0  # standard deviations
_FEWEST_POOLS, _MOST_POOLS = 15, 500


def _of_outcomes(table: CountTable, summary: Any) -> np.ndarray:
    return np.concatenate([summary(table.take(chunk), axis=1) for chunk in table.chunks()])


def _by_ratios(table: CountTable, is_positive: np.ndarray) -> np.ndarray:
    if not is_positive.any():
        raise ValueError("Every outcome has a zero or a missing count, so there are no ratios. Use method='pooled'.")
    logs = np.log(table.take(np.flatnonzero(is_positive)))
    return np.exp(np.median(logs - logs.mean(1, keepdims=True), axis=0))


def _by_pools(table: CountTable, totals: np.ndarray) -> np.ndarray:
    """Outcomes of like size are added up, until a pool is large enough to be counted in every row."""
    if not (totals > 0).any():
        raise ValueError("Every outcome is all 0 or has a missing count, so the rows have no sizes to compare.")
    order = np.argsort(np.nan_to_num(totals), kind="stable")[np.sum(~(totals > 0)) :]
    sizes: Any = sum(table.take(chunk)[totals[chunk] > 0].sum(0) for chunk in table.chunks())
    require(sizes > 0, sizes, "The total count of a row", "be above 0 (counts must be rows by outcomes)", table.index)
    count = np.clip(sizes.min() / _POOLED_COUNT, _FEWEST_POOLS, _MOST_POOLS)
    middles = np.cumsum(totals[order]) - totals[order] / 2
    pool_of = np.unique(np.floor(count * middles / sizes.sum()), return_inverse=True)[1]
    members = sparse.csr_array((np.ones(len(order)), (pool_of, order)), (pool_of[-1] + 1, len(totals)))
    pools: Any = sum(members[:, chunk] @ np.nan_to_num(table.take(chunk)) for chunk in table.chunks())
    # A median of so few would be noisy. So it only says which pools stand out in a row, and the others are added up.
    gaps = np.abs(np.sqrt(pools) - np.sqrt(np.median(pools / (whole := pools.sum(1, keepdims=True)), axis=0) * whole))
    is_usual = gaps <= _OUTLYING * np.maximum(1.48 * np.median(gaps, axis=0), 0.5)  # a Poisson's root has an sd of 0.5
    factors = (pools * is_usual).sum(0) / (whole * is_usual).sum(0)
    # A row that is 0 in all those has only its total to go by.
    return np.where(factors > 0, factors, sizes / sizes.sum())


@in_turn()
def size_factors(counts: Any, *, method: str = "auto") -> pd.Series:
    """One factor for each row, such as a sample's depth of sequencing, to pass to `glm_many` as its `exposure`.

    A median is not moved by a few large outcomes that change, as a row's total would be.

    Args:
        counts: Rows by outcomes, as for `glm_many`.
        method: "ratios" is the median of the ratios of a row's counts to each outcome's geometric mean (Anders and
            Huber, 2010). It can use only the outcomes with no zero. "pooled" first adds up outcomes of like size, and
            so holds where every outcome has a zero. "auto" takes the first if at least 100 outcomes, or half of them,
            have no zero. Outcomes with a missing count are not used.

    Returns:
        A Series with the index of `counts`, whose geometric mean is 1.

    Examples:
        >>> import comjax
        >>> comjax.size_factors({"a": [10, 40], "b": [3, 12], "c": [50, 900]}).round(2).tolist()
        [0.5, 2.0]
    """
    if method not in _METHODS:
        raise ValueError(f"Unknown method {method!r}; choose from {list(_METHODS)}.{suggestion(method, _METHODS)}")
    table = read_counts(counts)
    is_positive = _of_outcomes(table, np.min) > 0
    if method == "ratios" or (method == "auto" and is_positive.sum() >= min(_ENOUGH_OUTCOMES, len(is_positive) / 2)):
        factors = _by_ratios(table, is_positive)
    else:
        factors = _by_pools(table, _of_outcomes(table, np.sum))
    return pd.Series(factors / np.exp(np.log(factors).mean()), table.index, name="size_factor")
