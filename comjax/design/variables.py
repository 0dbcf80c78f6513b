"""The rows of a table with some of their variables set to other values, which is what an effect compares."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from comjax.checks import suggestion
from comjax.design.blocks import Predictors, warn_of_formula

FEW_VALUES = 12  # a number with no more values than this is shown at each
_STEP = 3e-5  # the most that a nudge moves a column of the design, as a share of its fitted spread


@dataclass(frozen=True)
class Variables:
    """
    Attributes:
        levels: Each variable of the formulas with its levels, the baseline first, or None if it is a number or a date.
        ranges: The lowest and the highest fitted value of each that has no levels.
        column: Gives any column's values in the rows.
        weights: Those of the rows, which are all above 0.
        build: Gives the rows' predictors with some columns replaced. Those that its second argument names are replaced
            everywhere but in the grouped terms and the series, where each row keeps the effect that it has.
        slopes: Gives the slopes of the predictors' `arrays` in a number, with some columns replaced. They are NaN
            where there is no finite one.
        fitted: The predictors of the fit.
        groups: For each grouped term or series, the columns that tell a row's group, if those matter.
        only_random: The variables that have no effect in a typical group.
        trials: The column that holds them, if one does.
        keeps_effects: Whether a comparison leaves each row its random effects, and so is of a typical group.
    """

    levels: dict[str, list[Any] | None]
    ranges: dict[str, tuple[Any, Any]]
    column: Callable[[str], pd.Series]
    weights: np.ndarray
    build: Callable[..., Predictors]
    slopes: Callable[[str, Mapping[str, Any]], list[np.ndarray]]
    fitted: Predictors
    groups: tuple[frozenset[str], ...] = ()
    only_random: frozenset[str] = frozenset()
    trials: str | None = None
    keeps_effects: bool = False

    def tells_groups(self, name: str) -> bool:
        return any(name in columns for columns in self.groups)

    def has_values_between(self, name: str) -> bool:
        """Whether what lies between two of its values is a value too, as it is not between groups, dates or trials."""
        return self.column(name).dtype.kind in "iuf" and not self.tells_groups(name) and name != self.trials

    def of_typical_group(self, given: Collection[str]) -> "Variables":
        """The same, with comparisons that leave the random effects alone, unless the `given` columns name groups."""
        return replace(self, keeps_effects=not any(columns <= set(given) for columns in self.groups))

    def warn_if_only_random(self, names: list[str]) -> None:
        for name in self.only_random.intersection(names) if self.keeps_effects else ():
            warn_of_formula(
                f"{name!r} is only in random terms, so the model takes its effect in a typical group to be 0. Add it "
                "as a term of its own, or pass effects='conditional' for the groups that were fitted."
            )

    def check(self, name: Any) -> None:
        if not isinstance(name, str) or name not in self.levels:
            raise ValueError(
                f"{name!r} is no variable of the model, which has {list(self.levels)}.{suggestion(name, self.levels)}"
            )

    def compared(self, changes: Mapping[str, Any], names: list[str]) -> Predictors:
        """As `build`, for one of several settings of `names` whose difference is taken."""
        if self.keeps_effects:
            return self.build(changes, names)
        found = self.build(changes)
        if any(map(self.tells_groups, names)) and not all(term.is_new_group.all() for term in found.random):
            raise ValueError(
                f"A contrast in {names} cannot reach times that a series has not seen. Pass effects='average'."
            )
        return found

    def held(self, setting: Mapping[str, Any]) -> "Variables":
        """The same rows with some variables set to one value."""
        return replace(
            self,
            build=lambda changes, still=(): self.build({**setting, **changes}, still),
            slopes=lambda name, changes: self.slopes(name, {**setting, **changes}),
        )

    def usual_values(self, name: str) -> list[Any]:
        """Its levels, or its values if those are few, or else its quartiles with the rows repeated by weight."""
        if (levels := self.levels[name]) is not None:
            return levels
        column = self.column(name)
        if column.nunique() <= FEW_VALUES:
            return column.drop_duplicates().sort_values().tolist()
        order = np.argsort(column.to_numpy(), kind="stable")
        totals = np.cumsum(self.weights[order]) / min(self.weights.min(), 1)
        places = np.array([0.25, 0.5, 0.75]) * (totals[-1] - 1)
        below, above = (column.iloc[order[totals[:-1].searchsorted(places // 1 + i, "right")]] for i in (0, 1))
        if not self.has_values_between(name):
            return below.drop_duplicates().tolist()
        low, high = below.to_numpy(float), above.to_numpy(float)
        return np.unique(low + (high - low) * (places % 1)).tolist()

    def nudged(self, slopes: list[np.ndarray]) -> tuple[Predictors, Predictors, np.ndarray]:
        """The predictors a step down and up these slopes, and the distance between the two, which is a row's own."""
        here, speed = self.build({}), np.zeros(len(self.weights))
        for slope, fitted in zip(slopes, self.fitted.arrays, strict=True):
            spread = np.ptp(fitted, axis=0) if fitted.ndim == 2 else 1.0  # an offset is on the scale of a log
            relative = np.abs(slope) / np.where(spread > 0, spread, 1.0)
            speed = np.maximum(speed, relative.reshape(len(slope), -1).max(1, initial=0))
        step = _STEP / np.where(speed > 0, speed, speed.max())

        if self.keeps_effects:
            first, terms = len(slopes) - len(here.random), here.random
            slopes = slopes[:first] + [
                x * (term.basis is not None) for x, term in zip(slopes[first:], terms, strict=True)
            ]

        def moved(sign: int) -> Predictors:
            pairs = zip(here.arrays, slopes, strict=True)
            return here.with_arrays([x + sign * (step * slope.T).T if slope.any() else x for x, slope in pairs])

        return moved(-1), moved(1), 2 * step
