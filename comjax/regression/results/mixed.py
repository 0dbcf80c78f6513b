"""A maximum-likelihood fit with random effects."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from comjax.design.blocks import Predictors
from comjax.regression.inference import groups
from comjax.regression.inference.bootstrap import Bootstrap, bootstrap_mixed
from comjax.regression.inference.covariance import read_cov_type
from comjax.regression.inference.prediction import normal_quantile, predict
from comjax.regression.inference.random_fit import RandomFit
from comjax.regression.inference.summary import Summary
from comjax.regression.likelihood.row_laws import draw, generator
from comjax.regression.likelihood.specification import Specification
from comjax.regression.maximum.endings import Ending
from comjax.regression.maximum.estimate import Estimate
from comjax.regression.mixed.averaging import average
from comjax.regression.results.estimates import GLMResults

_NOT_INDEPENDENT = "no meaning for a mixed model, whose rows are not independent."


def fallback_note(nodes: int) -> str:
    return (
        f"Laplace's approximation broke down, so the fit went on by quadrature with {nodes} nodes. Pass "
        f"quadrature={nodes} to do so at once, and to any fit that you compare with this one."
    )


def refuse_robust(cov_type: str) -> None:
    if cov_type != "nonrobust":
        raise ValueError(f"A sandwich of the rows' scores has {_NOT_INDEPENDENT} Leave out cov_type and groups.")


class MixedResults(GLMResults):
    """What `GLM.fit` returns for a model with random terms. Fitted values and residuals are given the modes."""

    __module__ = "comjax.regression.mixed_results"  # its name in pickles

    def __init__(self, specification: Specification, estimate: Estimate, *_: Any) -> None:
        super().__init__(specification, estimate)
        assert estimate.effects is not None
        self._effects, self._random = (
            estimate.effects,
            RandomFit(self._structure, self._design, estimate, estimate.effects),
        )
        self._terms, self._design = (
            (self._design.random, specification.effect_names),
            self._random.given_modes(self._design),
        )
        # Where a run stopped short of a maximum, its variances mean nothing.
        self._entries = self._effects.entries * (np.nan if estimate.diagnosis.ending is Ending.NOT_CONVERGED else 1)
        self._factors = self._random.layout.factors(self._entries)

    @property
    def random_sd(self) -> pd.Series:
        """The standard deviation of each column of each random term, under names such as "Intercept | site".

        They are NaN if the fit did not converge.
        """
        names = groups.sd_names(*self._terms)
        return pd.Series(groups.spreads(self._factors)[: len(names)], names)

    @property
    def random_corr(self) -> dict[str, pd.DataFrame]:
        """The correlations of the effects, by grouping factor."""
        return groups.correlations_by_group(*self._terms, map(groups.correlation, self._factors))

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The conditional modes, by grouping factor, with one row a level."""
        return groups.by_group(*self._terms, self._random.layout.effects(self._entries, self._effects.modes))

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """The standard deviations of the effects about their modes, given the counts and the parameters."""
        return (
            self.random_effects
            if np.isnan(self._entries).any()
            else groups.by_group(*self._terms, self._random.effect_errors())
        )

    @property
    def _size(self) -> int:
        return super()._size + len(groups.spread_names(*self._terms))

    @property
    def _approximation(self) -> str | None:
        nodes = self._effects.quadrature
        return "Laplace's approximation" if nodes == 1 else f"{nodes} adaptive Gauss-Hermite nodes"

    def _given(self, predictors: Predictors, effects: str) -> Predictors:
        if effects == "average":
            raise ValueError(
                "Averaged over groups, a row's law is a mixture, and only its mean, variance and prob are given. For "
                "the rest use simulate with effects='average', or another choice of effects."
            )
        return self._random.given_modes(predictors) if effects == "conditional" else predictors

    def _predict(self, predictors: Predictors, effects: str, which: str, counts: Any, q: Any) -> Any:
        if effects != "average" or which in ("params", "linear", "quantile"):
            return super()._predict(predictors, effects, which, counts, q)
        answer = partial(average, self._structure, self._random.variances(predictors))
        return predict(self._structure, predictors, self._coefficients, which, counts, q, answer)

    def _means_and_errors(self, predictors: Predictors, effects: str) -> tuple[np.ndarray, np.ndarray]:
        if effects == "zero":
            return super()._means_and_errors(predictors, effects)
        return self._random.means_and_errors(predictors, effects == "average")

    def _totals(self, predictors: Predictors, weights: np.ndarray, effects: str) -> np.ndarray:
        if effects == "zero":
            return super()._totals(predictors, weights, effects)
        return self._random.totals(predictors, weights, effects == "average")

    def _linear(self, predictors: Predictors, effects: str | None, random: np.random.Generator, draws: int) -> Any:
        if effects in ("conditional", "zero"):
            return super()._linear(predictors, effects, random, draws)
        return self._random.drawn(predictors, random, draws, is_new=effects == "average")

    def _bootstrap(self, replicates: int, seed: Any, progress: bool) -> Bootstrap:
        design: Any = self._at_limit(self._specification.design.unweighted("a bootstrap"))
        random, names = generator(seed), groups.sd_names(*self._terms)

        def outcome() -> np.ndarray:
            return draw(self._structure, self._linear(design, "average", random, 1), random)[0]

        return bootstrap_mixed(self._structure, design, self._estimate, outcome, names, replicates, progress)

    def get_robustcov_results(self, cov_type: str | None = "HC0", *, groups: Any = None) -> GLMResults:
        """Only "nonrobust" has a meaning."""
        refuse_robust(read_cov_type(cov_type, groups))
        return self

    def leverage(self, *, dispersion: bool = True) -> pd.Series:
        """Raises."""
        raise ValueError(f"Leverage and Cook's distance have {_NOT_INDEPENDENT}")

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same, with the groups, and the standard deviations and correlations in a second table, `random`."""
        summary, roots = super().summary(alpha), self._random.layout.factors(self._effects.root.T)
        values = groups.spread_table(self._factors, roots, normal_quantile(alpha))
        table = pd.DataFrame(
            values, groups.spread_names(*self._terms), ["estimate", "std err", *summary.table.columns[-2:]]
        )
        method, notes = self._approximation, [fallback_note(self._effects.quadrature)] * self._effects.is_fallback
        facts = summary.facts | {"Log-likelihood": f"{summary.facts['Log-likelihood']}, by {method}"}
        return replace(summary, facts=facts, random=table, notes=summary.notes + notes)
