"""The effects that a fit and a posterior both have."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from comjax.design.blocks import Predictors, warn_of_formula
from comjax.design.variables import Variables
from comjax.model.row_laws import check_question
from comjax.model.specification import Specification
from comjax.notices import in_turn
from comjax.regression.inference.marginal import effects as compute
from comjax.regression.inference.marginal.uncertainty import Uncertainty

_WHICH = ("mean", "share", "zero", "count", "variance")


class Marginal:
    """The results have the columns estimate, std_error, low and high."""

    _specification: Specification

    def _uncertainty(self, name: str, of_population: bool = False) -> Uncertainty:
        """`of_population` asks that the errors count the variation between groups."""
        raise NotImplementedError

    def _uncertainty_of(self, which: str, of_population: bool = False) -> Uncertainty:
        check_question(self._specification.structure, which, _WHICH)
        return self._uncertainty(which, of_population)

    def _variables(
        self, data: Any, offset: Any, exposure: Any, effects: str | None, new_groups: str, given: list[str]
    ) -> Variables:
        rows = self._specification.variables(
            data, offset, exposure, "conditional" if effects is None else effects, new_groups
        )
        return rows.of_typical_group(given) if effects is None else rows

    def _limits(self, which: str, predictors: Predictors) -> tuple[Any, Any]:
        """The least and the most that the quantity can be in each row."""
        structure = self._specification.structure
        low, high = structure.ends(predictors.constants, of_count_part=which == "count")
        if which == "share":
            return low / predictors.trials[0], high / predictors.trials[0]
        return {"zero": (0.0, 1.0), "variance": (0.0, (high - low) ** 2 / 4)}.get(which, (low, high))

    def _slope_in_trials(self, which: str, predictors: Predictors, weights: compute.Shares) -> Any:
        """At fixed predictors the mean is in proportion to the trials, unless some counts are cut off."""
        structure, shares = self._specification.structure, self._uncertainty("share").totals(predictors, weights)
        if which in ("mean", "share") and not structure.excludes_zero and not structure.has_limits:
            return shares * (which == "mean")
        warn_of_formula(
            "A variable is also the trials, which are whole numbers, so this quantity has no slope in it. Use "
            "marginal_means with at and a contrast."
        )
        return shares * np.nan

    @in_turn()
    def marginal_effects(
        self,
        data: Any = None,
        *,
        variables: str | Sequence[str] | None = None,
        by: Any = None,
        at: Any = None,
        discrete: bool | str | Sequence[str] = False,
        which: str = "mean",
        adjust: str | None = None,
        alpha: float = 0.05,
        effects: str | None = None,
        new_groups: str = "error",
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """How the average predicted count changes with each variable, through every formula that holds it.

        A number has its slope, as "x". A factor or a boolean has the difference of each level from the baseline, as
        "g[T.b]". The average is over the rows of `data` or of the fit, with their weights and offsets.

        Args:
            variables: Those whose effects are wanted; by default all.
            by: Columns. The average is then taken within each group of rows that they make.
            at: A dict of the value or the values to set variables to, in all rows.
            discrete: Numbers that get differences in place of a slope, or True for all that hold only 0 and 1.
            which: What is averaged: the "mean", the chance of a "zero", the "variance", or the mean of the "count"
                part, which is the law behind a gate. Under a hurdle that is the mean of the positive counts. For counts
                out of trials there is also the "share", which is each row's mean over its trials.
            adjust: "none" for a column of p-values, or "holm" for them with Holm's adjustment.
            alpha: The intervals have the level 1 - alpha.
            effects: By default each row keeps the random effects that it has, and the variable moves all else. That
                is its effect in a typical group, whose error counts the variation between groups. "conditional" moves
                the random slopes and the groups too, and so is about the fitted groups alone. So is a request whose
                `by` or `at` names a grouping factor. "zero" and "average" are as in `predict`.
            new_groups: This, `offset` and `exposure` are as in `predict`.
        """
        rows = self._variables(data, offset, exposure, effects, new_groups, compute.given_columns(by, at, ()))
        uncertainty, by_trials = self._uncertainty_of(which), partial(self._slope_in_trials, which)
        return compute.marginal_effects(rows, uncertainty, variables, by, at, discrete, adjust, alpha, by_trials)

    @in_turn()
    def marginal_means(
        self,
        variable: str | Sequence[str],
        data: Any = None,
        *,
        by: Any = None,
        at: Any = None,
        contrast: str | None = None,
        which: str = "mean",
        adjust: str | None = None,
        alpha: float = 0.05,
        effects: str | None = None,
        new_groups: str = "error",
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """The average predicted count with `variable` set to one value in all rows, for each of its values.

        Args:
            variable: A name, or a list of names for each combination of their values.
            at: A dict of the value or the values to set variables to. A number that is not in it is shown at each
                of its values if those are few, and else at its quartiles.
            contrast: "difference" or "ratio", to compare all pairs of values, each with a p-value. A posterior has
                in its place twice the share of the draws that lie on the rarer side of no effect.
            adjust: "holm" for Holm's adjustment of those p-values.
            effects: A contrast takes it as `marginal_effects` does. Means without one are those of the fitted groups,
                and by default their errors count the variation between groups, as for the population that those came
                from. With "conditional", or if the request names a grouping factor, they are about those groups alone.
            data: This and the other arguments are as in `marginal_effects`.
        """
        given = compute.given_columns(by, at, variable)
        rows = self._variables(data, offset, exposure, effects, new_groups, given)
        compares_groups = not rows.of_typical_group(compute.given_columns(by, at, (), variable)).keeps_effects
        uncertainty = self._uncertainty_of(which, effects is None and contrast is None and not compares_groups)
        return compute.marginal_means(
            rows, uncertainty, variable, by, at, contrast, adjust, alpha, partial(self._limits, which)
        )
