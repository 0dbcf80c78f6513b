"""A formula's term ar1(time | group): one effect for each time of each series."""

import numpy as np
import pandas as pd

from comjax.design.blocks import INTERCEPT, Grouping, RandomTerm
from comjax.design.formulas.sides import Autoregression
from comjax.design.formulas.terms import Predictor
from comjax.design.random_terms.clock import Clock, Steps, as_times, ordered_labels
from comjax.design.random_terms.groups import Groups, values_of
from comjax.design.table import Table


class Series:
    """The first table that `terms` is given fixes its series and its times, and its rows with weight fix their step.

    `reading` is the format whose rules that follows.
    """

    def __init__(self, term: Autoregression, reading: int) -> None:
        self._is_stored = reading < 4
        self._time, self._groups, self.predictors = term.time, Groups(term.factors), list[Predictor]()
        self.name = f"ar1({' | '.join(filter(None, [term.time.name, self._groups.name]))})"
        self.columns = [*term.time.columns, *self._groups.columns]
        self.factors = [term.time.columns, self._groups.columns]
        self._fitted: Table | None = None

    def _read(self, table: Table, kept: np.ndarray) -> pd.Series:
        return as_times(values_of(self._time, table, kept), f"The time of {self.name}", table.index[kept], self._order)

    def _learn(self, table: Table, kept: np.ndarray, has_weight: np.ndarray) -> np.ndarray:
        self._order = ordered_labels(values_of(self._time, table, kept))
        series, times, used = self._groups.learn(table, kept), self._read(table, kept), has_weight | self._is_stored
        self._clock = Clock.of(times[used], series[used], self._is_stored)
        ticks, self._origins = self._clock.ticks(times), np.zeros(series.max() + 1, np.int64)
        last_first = np.lexsort([-ticks, used])  # so that a series starts at its first time with weight
        self._origins[series[last_first]] = ticks[last_first]
        cells = np.array([series, ticks - self._origins[series]])
        self._cells, examples, codes = np.unique(cells, axis=1, return_index=True, return_inverse=True)
        if len((seen := self._cells[:, np.unique(codes.ravel()[used])])[0]) == len(np.unique(series[used])):
            raise ValueError(f"No series of {self.name} has two different times, so there is no autocorrelation.")
        self._steps = Steps.of(self._clock, seen[1], seen[0], self._is_stored)
        groups = self._groups.levels[series[examples]]
        levels = [groups.get_level_values(i) for i in range(groups.nlevels)] if self._groups.name else []
        time = pd.Index(times.iloc[examples], name=self._time.name)
        self._levels = pd.MultiIndex.from_arrays([*levels, time]) if levels else time
        return codes.ravel()

    def _ticks(self, series: np.ndarray, table: Table, kept: np.ndarray) -> np.ndarray:
        self._clock.check(times := self._read(table, kept), f"The time of {self.name}")
        ticks, origins = self._clock.ticks(times), np.zeros(max(series.max() + 1, len(self._origins)) + 1, np.int64)
        origins[series] = ticks
        origins[: len(self._origins)] = self._origins
        return ticks - origins[series]

    def _new_codes(self, table: Table, kept: np.ndarray, grouping: Grouping) -> tuple[np.ndarray, np.ndarray]:
        """The codes of new rows, and the cells of all codes. Rows that do not say their time are in a series each."""
        if grouping.seen or (grouping.new == "average" and table.has_complete(self.columns, kept)):
            series = self._groups.codes(table, kept, grouping)
            cells = np.array([series, self._ticks(series, table, kept)])
        else:
            series = (
                len(self._origins) + np.arange(kept.sum()) if grouping.new == "average" else np.full(kept.sum(), -1)
            )
            cells = np.array([series, 0 * series])
        codes = pd.MultiIndex.from_arrays(self._cells).get_indexer(pd.MultiIndex.from_arrays(cells))
        new, places = np.unique(cells[:, (is_new := (codes < 0) & (series >= 0))], axis=1, return_inverse=True)
        codes[is_new] = len(self._levels) + places.ravel()
        return codes, np.hstack([self._cells, new])

    def slopes(self, frame: pd.DataFrame, name: str, ends: tuple[float, float]) -> list[np.ndarray]:
        return [np.zeros((len(frame), 1))]

    def terms(
        self, frame: pd.DataFrame, table: Table, kept: np.ndarray, grouping: Grouping, weights: np.ndarray
    ) -> list[RandomTerm]:
        self._fitted = self._fitted or table
        if table is self._fitted:
            codes, cells = self._learn(table, kept, weights > 0), self._cells
        else:
            codes, cells = self._new_codes(table, kept, grouping)
        term = RandomTerm(self.name, self._levels, codes, (INTERCEPT,), np.ones((len(codes), 1)))
        return [
            term._replace(times=self._steps.times(cells), pace=self._steps.pace, averages_times=grouping.new != "zero")
        ]
