"""The numbers that a model is fitted to, and the limits and checks on them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from comjax.checks import check_counts, check_weights, require
from comjax.notices import warn_caller

INTERCEPT = "Intercept"
MOST_COLUMNS, MOST_CELLS = 2000, 250_000_000  # of one design matrix; the second is 2 GB
_IMPLAUSIBLE_SPAN = 10.0  # in the log of the mean: a factor of 22,000


class MissingDataWarning(UserWarning):
    """Rows with missing values were left out.

    Examples:
        >>> import warnings, comjax
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = comjax.glm("y ~ 1", {"y": [3, None, 5, 9]})
        >>> caught[0].category.__name__
        'MissingDataWarning'
    """


class FormulaWarning(UserWarning):
    """The formula or the data were read in a way that their writer may not have meant.

    Examples:
        >>> import warnings, comjax
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = comjax.glm("y ~ x**2", {"y": [3, 4, 5, 9], "x": [0, 1, 2, 3]})
        >>> caught[0].category.__name__
        'FormulaWarning'
    """


def warn_of_formula(message: str) -> None:
    warn_caller(message, FormulaWarning)


class Pace(NamedTuple):
    """How the times of a series are spaced, among the rows with weight.

    Attributes:
        step, typical_gap: In words, the distance that rho is for and the median gap.
        shortest, typical, mean: The gaps, in steps. The first two leave out stamps that all but coincide.
        has_sign: Whether the data can tell rho from -rho.
        shortest_flips, typical_flips: Whether a negative rho gives a negative correlation over that gap.
    """

    step: str
    typical_gap: str
    shortest: float
    typical: float
    mean: float
    has_sign: bool
    shortest_flips: bool
    typical_flips: bool

    @property
    def lowest(self) -> float:
        """The least that rho may be."""
        return -1.0 if self.has_sign else 0.0

    def at_typical(self, rho: Any) -> Any:
        """The size of the correlation over the typical gap, with the sign of rho. No unit of time changes that."""
        return np.sign(rho) * np.abs(rho) ** self.typical

    def from_typical(self, value: Any) -> Any:
        return np.sign(value) * np.abs(value) ** (1 / self.typical)


class RandomTerm(NamedTuple):
    """Normal effects of the columns of `matrix`, one set for each of the `levels`, and correlated within a set.

    Attributes:
        codes: Each row's place in `levels`. In new data, -1 is a row without the effect, and codes past the last level
            are for what the fit has not seen.
        label: Terms with one label and one group are correlated, across the formulas.
        times: For an autoregressive term, each code's series, its time in steps, and 0 or 1 for the sign that a
            negative rho gives it. They are in order among the levels and among the others. Without them the levels
            are independent.
        basis: For a smooth, each row's weight of each level, in place of a code.
        averages_times: Whether a mean at a time that the fit has not seen is the average over its effect, and not the
            mean at the effect's typical value.
        parts: In `Predictors.joined`, the place of each column's predictor.
    """

    group: str
    levels: pd.Index
    codes: np.ndarray
    names: tuple[str, ...]
    matrix: np.ndarray
    label: str | None = None
    times: np.ndarray | None = None
    basis: np.ndarray | None = None
    pace: Pace | None = None
    averages_times: bool = False
    parts: tuple[int, ...] = ()

    @property
    def is_grouping(self) -> bool:
        return self.times is None and self.basis is None

    @property
    def is_new_group(self) -> np.ndarray:
        """For each code past the last level, whether it is a new group's and not a new time in a fitted series."""
        if self.times is None:
            return np.ones(max(self.codes.max(initial=0) + 1 - len(self.levels), 0), bool)
        return self.times[0, len(self.levels) :] > self.times[0, len(self.levels) - 1]

    @property
    def array(self) -> np.ndarray:
        """What depends on the covariates."""
        return self.matrix if self.basis is None else self.basis

    def with_array(self, array: np.ndarray) -> "RandomTerm":
        return self._replace(matrix=array) if self.basis is None else self._replace(basis=array)

    def take(self, rows: np.ndarray) -> "RandomTerm":
        return self._replace(codes=self.codes[rows], matrix=self.matrix[rows]).with_array(self.array[rows])

    def as_new(self, has_effects: bool) -> "RandomTerm":
        """The fit's rows in groups that are like the fit's but new, or in none. A smooth stays as it is."""
        if self.basis is not None:
            return self
        if not has_effects:
            return self._replace(codes=np.full(len(self.codes), -1))
        times = (
            None
            if self.times is None
            else np.hstack([self.times, self.times + np.array([[self.times[0, -1] + 1], [0], [0]])])
        )
        return self._replace(codes=self.codes + len(self.levels), times=times)


class Grouping(NamedTuple):
    """Whether rows keep the effects of the groups that the fit has `seen`, and what the others get: an "error", the
    effect "zero", or that of a new group, to "average" over."""

    seen: bool = True
    new: str = "error"

    @property
    def has_no_effects(self) -> bool:
        return not self.seen and self.new == "zero"


