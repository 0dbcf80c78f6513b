"""Draws from the posterior of a regression with random effects."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from comjax.design.blocks import Predictors
from comjax.model.row_laws import ask
from comjax.random_effects.averaging import average
from comjax.random_effects.new_rows import NewRows
from comjax.random_effects.spreads import Spreads, correlation, level_labels
from comjax.regression.inference.marginal.uncertainty import Draws
from comjax.regression.results.posterior import Posterior, in_words


class MixedPosterior(Posterior):
    """What `GLM.sample` returns for a model with random terms. `draws` has their spreads too."""

    @cached_property
    def _spreads(self) -> Spreads:
        return Spreads(self._specification.structure, self._specification.design)

    def _split(self, draws: slice = slice(None)) -> list[np.ndarray]:
        """The layout's entries, and u, with one row a draw."""
        assert self._effects is not None
        return np.split(self._effects.reshape(-1, self._effects.shape[-1])[draws], [self._spreads.layout.count], axis=1)

    def _parameters(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        names, spreads = self._spreads.names, self._spreads.values(self._split()[0])
        draws = np.concatenate([self._draws, spreads.reshape(*self._draws.shape[:2], -1)], axis=-1)
        return self._specification.names + names, draws, np.r_[self._free, [True] * len(names)]

    def _notes(self, alpha: float) -> list[str]:
        rhos = self._split()[0][:, len(self._spreads.layout.entries) :]
        return [in_words(name, draws, alpha) for name, draws in self._spreads.at_typical_gaps(rhos).items()]

    def _linear(self, predictors: Predictors, draws: slice, random: Any = None) -> list[np.ndarray]:
        """New times are drawn even without `random`, and then alike in every call, so that means can be compared."""
        linear, (entries, u) = [x.T for x in super()._linear(predictors, draws)], self._split(draws)
        own = random or np.random.default_rng(draws.start)
        return [x.T for x in NewRows(predictors).predictors(linear, entries, u, own, len(u), groups=random is not None)]

    def _moment(self, predictors: Predictors, draws: slice, name: str) -> np.ndarray:
        rows, structure, linear = NewRows(predictors), self._specification.structure, self._linear(predictors, draws)
        if not rows.is_averaged:
            return ask(structure, name, linear)
        return average(structure, rows.covariance(self._split(draws)[0]), name, linear)

    def _uncertainty(self, name: str, of_population: bool = False) -> Draws:
        """In each draw the groups' effects make up for the intercept's error. So for a population they are held at
        their means, unless some are new."""
        usual, layout, (entries, u) = super()._uncertainty(name), self._spreads.layout, self._split()
        if not of_population:
            return usual
        factors, own = layout.factors(entries), layout.by_term(u)
        for i, (term, effects) in enumerate(zip(layout.terms, layout.effects(entries, u), strict=True)):
            if term.basis is None:
                factors[i] = np.broadcast_to(np.eye(len(term.names)), factors[i].shape)
                own[i] = np.broadcast_to(effects.mean(0), effects.shape)
        still = np.hstack([x.reshape(len(u), -1) for x in (*factors, entries[:, len(layout.entries) :], *own)])
        held = MixedPosterior(self._specification, self._draws, {}, {}, self._free, still)._uncertainty(name)
        return Draws(lambda rows, x: (usual if any(y.is_new_group.size for y in rows.random) else held).totals(rows, x))

    def _effect_draws(self) -> dict[str, tuple[np.ndarray, str, list[Any]]]:
        layout = self._spreads.layout
        pairs = zip(layout.terms, layout.effects(*self._split()), strict=True)
        columns = [(term, x) for term, own in pairs for x in own.swapaxes(0, 1)]
        return {
            name: (values.reshape(*self._draws.shape[:2], -1), term.group, level_labels(term.levels))
            for name, (term, values) in zip(self._spreads.sds, columns, strict=True)
        }

    @property
    def random_sd(self) -> pd.Series:
        """The posterior means of the random standard deviations, under names such as "Intercept | site"."""
        return self._spreads.random_sd(self._spreads.values(self._split()[0]).mean(0))

    @property
    def autocorrelation(self) -> pd.Series:
        """The posterior mean of each ar1 term's correlation of effects one step apart."""
        return self._spreads.autocorrelation(self._spreads.values(self._split()[0]).mean(0))

    @property
    def random_corr(self) -> dict[str, pd.DataFrame]:
        """The posterior means of the correlations, by grouping factor."""
        return self._spreads.correlations(
            [correlation(x).mean(0) for x in self._spreads.layout.factors(self._split()[0])]
        )

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The posterior means of the effects, by grouping factor, with one row a level."""
        return self._spreads.by_group([x.mean(0) for x in self._spreads.layout.effects(*self._split())])

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """Their posterior standard deviations."""
        return self._spreads.by_group([x.std(0, ddof=1) for x in self._spreads.layout.effects(*self._split())])
