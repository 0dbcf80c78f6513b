"""A maximum-likelihood fit with random effects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from comjax.design.blocks import Design, Grouping, Predictors
from comjax.design.ranges import bands_of
from comjax.fitting.batch import Outcomes
from comjax.fitting.estimate import Estimate
from comjax.model.row_laws import draw, generator
from comjax.model.specification import Specification
from comjax.random_effects.fitted import RandomFit
from comjax.random_effects.smooths import Smooths
from comjax.random_effects.spreads import Spreads, correlation
from comjax.regression.inference.bootstrap import Bootstrap, bootstrap_mixed
from comjax.regression.inference.covariance import read_cov_type
from comjax.regression.inference.prediction import normal_quantile
from comjax.regression.inference.profile import spread_interval
from comjax.regression.inference.summary import Summary
from comjax.regression.results.estimates import GLMResults

_NOT_INDEPENDENT = "no meaning for a mixed model, whose rows are not independent."


def refuse_robust(cov_type: str, design: Design) -> None:
    """A smooth leaves the rows independent, and any other random term does not."""
    if cov_type != "nonrobust" and any(term.basis is None for term in design.random):
        raise ValueError(f"A sandwich of the rows' scores has {_NOT_INDEPENDENT} Leave out cov_type and groups.")


class MixedResults(GLMResults):
    """What `GLM.fit` returns for a model with random terms. Fitted values and residuals are given the modes.

    Examples:
        >>> import comjax
        >>> data = {"y": [2, 3, 1, 9, 12, 10, 5, 4, 6], "g": list("aaabbbccc")}
        >>> comjax.glm("y ~ (1 | g)", data, family="poisson").fit().random_sd.round(1).to_dict()
        {'Intercept | g': 0.6}
    """

    def __init__(self, specification: Specification, estimate: Estimate, *covariance: Any) -> None:
        super().__init__(specification, estimate, *covariance)
        self._root = self._root[: len(self._coefficients)]  # a sandwich goes on with u
        assert estimate.effects is not None
        self._effects, self._spreads = estimate.effects, Spreads(specification.structure, self._design)
        fit = self._structure, self._design, estimate.coefficients, estimate.root, estimate.effects
        self._random, self._smooths = RandomFit(*fit, self._robust_root), Smooths(*fit)
        self._design = self._random.given_modes(self._design)
        # Where a run stopped short of a maximum, its variances mean nothing.
        self._entries = self._effects.entries * (np.nan if self._has_failed else 1)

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

    def _curve_test(self, curve: str) -> tuple[float, float, float]:
        if curve not in self._spreads.sds:
            return super()._curve_test(curve)
        if np.isnan(self._bends(curve)) or not self._has_error[lines := self._lines_of(curve)].all():
            return np.nan, np.nan, np.nan
        return self._smooths.test(self._spreads.sds.index(curve), lines, self._robust_root)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The conditional modes, by grouping factor or ar1 term, with one row a level."""
        return self._spreads.by_group(self._spreads.layout.effects(self._entries, self._effects.modes))

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """The standard deviations of the effects about their modes, given the counts and the parameters."""
        if np.isnan(self._entries).any():
            return self.random_effects
        return self._spreads.by_group(self._random.effect_errors())

    @property
    def _size(self) -> int:
        return super()._size + self._spreads.free_count(self._effects.held)

    @property
    def _profiled_spreads(self) -> list[str]:
        return [name for name, is_shown in zip(self._spreads.names, self._spreads.is_shown, strict=True) if is_shown]

    def _profile(self, name: str, quantile: float) -> list[float]:
        if name in self._specification.names:
            return super()._profile(name, quantile)
        return spread_interval(
            self._structure, self._at_limit(self._specification.design), self._estimate, name, quantile
        )

    @property
    def _approximation(self) -> str | None:
        nodes = self._effects.quadrature
        return "Laplace's approximation" if nodes == 1 else f"{nodes} adaptive Gauss-Hermite nodes"

    def _given(self, predictors: Predictors, name: str | None) -> tuple[Predictors, np.ndarray]:
        return self._random.given_modes(predictors), self._random.covariance(predictors, name)

    def _means_and_errors(self, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
        return self._random.means_and_errors(predictors)

    def _totals(self, predictors: Predictors, weights: sparse.csr_array, name: str) -> sparse.csr_array:
        return self._random.totals(predictors, weights, name)

    def _variances(self, gradients: sparse.csr_array) -> np.ndarray:
        return self._random.variances_of_totals(gradients)

    def _linear(self, predictors: Predictors, at_modes: bool, random: np.random.Generator, draws: int) -> Any:
        return self._random.drawn(predictors, random, draws, at_modes)

    def _bootstrap(self, replicates: int, seed: Any, progress: bool) -> Bootstrap:
        design: Any = self._at_limit(self._specification.design.unweighted("a bootstrap"))
        random = generator(seed)
        bands = bands_of(design, "A bootstrap")
        new = design.grouped(Grouping(False, "average"))

        def outcome() -> Outcomes:
            counts = draw(self._structure, self._linear(new, True, random, 1), random, (1, len(design.y)))[0]
            return Outcomes(*bands.record(counts * 1.0))

        return bootstrap_mixed(self._structure, design, self._estimate, outcome, replicates, progress)

    def get_robustcov_results(self, cov_type: str | None = "HC0", *, groups: Any = None) -> GLMResults:
        """The same fit with another covariance. A sandwich is only for a model whose random terms are all smooths."""
        refuse_robust(cov_type := read_cov_type(cov_type, groups), self._specification.design)
        if cov_type == "nonrobust":
            return self if self.cov_type == cov_type else MixedResults(self._specification, self._estimate)
        bread, scores, by_penalty = self._smooths.sandwich_parts()
        root, *others = self._sandwich(bread, scores, groups)
        return MixedResults(self._specification, self._estimate, cov_type, np.hstack([root, by_penalty]), *others)

    def leverage(self, *, dispersion: bool = True) -> pd.Series:
        """Raises a ValueError, since hat values take the rows to be independent given the coefficients alone. To find
        rows that fit badly, use `residuals("quantile")`, and for groups, `random_effects`."""
        raise ValueError(f"Leverage and Cook's distance have {_NOT_INDEPENDENT}")

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Summary:
        """The same, with the groups, and the standard deviations and correlations in a second table, `random`."""
        summary, spreads = super().summary(alpha, exponentiate=exponentiate), self._spreads
        values = spreads.table(self._entries, self._effects.root, normal_quantile(alpha))
        table = pd.DataFrame(values, spreads.names, ["estimate", "std err", *summary.table.columns[-2:]])[
            spreads.is_shown
        ]
        notes = self._estimate.doubts + [f"Fixed: sd({name})." for name in self._effects.held]
        facts = summary.facts | {"Log-likelihood": f"{summary.facts['Log-likelihood']}, by {self._approximation}"}
        random = spreads.with_typical_gaps(table) if len(table) else None
        return replace(summary, facts=facts, random=random, notes=summary.notes + notes)
