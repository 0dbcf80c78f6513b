"""A formula's term ar1(time | group): one effect for each time of each series."""

import numpy as np
import pandas as pd

from comjax.design.blocks import INTERCEPT, Grouping, RandomTerm
from comjax.design.formulas.sides import Autoregression
from comjax.design.formulas.terms import Predictor
from comjax.design.random_terms.clock import Clock, as_times
from comjax.design.random_terms.groups import Groups, values_of
from comjax.design.table import Table
from comjax.estimation.counts import row_name


class Series:
    """The first table that `terms` is given fixes its series, its times and their unit."""

    def __init__(self, term: Autoregression) -> None:
        self._time, self._groups, self.predictors = term.time, Groups(term.factors), list[Predictor]()
        self.name = f"ar1({' | '.join(filter(None, [term.time.name, self._groups.name]))})"
        self.columns = [*term.time.columns, *self._groups.columns]
        self.factors = [term.time.columns, self._groups.columns]
        self._fitted: Table | None = None

    def _read(self, table: Table, kept: np.ndarray) -> pd.Series:
        return as_times(values_of(self._time, table, kept), f"The time of {self.name}", table.index[kept])

    def _learn(self, table: Table, kept: np.ndarray) -> np.ndarray:
        series, times = self._groups.learn(table, kept), self._read(table, kept)
        self._clock, self._origins = Clock.of(times, series), np.zeros(series.max() + 1, np.int64)
        self._origins[series] = ticks = self._clock.ticks(times)
        steps = (ticks - self._origins[series]) // self._clock.unit
        self._times, examples, codes = np.unique([series, steps], axis=1, return_index=True, return_inverse=True)
        if len(examples) == len(self._origins):
            raise ValueError(f"No series of {self.name} has two different times, so there is no autocorrelation.")
        groups = self._groups.levels[series[examples]]
        levels = [groups.get_level_values(i) for i in range(groups.nlevels)] if self._groups.name else []
        time = pd.Index(times.iloc[examples], name=self._time.name)
        self._levels = pd.MultiIndex.from_arrays([*levels, time]) if levels else time
        return codes.ravel()

    def _steps(self, series: np.ndarray, table: Table, kept: np.ndarray) -> np.ndarray:
        self._clock.check(times := self._read(table, kept), f"The time of {self.name}")
        ticks, origins = self._clock.ticks(times), np.zeros(max(series.max() + 1, len(self._origins)) + 1, np.int64)
        origins[series] = ticks
        origins[: len(self._origins)] = self._origins
        steps, rest = np.divmod(ticks - origins[series], self._clock.unit)
        for row in np.flatnonzero((rest != 0) & (series >= 0))[:1]:
            raise ValueError(
                f"The time {times[row]} in {row_name(row, table.index[kept])} falls between two steps of {self.name}. "
                "For a finer unit, give the times as whole numbers."
            )
        return steps

    def _new_codes(self, table: Table, kept: np.ndarray, grouping: Grouping) -> tuple[np.ndarray, np.ndarray]:
        """The codes of new rows, and the times of all codes. Rows that do not say their time are in a series each."""
        if grouping.seen or (grouping.new == "average" and table.has_complete(self.columns, kept)):
            series = self._groups.codes(table, kept, grouping)
            cells = np.array([series, self._steps(series, table, kept)])
        else:
            series = (
                len(self._origins) + np.arange(kept.sum()) if grouping.new == "average" else np.full(kept.sum(), -1)
            )
            cells = np.array([series, 0 * series])
        codes = pd.MultiIndex.from_arrays(self._times).get_indexer(pd.MultiIndex.from_arrays(cells))
        new, places = np.unique(cells[:, (is_new := (codes < 0) & (series >= 0))], axis=1, return_inverse=True)
        codes[is_new] = len(self._levels) + places.ravel()
        return codes, np.hstack([self._times, new])

    def slopes(self, frame: pd.DataFrame, name: str, ends: tuple[float, float]) -> list[np.ndarray]:
        return [np.zeros((len(frame), 1))]

    def terms(self, frame: pd.DataFrame, table: Table, kept: np.ndarray, grouping: Grouping) -> list[RandomTerm]:
        self._fitted = self._fitted or table
        codes, times = (
            (self._learn(table, kept), self._times) if table is self._fitted else self._new_codes(table, kept, grouping)
        )
        term = RandomTerm(self.name, self._levels, codes, (INTERCEPT,), np.ones((len(codes), 1)), times=times)
        return [term._replace(averages_times=grouping.new == "average")]
