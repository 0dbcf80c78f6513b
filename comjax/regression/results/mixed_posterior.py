"""Draws from the posterior of a regression with random effects."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from comjax.design.blocks import Predictors, RandomTerm
from comjax.regression.inference import groups
from comjax.regression.mixed.averaging import average
from comjax.regression.mixed.layout import Layout
from comjax.regression.results.posterior import Posterior


class MixedPosterior(Posterior):
    """What `GLM.sample` returns for a model with random terms. `draws` has their spreads too."""

    __module__ = "comjax.regression.mixed_posterior"  # its name in pickles

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._specification.design)

    @property
    def _terms(self) -> tuple[list[RandomTerm], list[list[str]]]:
        return self._layout.terms, self._specification.effect_names

    def _split(self, draws: slice = slice(None)) -> list[np.ndarray]:
        """The entries of each F, and u, with one row a draw."""
        assert self._effects is not None
        return np.split(self._effects.reshape(-1, self._effects.shape[-1])[draws], [len(self._layout.entries)], axis=1)

    def _parameters(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        names, spreads = groups.spread_names(*self._terms), groups.spreads(self._layout.factors(self._split()[0]))
        draws = np.concatenate([self._draws, spreads.reshape(*self._draws.shape[:2], -1)], axis=-1)
        return self._specification.names + names, draws, np.r_[self._free, [True] * len(names)]

    def _linear(self, predictors: Predictors, draws: slice, effects: str, random: Any = None) -> list[np.ndarray]:
        linear, layout, (entries, u) = (
            super()._linear(predictors, draws, effects),
            Layout(predictors),
            self._split(draws),
        )
        if effects == "zero":
            return linear
        values = u if effects == "conditional" else layout.new_groups(random, len(u))
        return [x.T for x in layout.added([x.T for x in linear], layout.loadings(entries), values)]

    def _moment(self, predictors: Predictors, draws: slice, effects: str, name: str) -> np.ndarray:
        if effects != "average":
            return super()._moment(predictors, draws, effects, name)
        linear, layout = self._linear(predictors, draws, "zero"), Layout(predictors)
        variances = layout.variances(layout.loadings(self._split(draws)[0]), len(linear))
        return average(self._specification.structure, list(map(np.transpose, variances)), name, linear)

    def _effect_draws(self) -> dict[str, tuple[np.ndarray, str, list[Any]]]:
        columns = [
            (term, x)
            for term, own in zip(self._layout.terms, self._layout.effects(*self._split()), strict=True)
            for x in own.swapaxes(0, 1)
        ]
        return {
            name: (values.reshape(*self._draws.shape[:2], -1), term.group, groups.level_labels(term.levels))
            for name, (term, values) in zip(groups.sd_names(*self._terms), columns, strict=True)
        }

    @property
    def random_sd(self) -> pd.Series:
        """The posterior means of what `GLMResults` has under this name."""
        names = groups.sd_names(*self._terms)
        return pd.Series(groups.spreads(self._layout.factors(self._split()[0])).mean(0)[: len(names)], names)

    @property
    def random_corr(self) -> dict[str, pd.DataFrame]:
        """The posterior means of the correlations, by grouping factor."""
        means = [groups.correlation(factor).mean(0) for factor in self._layout.factors(self._split()[0])]
        return groups.correlations_by_group(*self._terms, means)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The posterior means of the effects, by grouping factor, with one row a level."""
        return groups.by_group(*self._terms, [x.mean(0) for x in self._layout.effects(*self._split())])

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """Their posterior standard deviations."""
        return groups.by_group(*self._terms, [x.std(0, ddof=1) for x in self._layout.effects(*self._split())])
