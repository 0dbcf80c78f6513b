"""The effects that a fit and a posterior both have."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from comjax.design.blocks import Predictors, warn_of_formula
from comjax.design.variables import Variables
from comjax.model.row_laws import check_question
from comjax.model.specification import Specification
from comjax.model.structure import LOCATION
from comjax.notices import in_turn
from comjax.regression.inference.marginal import effects as compute
from comjax.regression.inference.marginal.uncertainty import Uncertainty

_WHICH = ("mean", "share", "rate", "zero", "count", "variance")


def _exposures(rows: Predictors) -> np.ndarray:
    return np.exp(rows.blocks[LOCATION].offset)


class Marginal:
    """The results have the columns estimate, std_error, low and high."""

    _specification: Specification

    def _uncertainty(self, name: str, of_population: bool = False) -> Uncertainty:
        """`of_population` asks that the errors count the variation between groups."""
        raise NotImplementedError

    def _uncertainty_of(self, which: str, of_population: bool = False) -> Uncertainty:
        if which != "rate":
            return self._uncertainty(which, of_population)
        means: Any = self._uncertainty("mean", of_population)
        return means._replace(
            totals=lambda rows, x: means.totals(rows, sparse.csr_array(x.multiply(1 / _exposures(rows))))
        )

    @property
    def _has_rate(self) -> bool:
        """Whether the counts are per unit of something, which is in the location's offset."""
        family, offset = self._specification.structure.family, self._specification.design.blocks[LOCATION].offset
        return (len(offset) > 1 or bool(offset.any())) and not family.has_trials and family.drift <= 0

    def _variables(
        self, data: Any, offset: Any, exposure: Any, effects: str | None, new_groups: str, given: list[str], which: str
    ) -> Variables:
        """A share counts each trial once, and a rate each unit of exposure."""
        check_question(self._specification.structure, which, _WHICH)
        if which == "rate" and not self._has_rate:
            raise ValueError("which='rate' is the mean for one unit of exposure, and this model has no exposure.")
        rows = self._specification.variables(data, offset, exposure, effects or "conditional", new_groups, which)
        if which in ("share", "rate"):
            own = rows.build({})
            rows = replace(rows, weights=rows.weights * (own.trials[0] if which == "share" else _exposures(own)))
        return rows.of_typical_group(given) if effects is None else rows

    def _limits(self, which: str, predictors: Predictors) -> tuple[Any, Any]:
        """The least and the most that the quantity can be in each row."""
        structure = self._specification.structure
        low, high = structure.ends(predictors.constants, of_count_part=which == "count")
        if which in ("share", "rate"):
            unit = predictors.trials[0] if which == "share" else _exposures(predictors)
            return low / unit, high / unit
        return {"zero": (0.0, 1.0), "variance": (0.0, (high - low) ** 2 / 4)}.get(which, (low, high))

    def _slope_in_trials(
        self, which: str, uncertainty: Uncertainty, predictors: Predictors, weights: compute.Shares
    ) -> Any:
        """At fixed predictors the mean is in proportion to the trials, unless some counts are cut off."""
        structure, per_trial = self._specification.structure, 1 / np.maximum(predictors.trials[0], 1)
        shares = uncertainty.totals(predictors, sparse.csr_array(weights.multiply(per_trial)))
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
                out of trials there is also the "share", in which each trial counts once. With an exposure there is
                the "rate", the count for one unit of it, in which each unit counts once.
            adjust: "none" for a column of p-values, or "holm" or "tukey" as in `marginal_means`.
            alpha: The intervals have the level 1 - alpha.
            effects: By default each row keeps the random effects that it has, and the variable moves all else. That
                is its effect in a typical group, whose error counts the variation between groups. "conditional" moves
                the random slopes and the groups too, and so is about the fitted groups alone. So is a request whose
                `by` or `at` names a grouping factor. "zero" and "average" are as in `predict`.
            new_groups: This, `offset` and `exposure` are as in `predict`.
        """
        rows = self._variables(data, offset, exposure, effects, new_groups, compute.given_columns(by, at, ()), which)
        by_trials = partial(self._slope_in_trials, which, uncertainty := self._uncertainty_of(which))
        return compute.marginal_effects(rows, uncertainty, variables, by, at, discrete, adjust, alpha, by_trials)

    @in_turn()
    def marginal_means(
        self,
        variable: str | Sequence[str],
        data: Any = None,
        *,
        by: Any = None,
        at: Any = None,
        contrast: Any = None,
        versus: Any = None,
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
            contrast: "difference", "ratio" or, for a share or the chance of a zero, "odds_ratio", to compare all pairs
                of values, each with a p-value. It may also be weights on the means: a vector, a matrix with a row for
                each contrast, or a dict of vectors by name. In place of a p-value, a posterior has twice the share of
                the draws that lie on the rarer side of no effect.
            versus: One value, such as a control, to compare each of the others with, in place of all pairs.
            adjust: For p-values and intervals that hold for all the rows of the table at once. "tukey" takes the law of
                the largest statistic, which is Tukey's method for all pairs and Dunnett's with `versus`. "holm" gives
                Holm's p-values and Bonferroni's intervals.
            effects: A contrast takes it as `marginal_effects` does. Means without one are those of the fitted groups,
                and by default their errors count the variation between groups, as for the population that those came
                from. With "conditional", or if the request names a grouping factor, they are about those groups alone.
            data: This and the other arguments are as in `marginal_effects`.
        """
        if isinstance(contrast, str) and contrast == "odds_ratio":
            which = "share" if which == "mean" and self._specification.structure.family.has_trials else which
            if which not in ("share", "zero"):
                raise ValueError("contrast='odds_ratio' needs a chance: counts out of trials, or which='zero'.")
        rows = self._variables(
            data, offset, exposure, effects, new_groups, compute.given_columns(by, at, variable), which
        )
        is_typical = (
            effects is None and rows.of_typical_group(compute.given_columns(by, at, (), variable)).keeps_effects
        )

        def uncertainty(has_level: bool) -> Uncertainty:
            return self._uncertainty_of(which, is_typical and has_level)

        limits = partial(self._limits, which)
        return compute.marginal_means(rows, uncertainty, variable, by, at, contrast, versus, adjust, alpha, limits)
