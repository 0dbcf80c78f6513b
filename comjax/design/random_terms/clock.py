"""Times as whole steps. A number counts as it is; a date counts in the greatest common step of the fitted series."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from comjax.estimation.counts import as_numbers, require, row_name

_DATES = ("date", "datetime", "datetime64")


def as_times(values: pd.Series, name: str, labels: pd.Index) -> pd.Series:
    """Whole numbers, dates, periods or durations. A factor gives its levels, or if it is ordered text its places."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories
        if levels.inferred_type == "string":
            numbers = pd.to_numeric(levels, errors="coerce")
            levels = numbers if numbers.notna().all() else pd.RangeIndex(len(levels)) if values.cat.ordered else levels
        values = pd.Series(levels.take(values.cat.codes))
    kind, values = pd.api.types.infer_dtype(values), values.reset_index(drop=True)
    if kind in _DATES:
        return pd.to_datetime(values)
    if values.dtype.kind == "m" or isinstance(values.dtype, pd.PeriodDtype):
        return values
    if kind == "string":
        raise TypeError(
            f"{name} must hold whole numbers or dates, but {row_name(0, labels)} is the text {values[0]!r}. Convert it "
            "with pd.to_datetime or pd.to_numeric, or make it an ordered pd.Categorical."
        )
    numbers = as_numbers(values, name, labels)
    require(
        (numbers == np.floor(numbers)) & (np.abs(numbers) < 2**53), numbers, name, "hold whole numbers or dates", labels
    )
    return pd.Series(numbers.astype(np.int64))


def _kind(times: pd.Series) -> str:
    return {"i": "whole numbers", "M": "dates", "m": "durations"}.get(times.dtype.kind, str(times.dtype))


def _neighbours(times: pd.Series, series: np.ndarray) -> tuple[Any, Any]:
    """Each time in a series that has a next one, and that next one."""
    table = pd.DataFrame({"series": series, "time": times}).drop_duplicates().sort_values(["series", "time"])
    places = np.flatnonzero(np.diff(table.series) == 0)
    return tuple(pd.Index(table.time.iloc[places + i]) for i in (0, 1))  # type: ignore[return-value]


class Clock(NamedTuple):
    """Dates tick `by_month` or by the microsecond, on the wall clock of `zone`, and `unit` ticks make a step."""

    kind: str
    unit: int = 1
    by_month: bool = False
    zone: Any = None

    @classmethod
    def of(cls, times: pd.Series, series: np.ndarray) -> "Clock":
        if times.dtype.kind == "i":
            return cls(_kind(times))
        clock, (first, second) = cls(_kind(times)), _neighbours(times, series)
        if times.dtype.kind == "M" and (first.time == second.time).all():  # whole days, across summer time too
            # The last day of a month stands for any later one that it lacks.
            is_monthly = (first.day == second.day) | (first.is_month_end & (first.day < second.day))
            is_monthly |= second.is_month_end & (second.day < first.day)
            is_monthly &= (first.month != second.month) | (first.year != second.year)
            clock = clock._replace(by_month=bool(is_monthly.all()), zone=first.tz)
        gaps = clock.ticks(pd.Series(second)) - clock.ticks(pd.Series(first))
        return clock._replace(unit=max(int(np.gcd.reduce(gaps)), 1))

    def check(self, times: pd.Series, name: str) -> None:
        if _kind(times) != self.kind:
            raise TypeError(f"{name} held {self.kind} in the fit, but now holds {_kind(times)}.")

    def ticks(self, times: pd.Series) -> np.ndarray:
        if times.dtype.kind == "M":
            times = times if times.dt.tz is None else times.dt.tz_convert(self.zone or "UTC").dt.tz_localize(None)
            return times.to_numpy().astype("M8[M]" if self.by_month else "M8[us]").astype(np.int64)
        if times.dtype.kind == "m":
            return times.to_numpy().astype("m8[us]").astype(np.int64)
        return times.astype("int64").to_numpy()
