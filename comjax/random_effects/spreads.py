"""The random terms by name: their standard deviations and correlations, and tables of their effects."""

from collections.abc import Mapping
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from comjax.design.blocks import Predictors
from comjax.model.scaling import effect_names, sd_names
from comjax.model.structure import Structure
from comjax.notices import in_turn
from comjax.random_effects.algebra.layout import Layout


def level_labels(levels: pd.Index) -> list[Any]:
    """Those of an interaction are joined by colons. Any but numbers and plain dates become text, which a file can
    hold."""
    if levels.nlevels > 1:
        return [":".join(map(str, level)) for level in levels]
    labels = levels.tolist()
    kind = pd.Index(labels).dtype
    return labels if isinstance(kind, np.dtype) and kind.kind in "biufmM" else list(map(str, labels))


def correlation(factor: np.ndarray) -> np.ndarray:
    """That of F F'. An effect with no variance has none."""
    with np.errstate(invalid="ignore"):
        unit = factor / np.linalg.norm(factor, axis=-1, keepdims=True)
    return np.where(np.eye(factor.shape[-1], dtype=bool), 1.0, np.clip(unit @ unit.swapaxes(-1, -2), -1, 1))


class Spreads:
    """The standard deviations, then the correlations, then the autocorrelations.

    The standard deviation of a smooth only says how much it may bend. It is a parameter like the others, but the tables
    of groups leave it out.
    """

    def __init__(self, structure: Structure, design: Predictors) -> None:
        self.layout = Layout(design)
        self._columns = effect_names(structure, design)
        self.sds = sd_names(structure, design)
        terms = list(zip(self.layout.terms, self._columns, strict=True))
        pairs = [f"corr({a}, {b} | {term.group})" for term, own in terms for a, b in combinations(own, 2)]
        self.series = [self.sds[a] for a in self.layout.correlated]
        self.names = [f"sd({name})" for name in self.sds] + pairs + [f"rho({name})" for name in self.series]
        self.rhos = slice(len(self.names) - len(self.series), None)
        blocks = [
            *(x for span in self.layout.spans for x in combinations(span, 2)),
            *((a,) for a in self.layout.correlated),
        ]
        self._effects_of = dict(zip(self.names[len(self.sds) :], blocks, strict=True))
        self.is_shown = np.array([x.basis is None for x in self.layout.blocks] + [True] * len(pairs + self.series))
        self.shown_sds = [name for name, is_shown in zip(self.sds, self.is_shown, strict=False) if is_shown]

    def values(self, entries: np.ndarray) -> np.ndarray:
        """On the last axis. A series with no variance has no autocorrelation."""
        factors = self.layout.factors(entries)
        sds = np.concatenate([np.linalg.norm(factor, axis=-1) for factor in factors], axis=-1)
        correlations = [correlation(factor)[..., *np.triu_indices(factor.shape[-1], 1)] for factor in factors]
        rhos = np.where(sds[..., self.layout.correlated] > 0, entries[..., len(self.layout.entries) :], np.nan)
        return np.concatenate([sds, *correlations, rhos], axis=-1)

    def in_order(self, values: Mapping[str, float]) -> np.ndarray:
        """With NaN for those that are not given. A standard deviation goes by the name of its effect."""
        return np.array([values.get(name, np.nan) for name in self.sds + self.names[len(self.sds) :]])

    def to_start_from(self, entries: np.ndarray, with_rho: bool = False) -> dict[str, float]:
        """The standard deviations and the autocorrelations by name, but for those where a climb would stay."""
        values = self.values(entries)
        rhos = zip(self.names[self.rhos], values[self.rhos], self.layout.paces, strict=True)
        found = {name: rho for name, rho, pace in rhos if with_rho and 0.01 < abs(pace.at_typical(rho)) < 0.99}
        return found | {name: sd for name, sd in zip(self.sds, values, strict=False) if sd > 0}

    def random_sd(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values[self.is_shown][: len(self.shown_sds)], self.shown_sds)

    def autocorrelation(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values[self.rhos], self.series)

    def is_removed(self, name: str, held: Mapping[str, float]) -> bool:
        """An effect that is held at no variance has no correlations and no autocorrelation."""
        return any(held.get(self.sds[a]) == 0 for a in self._effects_of.get(name, ()))

    def free_count(self, held: Mapping[str, float]) -> int:
        return sum(not self.is_removed(name, held) for name in self.names) - len(held)

    def at_typical_gaps(self, rhos: np.ndarray) -> dict[str, np.ndarray]:
        """By name, the correlation over the typical gap of each series for which that is not one step."""
        return {
            f"rho({name}) at {pace.typical_gap}": pace.at_typical(rho if pace.typical_flips else np.abs(rho))
            for name, pace, rho in zip(self.series, self.layout.paces, np.moveaxis(rhos, -1, 0), strict=True)
            if pace.typical != 1
        }

    def table(self, entries: np.ndarray, root: np.ndarray, quantile: Any) -> np.ndarray:
        """Each one's value, its standard error and an interval that is symmetric in its log or its atanh. For rho that
        is the atanh of the correlation over the typical gap.

        `root` is that of the entries' covariance.
        """
        moves, correlation_moves = [], []
        with np.errstate(all="ignore"):
            for factor, own in zip(self.layout.factors(entries), self.layout.factors(root.T), strict=True):
                sd, change = np.linalg.norm(factor, axis=1), own @ factor.T + factor @ own.swapaxes(1, 2)
                moves.append(log_sd := np.diagonal(change, axis1=1, axis2=2) / (2 * sd**2))
                change = change / np.outer(sd, sd) - correlation(factor) * (log_sd[:, None] + log_sd[..., None])
                correlation_moves.append(change[:, *np.triu_indices(len(sd), 1)])
            values, count = self.values(entries), len(self.sds)
            errors = np.linalg.norm(np.hstack([*moves, *correlation_moves, root[len(self.layout.entries) :].T]), axis=0)
            sd, corr = np.split(values, [count])
            gaps, lowest = np.ones(len(corr)), np.full(len(corr), -1.0)
            for i, pace in enumerate(self.layout.paces, len(corr) - len(self.series)):
                gaps[i], lowest[i] = pace.typical, pace.lowest
            typical = np.sign(corr) * np.abs(corr) ** gaps
            errors[(errors == 0) | np.r_[errors[:count] < 1e-12, np.abs(typical) > 1 - 1e-12]] = (
                np.nan
            )  # held, or on a boundary
            margins = (
                quantile * np.array([[-1], [1]]) * errors * np.r_[np.ones(count), gaps * np.abs(corr) ** (gaps - 1)]
            )
            ends = np.tanh(np.arctanh(typical) + margins[:, count:] / (1 - typical**2))
            ends = np.hstack(
                [sd * np.exp(margins[:, :count]), np.maximum(np.sign(ends) * np.abs(ends) ** (1 / gaps), lowest)]
            )
        return np.column_stack([values, errors * np.r_[sd, np.ones(len(corr))], *ends])

    def df(self, table: np.ndarray) -> np.ndarray:
        """From a `table`, those of a chi-squared variance that is as well known as each standard deviation. A
        correlation has the fewest of its effects'."""
        with np.errstate(all="ignore"):
            own = (table[:, 0] / table[:, 1])[: len(self.sds)] ** 2 / 2
        return np.r_[own, [own[list(x)].min() for x in self._effects_of.values()]]

    def with_typical_gaps(self, table: pd.DataFrame) -> pd.DataFrame:
        """`table`, by name, and for each rho whose step is not the typical gap a row for that gap."""
        rows = dict(zip(table.index, table.to_numpy(), strict=True))
        for name, pace in (
            (f"rho({x})", y) for x, y in zip(self.series, self.layout.paces, strict=True) if y.typical != 1
        ):
            (rho, error, low, high, *others), own = rows[name], pace.at_typical(rows[name])
            rho = (others or [rho])[0]  # the error is that of any adjusted estimate
            own[1] = error * pace.typical * abs(rho) ** (pace.typical - 1)
            if not pace.typical_flips:
                own = np.abs(own)
                own[2:4] = own[2:4].min() * (low * high > 0), own[2:4].max()
            rows[f"{name} at {pace.typical_gap}"] = own
        return pd.DataFrame(np.array(list(rows.values())), list(rows), table.columns)

    def _of_groups(self, values: Any) -> list[tuple[Any, list[str], np.ndarray]]:
        return [x for x in zip(self.layout.terms, self._columns, values, strict=True) if x[0].basis is None]

    @in_turn()
    def by_group(self, values: list[np.ndarray]) -> dict[str, pd.DataFrame]:
        """For each grouping factor a table of levels by columns, from each term's columns by levels."""
        tables: dict[str, list[pd.DataFrame]] = {}
        for term, own, table in self._of_groups(values):
            tables.setdefault(term.group, []).append(pd.DataFrame(table.T, term.levels, own, copy=True))
        return {group: pd.concat(pieces, axis=1) for group, pieces in tables.items()}

    def correlations(self, values: Any) -> dict[str, pd.DataFrame]:
        """By grouping factor, from each term's. Effects of different terms are independent."""
        found: dict[str, tuple[list[str], Any]] = {}
        for term, own, table in self._of_groups(values):
            labels, before = found.get(term.group, ([], np.zeros((0, 0))))
            found[term.group] = labels + own, scipy.linalg.block_diag(before, table)
        return {group: pd.DataFrame(table, labels, labels) for group, (labels, table) in found.items()}


def split_off_sds(values: Any, sds: list[str], argument: str) -> tuple[Any, dict[str, float]]:
    """The values for the coefficients, and those for standard deviations, named as "x | g" or "sd(x | g)"."""
    if not hasattr(values, "items") or not sds:
        return values, {}
    spellings: Mapping[Any, str] = {key: name for name in sds for key in (name, f"sd({name})")}
    for key, value in values.items():
        if key in spellings and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise ValueError(f"{argument} gives {key!r} the value {value!r}, but a standard deviation is 0 or more.")
        if key not in spellings and str(key).startswith(("sd(", "corr(", "rho(")):
            raise ValueError(
                f"{argument} cannot take {key!r}. Of the random terms it takes the standard deviations {sds}."
            )
    others = {key: value for key, value in values.items() if key not in spellings}
    return others, {spellings[key]: float(value) for key, value in values.items() if key in spellings}
