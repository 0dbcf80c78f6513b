"""A maximum-likelihood fit with random effects."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import chdtri

from comjax.fitting.estimate import Estimate
from comjax.model.specification import Specification
from comjax.random_effects.fitted import RandomFit
from comjax.random_effects.smooths import Smooths
from comjax.random_effects.spreads import Spreads, correlation
from comjax.regression.inference.covariance import NOT_INDEPENDENT
from comjax.regression.inference.hypotheses import pvalue_of
from comjax.regression.inference.prediction import normal_quantile
from comjax.regression.inference.profile import spread_interval
from comjax.regression.inference.summary import Summary
from comjax.regression.results.estimates import GLMResults

_FEWEST_DF = 4.0  # of a spread; near 0 the error of its log grows without bound, and widens its interval enough


class MixedResults(GLMResults):
    """What `GLM.fit` returns for a model with random terms. Fitted values and residuals are given the modes.

    Examples:
        >>> import comjax
        >>> data = {"y": [2, 3, 1, 9, 12, 10, 5, 4, 6], "g": list("aaabbbccc")}
        >>> comjax.glm("y ~ (1 | g)", data, family="poisson").fit().random_sd.round(1).to_dict()
        {'Intercept | g': 0.6}
    """

    def __init__(self, specification: Specification, estimate: Estimate, *inference: Any) -> None:
        super().__init__(specification, estimate, *inference)
        assert estimate.effects is not None
        self._effects, self._spreads = estimate.effects, Spreads(specification.structure, specification.design)
        self._smooths = self._smooths_at(estimate)
        # Where a run stopped short of a maximum, its variances mean nothing.
        self._entries = self._effects.entries * (np.nan if self._has_failed else 1)

    def _smooths_at(self, fit: Estimate) -> Smooths:
        assert fit.effects is not None
        design = self._at_limit(self._specification.design)
        return Smooths(self._structure, design, fit.coefficients, fit.root, fit.effects)

    @cached_property
    def _tested_smooths(self) -> Smooths:
        return self._smooths if self._for_errors is self._estimate else self._smooths_at(self._for_errors)

    @property
    def random_sd(self) -> pd.Series:
        """The standard deviation of each column of each random term, under names such as "Intercept | site".

        A series has its stationary one, under the name of its term. They are NaN if the fit did not converge.
        """
        return self._spreads.random_sd(self._spreads.values(self._entries))

    @property
    def random_corr(self) -> dict[str, pd.DataFrame]:
        """The correlations of the effects, by grouping factor."""
        return self._spreads.correlations(map(correlation, self._spreads.layout.factors(self._entries)))

    @property
    def autocorrelation(self) -> pd.Series:
        """For each ar1 term, the correlation of effects one step apart. It is NaN for a term with no variance.

        The summary names that step, and also gives the correlation over the typical gap if the two differ.
        """
        return self._spreads.autocorrelation(self._spreads.values(self._entries))

    def _bends(self, curve: str) -> float:
        if self._has_failed or not self._smooths.has_mode:
            return np.nan
        return self._smooths.edf(self._spreads.sds.index(curve)) if curve in self._spreads.sds else 0.0

    def _curve_test(self, curve: str) -> tuple[float, ...]:
        if curve not in self._spreads.sds:
            return super()._curve_test(curve)
        lines, smooths = self._lines_of(curve), self._tested_smooths
        if np.isnan(self._bends(curve)) or not self._has_error[lines].all() or not smooths.has_mode:
            return (np.nan,) * 4
        statistic, df, pvalue = smooths.test(
            self._spreads.sds.index(curve), lines, self._sandwich and self._sandwich.root
        )
        if not self._is_adjusted:
            return statistic, df, pvalue, np.inf
        if self._sandwich is not None:  # the sandwich gives the test only its scale
            known_to = (self._sandwich.clusters or self.nobs) - 1
        else:
            known_to = self._adjusted.freedom.of_rest()
        same = chdtri(df, pvalue) if pvalue > 1e-300 else statistic  # the chi-squared statistic of that p-value
        return statistic, df, pvalue_of(same / np.max(self._adjusted.freedom.excess), df, known_to), known_to

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The conditional modes, by grouping factor or ar1 term, with one row a level."""
        return self._spreads.by_group(self._spreads.layout.effects(self._entries, self._effects.modes))

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """The standard deviations of the effects about their modes, given the counts and the parameters."""
        if np.isnan(self._entries).any():
            return self.random_effects
        return self._spreads.by_group(cast(RandomFit, self._point).effect_errors())

    @property
    def _profiled_spreads(self) -> list[str]:
        return [name for name, is_shown in zip(self._spreads.names, self._spreads.is_shown, strict=True) if is_shown]

    def _profile(self, name: str, alpha: float) -> list[float]:
        if name in self._specification.names:
            return super()._profile(name, alpha)
        design = self._at_limit(self._specification.design)
        return spread_interval(self._structure, design, self._adjusted.top, name, normal_quantile(alpha))

    @property
    def _approximation(self) -> str | None:
        nodes = self._effects.quadrature
        return "Laplace's approximation" if nodes == 1 else f"{nodes} adaptive Gauss-Hermite nodes"

    def leverage(self, *, dispersion: bool | None = None) -> pd.Series:
        """Raises a ValueError, since hat values take the rows to be independent given the coefficients alone. To find
        rows that fit badly, use `residuals("quantile")`, and for groups, `random_effects`."""
        raise ValueError(f"Leverage and Cook's distance have {NOT_INDEPENDENT}")

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Summary:
        """The same, with the groups, and the standard deviations and correlations in a second table, `random`."""
        summary, spreads = super().summary(alpha, exponentiate=exponentiate), self._spreads
        effects, columns = self._adjusted.estimate.effects, ["estimate", "std err", *summary.table.columns[4:6]]
        assert effects is not None
        entries = effects.entries + 0 * self._entries
        values = spreads.table(entries, effects.root, normal_quantile(alpha))
        if self._adjusted.estimate is not self._estimate:
            quantiles = normal_quantile(alpha, np.fmax(spreads.df(values), _FEWEST_DF))
            values = spreads.table(entries, effects.root, quantiles)
            values, columns = (
                np.column_stack([spreads.values(self._entries), values[:, [1, 2, 3, 0]]]),
                [*columns, "adjusted"],
            )
        table = pd.DataFrame(values, spreads.names, columns)[spreads.is_shown]
        notes = self._estimate.doubts + [f"Fixed: sd({name})." for name in self._effects.held]
        facts = summary.facts | {"Log-likelihood": f"{summary.facts['Log-likelihood']}, by {self._approximation}"}
        random = spreads.with_typical_gaps(table) if len(table) else None
        return replace(summary, facts=facts, random=random, notes=summary.notes + notes)
