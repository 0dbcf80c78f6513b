"""The effects that a fit and a posterior both have."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from comjax.regression.inference import effects as compute
from comjax.regression.likelihood.specification import Specification


class Marginal:
    """The results have the columns estimate, std_error, low and high."""

    _specification: Specification

    def _uncertainty(self, effects: str) -> compute.Uncertainty:
        raise NotImplementedError

    def marginal_effects(
        self,
        data: Any = None,
        *,
        alpha: float = 0.05,
        effects: str = "conditional",
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """How the average predicted count changes with each variable, through every formula that holds it.

        A number has its slope, as "x". A factor or a boolean has the difference of each level from the baseline, as
        "g[T.b]". The average is over the rows of `data` or of the fit, with their weights and offsets. `effects`,
        `offset` and `exposure` are as in `predict`.
        """
        variables = self._specification.variables(data, offset, exposure, effects)
        return compute.marginal_effects(variables, self._uncertainty(effects), alpha)

    def marginal_means(
        self,
        variable: str | Sequence[str],
        data: Any = None,
        *,
        by: Any = None,
        at: Any = None,
        contrast: str | None = None,
        alpha: float = 0.05,
        effects: str = "conditional",
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """The average predicted count with `variable` set to one value in all rows, for each of its values.

        Args:
            variable: A name, or a list of names for each combination of their values.
            by: Columns. The average is then taken within each group of rows that they make.
            at: A dict of the value or the values to set variables to. A number that is not in it is shown at each
                of its values if those are few, and else at its quartiles.
            contrast: "difference" or "ratio", to compare all pairs of values.
            data, alpha, effects, offset, exposure: As in `marginal_effects`.
        """
        variables = self._specification.variables(data, offset, exposure, effects)
        return compute.marginal_means(variables, self._uncertainty(effects), variable, by, at, contrast, alpha)