class Block(NamedTuple):
    """One linear predictor, matrix @ coefficients + offset, and its random terms. A single row stands for all rows.

    `terms` gives the formula's term for each column; from arrays there are none.
    """

    names: tuple[str, ...]
    matrix: np.ndarray
    offset: np.ndarray
    terms: tuple[str, ...] = ()
    random: tuple[RandomTerm, ...] = ()

    def take(self, rows: np.ndarray) -> "Block":
        matrix, offset = (x if len(x) == 1 else x[rows] for x in (self.matrix, self.offset))
        return self._replace(matrix=matrix, offset=offset, random=tuple(term.take(rows) for term in self.random))

    def is_constant(self) -> bool:
        return len(self.matrix) == len(self.offset) == 1 and not self.random


def unused_name(name: str, taken: Collection[str]) -> str:
    """`name`, with as many underscores after it as it takes to differ from all of `taken`."""
    while name in taken:
        name += "_"
    return name


def check_size(rows: int, columns: int, cause: str) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise ValueError(
            f"The design is too large: {rows:,} rows by about {columns:,} columns, "
            f"where the limit is {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells. {cause}"
        )


def make_block(
    names: list[str], matrix: np.ndarray, offsets: Mapping[str, np.ndarray], labels: pd.Index, compact: bool
) -> Block:
    """Check that all is finite. With `compact`, what is the same in every row is kept once."""
    finite = np.isfinite(matrix)
    for j in np.flatnonzero(~finite.all(0)):
        require(finite[:, j], matrix[:, j], f"Column {names[j]!r}", "be finite", labels)
    for name, values in offsets.items():
        require(np.isfinite(values), values, name, "be finite", labels)
    offset = sum(offsets.values(), np.zeros(1))
    return Block(tuple(names), matrix[:1] if compact and (matrix == matrix[:1]).all() else matrix, offset)


def log_exposure(exposure: np.ndarray, name: str, labels: pd.Index) -> np.ndarray:
    require(np.isfinite(exposure) & (exposure > 0), exposure, name, "be finite and above 0", labels)
    return np.log(exposure)


def warn_of_unlogged(offsets: Mapping[str, np.ndarray], design: "Design") -> None:
    """Warn of an offset that is never negative, and that claims a far wider range of means than the counts have."""
    scale, advice = ("log odds", "Take") if design.trials else ("log", "Pass it as exposure, or take")
    for name, values in offsets.items():
        values, y = values[design.weights > 0], design.y[design.weights > 0]
        logged = name.startswith("exposure") or re.search(r"log|(?<![a-z])ln", name.lower())
        if not logged and values.min() >= 0 and np.ptp(values) > np.log1p(y.max()) + _IMPLAUSIBLE_SPAN:
            warn_of_formula(
                f"The {name} runs from {values.min():.4g} to {values.max():.4g}, but an offset is added to the "
                f"{scale} of the location, so it looks as if it was not logged. {advice} its np.log."
            )


@dataclass(frozen=True)
class Predictors:
    """The blocks for the rows `kept` out of the input, whose labels are `index`.

    If the rows are truncated, `limits` has the lowest and the highest count of each, or of all in a single row. If
    the counts are out of trials, `trials` has one such array.
    """

    blocks: dict[str, Block]
    index: pd.Index
    kept: np.ndarray
    limits: tuple[np.ndarray, ...] = field(default=(), kw_only=True)
    trials: tuple[np.ndarray, ...] = field(default=(), kw_only=True)

    @property
    def constants(self) -> tuple[np.ndarray, ...]:
        """What follows the linear predictors in a list of them."""
        return *self.trials, *self.limits

    @property
    def random(self) -> list[RandomTerm]:
        """The random terms of all parts, in order."""
        return [term for block in self.blocks.values() for term in block.random]

    @property
    def joined(self) -> list[RandomTerm]:
        """The same, with the terms that share a label and a group made one."""
        found: dict[Any, RandomTerm] = {}
        for part, term in ((i, term) for i, block in enumerate(self.blocks.values()) for term in block.random):
            key = (term.label, term.group) if term.label else len(found)
            term = term._replace(parts=(part,) * len(term.names))
            if (first := found.get(key)) is not None:
                matrix = np.hstack([first.matrix, term.matrix])
                term = first._replace(names=first.names + term.names, matrix=matrix, parts=first.parts + term.parts)
            found[key] = term
        return list(found.values())

    def grouped(self, grouping: Grouping) -> Self:
        """The fit's own rows, as new data would have them."""
        seen, new = grouping
        terms = [x._replace(averages_times=new != "zero") if seen else x.as_new(new == "average") for x in self.random]
        return self.with_random(terms) if terms else self

    def with_random(self, terms: list[RandomTerm]) -> Self:
        """The same with other terms in their places. With none, there are no random effects."""
        rest = iter(terms)
        blocks = {part: x._replace(random=tuple(islice(rest, len(x.random)))) for part, x in self.blocks.items()}
        return replace(self, blocks=blocks)

    @property
    def arrays(self) -> list[np.ndarray]:
        """All the numbers that depend on the covariates."""
        fixed = [x for block in self.blocks.values() for x in (block.matrix, block.offset)]
        return fixed + [term.array for term in self.random]

    def with_arrays(self, arrays: list[np.ndarray]) -> "Predictors":
        rest = iter(arrays)
        blocks = {part: block._replace(matrix=next(rest), offset=next(rest)) for part, block in self.blocks.items()}
        return replace(self, blocks=blocks).with_random([term.with_array(next(rest)) for term in self.random])

    @property
    def labels(self) -> pd.Index:
        return self.index[self.kept]

    def take(self, rows: np.ndarray) -> Self:
        """Some of the kept rows, by position; a position may repeat."""
        blocks = {name: block.take(rows) for name, block in self.blocks.items()}
        limits, trials = (tuple(x if len(x) == 1 else x[rows] for x in own) for own in (self.limits, self.trials))
        labels, kept = self.labels[rows], np.ones(len(rows), bool)
        return replace(self, blocks=blocks, index=labels, kept=kept, limits=limits, trials=trials)

    def aligned(self, values: Any, name: Any = None) -> Any:
        """A Series, or a DataFrame with the columns `name`, with one row for each of the input; NaN if not kept."""
        values = np.asarray(values, np.float64)
        full = np.full((len(self.index), *values.shape[1:]), np.nan)
        full[self.kept] = values
        return pd.Series(full, self.index, name=name) if full.ndim == 1 else pd.DataFrame(full, self.index, name)


