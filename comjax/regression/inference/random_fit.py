"""Predictions of a mixed fit with their errors, given the groups' effects or averaged over them."""

from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from comjax.design.blocks import Design, Predictors
from comjax.regression.likelihood.row_derivatives import row_means
from comjax.regression.likelihood.row_laws import in_float64, linear_predictors, to_coefficients
from comjax.regression.likelihood.scaling import unscaled_data
from comjax.regression.likelihood.structure import Structure
from comjax.regression.maximum.estimate import Effects, Estimate
from comjax.regression.mixed.averaging import average
from comjax.regression.mixed.elimination import Factor
from comjax.regression.mixed.layout import Layout
from comjax.regression.mixed.mode import Joint

_Rows = TypeVar("_Rows", bound=Predictors)
_NUDGE = 1e-6  # for the slopes of an average, which only its standard error needs


class RandomFit:
    """A conditional error has two parts: that of the parameters, which the modes follow, and that of u given them."""

    def __init__(self, structure: Structure, design: Design, estimate: Estimate, effects: Effects) -> None:
        self._structure, self._design, self._coefficients = structure, design.with_weight(), estimate.coefficients
        self.entries, self.modes, self.layout = effects.entries, effects.modes, Layout(self._design)
        self._root = np.vstack([effects.root, estimate.root])

    @cached_property
    @in_float64()
    def _near_mode(self) -> tuple[Factor, np.ndarray]:
        """The factor of the Hessian in u, and how the mode moves with each column of the parameters' root."""
        joint = Joint(self._structure, unscaled_data(self._design), self.layout)
        if (mode := joint.mode(np.r_[self.entries, self._coefficients], self.modes)) is None:
            raise ValueError("The random effects have no errors, because the fit did not reach a maximum.")
        return mode.factor, -mode.factor.solve(self._root.T @ joint.across(mode))

    def effect_errors(self) -> list[np.ndarray]:
        """For each term, the standard deviation of each effect, given the counts and the parameters."""
        inverse, found = self._near_mode[0].inverse(), []
        for term, span, factor in zip(
            self.layout.terms, self.layout.spans, self.layout.factors(self.entries), strict=True
        ):
            covariance = np.repeat(np.eye(len(span))[..., None], len(term.levels), 2)  # for a level with no weight
            covariance[..., term.codes] = [[inverse(a, b) for b in span] for a in span]
            found.append(np.sqrt(np.einsum("ia,abl,ib->il", factor, covariance, factor)))
        return found

    def given_modes(self, predictors: _Rows) -> _Rows:
        """The same rows with the modes in their offsets."""
        layout, blocks = Layout(predictors), predictors.blocks
        offsets = layout.added([x.offset for x in blocks.values()], layout.loadings(self.entries), self.modes)
        pairs = zip(blocks.items(), offsets, strict=True)
        return replace(predictors, blocks={part: x._replace(offset=offset, random=()) for (part, x), offset in pairs})

    def drawn(self, predictors: Predictors, random: np.random.Generator, draws: int, is_new: bool) -> list[np.ndarray]:
        """The predictors, one row a draw of the effects: those of new groups, or of these given their counts."""
        layout = Layout(predictors)
        if is_new:
            u: Any = layout.new_groups(random, draws)
        else:
            u = self.modes + self._near_mode[0].backward(random.normal(size=(draws, layout.size)))
        return layout.added(linear_predictors(predictors, self._coefficients), layout.loadings(self.entries), u)

    def variances(self, predictors: Predictors) -> list[Any]:
        layout = Layout(predictors)
        return layout.variances(layout.loadings(self.entries), len(predictors.blocks))

    @in_float64()
    def _conditional(self, predictors: Predictors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's mean, its gradient times the parameters' root, and its slopes in its predictors."""
        layout, linear = Layout(predictors), linear_predictors(self.given_modes(predictors), self._coefficients)
        (mean, slopes), u = row_means(self._structure, linear), layout.at_rows(self.modes)
        own = [slopes[layout.slots[a].part] * column * u[a] for column, a in layout.entries]
        gradient = np.column_stack([*own, to_coefficients(predictors, slopes)]) @ self._root
        moves = layout.added([0.0] * len(slopes), layout.loadings(self.entries), self._near_mode[1])
        return mean, gradient + np.transpose(sum(slopes[i] * moves[i] for i in layout.parts)), slopes

    def _averaged(self, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
        layout, linear = Layout(predictors), linear_predictors(predictors, self._coefficients)
        loadings = layout.loadings(self.entries)
        variances = layout.variances(loadings, len(linear))
        mean = average(self._structure, variances, "mean", linear)

        def slope(part: int, of_variance: bool) -> np.ndarray:
            moved = [x + _NUDGE * (i == part) for i, x in enumerate(variances if of_variance else linear)]
            arguments = (moved, "mean", linear) if of_variance else (variances, "mean", moved)
            return (average(self._structure, *arguments) - mean) / _NUDGE

        by_variance = {part: slope(part, True) for part in layout.parts}
        own = [2 * by_variance[layout.slots[a].part] * column * loadings[a] for column, a in layout.entries]
        slopes = np.array([slope(part, False) for part in range(len(linear))])
        return mean, np.column_stack([*own, to_coefficients(predictors, slopes)]) @ self._root

    @in_float64()
    def means_and_errors(self, predictors: Predictors, is_averaged: bool) -> tuple[np.ndarray, np.ndarray]:
        if is_averaged:
            mean, gradient = self._averaged(predictors)
            return mean, np.linalg.norm(gradient, axis=1)
        layout, (mean, gradient, slopes) = Layout(predictors), self._conditional(predictors)
        by_slot = layout.loadings(self.entries) * slopes[[slot.part for slot in layout.slots]]
        given = self._near_mode[0].variances([slot.codes for slot in layout.slots], by_slot)
        return mean, np.sqrt((gradient**2).sum(1) + given)

    def totals(self, predictors: Predictors, weights: np.ndarray, is_averaged: bool) -> np.ndarray:
        """As `DeltaMethod` has them."""
        if is_averaged:
            return weights @ np.column_stack(self._averaged(predictors))
        layout, (mean, gradient, slopes) = Layout(predictors), self._conditional(predictors)
        by_u = layout.gathered(layout.loadings(self.entries), {i: weights * slopes[i] for i in layout.parts})
        return np.hstack([weights @ np.column_stack([mean, gradient]), self._near_mode[0].forward(by_u)])
