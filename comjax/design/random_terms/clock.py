"""The times of a series: what a column holds, how it ticks, and the step that its autocorrelation is for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from comjax.checks import as_numbers, require, row_name
from comjax.design.blocks import Pace
from comjax.design.levels import known_codes
from comjax.design.table import DATES

_NEGLIGIBLE = 1e-3  # of a long gap: two stamps this near are one visit, and say nothing of the series' pace
_FINEST = 1e5  # steps in a typical gap; a rho for a finer step would be 1 to five digits
_MOST_BEATS = 50  # in a typical gap; a finer common divisor is an accident of the stamps
_ON_THE_BEAT = 0.1
_NANOSECONDS = {"day": 86_400e9, "hour": 3600e9, "minute": 60e9, "second": 1e9, "millisecond": 1e6, "microsecond": 1e3}


def ordered_labels(values: pd.Series) -> list[str] | None:
    """The categories of an ordered factor of text, whose places are its times."""
    if not isinstance(values.dtype, pd.CategoricalDtype) or not values.cat.ordered:
        return None
    levels = values.cat.categories
    return (
        levels.tolist()
        if levels.inferred_type == "string" and pd.to_numeric(levels, errors="coerce").isna().any()
        else None
    )


def as_times(values: pd.Series, name: str, labels: pd.Index, order: list[str] | None) -> pd.Series:
    """Whole numbers, dates, periods or durations. A factor gives its levels, or their places in the fit's `order`.
    New data may carry that order on."""
    if order is not None:
        own = ordered_labels(values) or []
        complaint = "which the fit does not know. For a later time, list it after all of the fit's categories"
        return pd.Series(known_codes(values, own if own[: len(order)] == order else order, name, labels, complaint))
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories
        if levels.inferred_type == "string" and (numbers := pd.to_numeric(levels, errors="coerce")).notna().all():
            levels = numbers
        values = pd.Series(levels.take(values.cat.codes))
    kind, values = pd.api.types.infer_dtype(values), values.reset_index(drop=True)
    if kind in DATES:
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


def _is_monthly(first: pd.DatetimeIndex, second: pd.DatetimeIndex) -> bool:
    """The last day of a month stands for any later one that it lacks."""
    is_same_day = (first.day == second.day) | (first.is_month_end & (first.day < second.day))
    is_same_day |= second.is_month_end & (second.day < first.day)
    return bool((is_same_day & ((first.month != second.month) | (first.year != second.year))).all())


class Clock(NamedTuple):
    """Dates and durations tick in NumPy's `unit`, dates on the wall clock of `zone`. The others count as they are."""

    kind: str
    unit: str | None = None
    zone: Any = None

    @classmethod
    def of(cls, times: pd.Series, series: np.ndarray, is_stored: bool) -> "Clock":
        """A model that `is_stored` by format 3 knows no nanoseconds, and no months unless the hour is the same."""
        if times.dtype.kind not in "mM":
            return cls(_kind(times))
        is_fine = not is_stored and (times.dt.nanosecond if times.dtype.kind == "M" else times.dt.nanoseconds).any()
        if times.dtype.kind == "m":
            return cls(_kind(times), "ns" if is_fine else "us")
        first, second = _neighbours(times, series)
        is_daily = (first.time == second.time).all()  # whole days, across summer time too
        is_monthly = (is_daily or not is_stored) and _is_monthly(first, second)
        return cls(
            _kind(times), "M" if is_monthly else "ns" if is_fine else "us", first.tz if is_daily or is_monthly else None
        )

    def check(self, times: pd.Series, name: str) -> None:
        if _kind(times) != self.kind:
            raise TypeError(f"{name} held {self.kind} in the fit, but now holds {_kind(times)}.")

    def ticks(self, times: pd.Series) -> np.ndarray:
        if times.dtype.kind == "M" and times.dt.tz is not None:
            times = times.dt.tz_convert(self.zone or "UTC").dt.tz_localize(None)
        if self.unit is None:
            return times.astype("int64").to_numpy()
        return times.to_numpy().astype(f"{times.dtype.kind}8[{self.unit}]").astype(np.int64)

    def in_words(self, ticks: float) -> str:
        if self.unit is None:
            return f"{ticks:.15g}"
        sizes = {"year": 12.0, "month": 1.0} if self.unit == "M" else _NANOSECONDS | {"nanosecond": 1.0}
        ticks *= 1000 if self.unit == "us" else 1
        name = next((name for name, size in sizes.items() if ticks >= 0.9999 * size), list(sizes)[-1])
        return f"{ticks / sizes[name]:.4g} {name}".removesuffix("s") + "s" * (f"{ticks / sizes[name]:.4g}" != "1")


class Steps(NamedTuple):
    """The ticks in the `step` that rho is for, and in a `beat`, with each of which a negative rho changes its sign.
    Times that keep no beat have an infinite one."""

    step: float
    beat: float
    pace: Pace

    @classmethod
    def of(cls, clock: Clock, ticks: np.ndarray, series: np.ndarray, is_stored: bool) -> "Steps":
        """`ticks` count from the start of each series, and are in order.

        The step is 1 for numbers, and for dates the greatest that fits every gap. Only what is reported depends on it.
        """
        gaps = np.diff(ticks)[np.diff(series) == 0]
        common, material = int(np.gcd.reduce(gaps)), np.sort(gaps[gaps >= _NEGLIGIBLE * np.quantile(gaps, 0.9)])
        shortest, typical = float(material[0]), float(material[(len(material) - 1) // 2])
        step = beat = 1.0 if clock.kind == "whole numbers" else float(common)
        if not is_stored:
            step = step if typical <= _FINEST * step else typical
            beats = (gaps.sum() / np.round(gaps / x).sum() for x in (typical, shortest))
            kept = (x for x in beats if np.abs(ticks / x - np.round(ticks / x)).max() < _ON_THE_BEAT)
            beat = common if typical <= _MOST_BEATS * common else next(kept, np.inf)
        lengths = (float(x / step) for x in (shortest, typical, gaps.mean()))
        odd = (bool((np.round(x / beat) % 2).any()) for x in (gaps, np.array(shortest), np.array(typical)))
        return cls(step, beat, Pace(clock.in_words(step), clock.in_words(typical), *lengths, *odd))  # type: ignore[arg-type]

    def times(self, cells: np.ndarray) -> np.ndarray:
        """As `RandomTerm` has them, from each one's series and ticks."""
        return np.array([cells[0], cells[1] / self.step, np.round(cells[1] / self.beat) % 2])