@dataclass(frozen=True)
class Design(Predictors):
    """Predictors with their counts and frequency weights."""

    outcome: str
    y: np.ndarray
    weights: np.ndarray
    missing: int = 0  # rows that were dropped for missing values
    upper: np.ndarray | None = None  # if some counts are censored, the most that each may be

    @property
    def counted(self) -> np.ndarray:
        """Which rows of the input are kept and have weight."""
        counted = self.kept.copy()
        counted[counted] = self.weights > 0
        return counted

    def take(self, rows: np.ndarray) -> Self:
        own = {
            "y": self.y[rows],
            "weights": self.weights[rows],
            "upper": None if self.upper is None else self.upper[rows],
        }
        return replace(super().take(rows), missing=0, **own)  # type: ignore[arg-type]

    def with_weight(self) -> "Design":
        return self if self.weights.all() else self.take(np.flatnonzero(self.weights))

    def unweighted(self, purpose: str) -> "Design":
        """Each row as often as its weight says."""
        require(self.weights % 1 == 0, self.weights, f"For {purpose}, the weights", "be whole numbers", self.labels)
        columns = sum(len(block.names) for block in self.blocks.values())
        check_size(int(self.weights.sum()), columns, "It repeats each row by its weight.")
        repeated = self.take(np.repeat(np.arange(len(self.y)), self.weights.astype(int)))
        return replace(repeated, weights=np.ones(len(repeated.y)))


def check_rows_remain(complete: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    """The rows that are complete in every input."""
    kept = np.logical_and.reduce([np.ones(rows, bool), *complete.values()])
    if not kept.any():
        raise ValueError(f"No rows are left: each has a missing value in {_incomplete(complete)}.")
    return kept


def complete_rows_of_new_data(kept: np.ndarray, warn: bool = True) -> np.ndarray:
    """The same rows, with a warning that an average leaves out the others."""
    if not kept.any():
        raise ValueError("No rows are left to average over: each has a missing value.")
    if warn and not kept.all():
        warn_caller(
            f"Left {int((~kept).sum())} of {len(kept)} rows out of the average, for missing values.", MissingDataWarning
        )
    return kept


def _incomplete(complete: Mapping[str, np.ndarray]) -> str:
    return ", ".join(f"{name} ({int((~rows).sum())})" for name, rows in complete.items() if not rows.all())


def make_design(
    predictors: Predictors,
    complete: Mapping[str, np.ndarray],
    outcome: str,
    y: np.ndarray,
    weights: np.ndarray | None,
    weights_name: str,
) -> Design:
    """`y` is for the rows that are kept, and `weights` for all."""
    labels = predictors.index[predictors.kept]
    check_counts(y, f"The outcome {outcome!r}", labels)
    weights = np.ones(len(predictors.kept)) if weights is None else weights
    check_weights(weights[predictors.kept], weights_name, labels)
    if dropped := int((~np.logical_and.reduce([np.ones(len(weights), bool), *complete.values()])).sum()):
        message = f"Dropped {dropped} of {len(predictors.kept)} rows, for missing values in {_incomplete(complete)}."
        warn_caller(message, MissingDataWarning)
    own = outcome, y, weights[predictors.kept], dropped
    return Design(
        predictors.blocks, predictors.index, predictors.kept, *own, limits=predictors.limits, trials=predictors.trials
    )
