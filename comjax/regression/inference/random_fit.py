"""Predictions of a mixed fit with their errors, given the groups' effects or averaged over them."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from comjax.design.blocks import Design, Predictors
from comjax.regression.likelihood.row_derivatives import chain_to_coefficients
from comjax.regression.likelihood.row_laws import (
    ask,
    in_float64,
    linear_predictors,
    to_coefficients,
    with_differences,
    with_slopes,
)
from comjax.regression.likelihood.scaling import unscaled_data
from comjax.regression.likelihood.structure import Structure
from comjax.regression.maximum.estimate import Effects, Estimate
from comjax.regression.mixed.layout import Layout
from comjax.regression.mixed.mode import Joint, Mode
from comjax.regression.mixed.selected_inverse import SelectedInverse
from comjax.regression.random_effects.averaging import average
from comjax.regression.random_effects.new_rows import NewRows

_Rows = TypeVar("_Rows", bound=Predictors)
_NUDGE = 1e-4  # of an entry, in its standard errors


class RandomFit:
    """An error has three parts: that of the parameters, which the modes follow, that of u given them, and that of a
    new time given u."""

    def __init__(self, structure: Structure, design: Design, estimate: Estimate, effects: Effects) -> None:
        self._structure, self._design, self._coefficients = structure, design.with_weight(), estimate.coefficients
        self.entries, self.modes, self.layout = effects.entries, effects.modes, Layout(self._design)
        self._root = np.vstack([effects.root, estimate.root])

    @cached_property
    @in_float64()
    def _near_mode(self) -> tuple[Mode, np.ndarray]:
        """The mode, and the second derivatives there in the parameters and u."""
        joint = Joint(self._structure, unscaled_data(self._design), self.layout)
        if (mode := joint.mode(np.r_[self.entries, self._coefficients], self.modes)) is None:
            raise ValueError("The random effects have no errors, because the fit did not reach a maximum.")
        return mode, joint.across(mode)

    @cached_property
    def _inverse(self) -> SelectedInverse:
        return SelectedInverse(self._near_mode[0].factor)

    @cached_property
    def _moves(self) -> np.ndarray:
        """How the mode moves with each column of the parameters' root."""
        return -self._near_mode[0].factor.solve(self._root.T @ self._near_mode[1])

    def effect_errors(self) -> list[np.ndarray]:
        """For each term, the standard deviation of each effect, given the counts and the parameters."""
        layout, found = self.layout, []
        for term, span, factor in zip(layout.terms, layout.spans, layout.factors(self.entries), strict=True):
            covariance = np.zeros((len(span), len(span), len(term.levels)))
            covariance[..., term.codes] = [[self._inverse.between(a, b) for b in span] for a in span]
            covariance[np.diag_indices(len(span))] = [self._inverse.band(a).diagonal for a in span]
            found.append(np.sqrt(np.einsum("ia,abl,ib->il", factor, covariance, factor)))
        return found

    def edf(self, a: int) -> float:
        """A block's effective degrees of freedom: what the counts take from the variances of its u, if the
        coefficients are not known."""
        (mode, across), count, block = self._near_mode, self.layout.count, self.layout.blocks[a]
        root, data = self._root[count:], unscaled_data(self._design)
        whitened = mode.factor.forward(root.T @ across[count:])
        information = root.T @ chain_to_coefficients(data, *mode.rows[1:])[1] @ root - whitened @ whitened.T
        moves = mode.factor.backward(whitened)[:, block.place]
        variance = self._inverse.band(a).diagonal.sum() + np.sum(
            moves * (np.linalg.pinv(information, 1e-10, True) @ moves)
        )
        return max(float(block.size - variance), 0.0)

    def given_modes(self, predictors: _Rows) -> _Rows:
        """The same rows with the modes in their offsets."""
        blocks = predictors.blocks
        offsets = NewRows(predictors).predictors([x.offset for x in blocks.values()], self.entries, self.modes)
        pairs = zip(blocks.items(), offsets, strict=True)
        return replace(predictors, blocks={part: x._replace(offset=offset, random=()) for (part, x), offset in pairs})

    def drawn(
        self, predictors: Predictors, random: np.random.Generator, draws: int, at_modes: bool
    ) -> list[np.ndarray]:
        """The predictors, one row a draw of the new effects. The fitted ones are drawn too, unless `at_modes`."""
        u = self.modes
        if not at_modes:
            u = u + self._near_mode[0].factor.backward(random.normal(size=(draws, self.layout.size)))
        linear = linear_predictors(predictors, self._coefficients)
        return NewRows(predictors).predictors(linear, self.entries, u, random, draws)

    @in_float64()
    def _linearised(self, predictors: Predictors, name: str) -> tuple[NewRows, np.ndarray, np.ndarray, np.ndarray]:
        """Each row's value, its gradient times the parameters' root at a fixed u, and its slopes in its predictors."""
        rows, fixed, structure = NewRows(predictors), linear_predictors(predictors, self._coefficients), self._structure

        def answer(entries: np.ndarray) -> Any:
            return (
                partial(average, structure, rows.covariance(entries)) if rows.is_averaged else partial(ask, structure)
            )

        def value_at(entries: np.ndarray) -> np.ndarray:
            return answer(entries)(name, rows.predictors(fixed, entries, self.modes))

        linear, count = rows.predictors(fixed, self.entries, self.modes), rows.count
        if rows.is_averaged:
            value, slopes = with_differences(partial(answer(self.entries), name), linear, len(structure.parts))
        else:
            value, slopes = with_slopes(structure, name, linear)
        gradient = to_coefficients(predictors, slopes) @ self._root[count:]
        for root, step in zip(
            self._root, np.diag(_NUDGE * np.fmin(np.linalg.norm(self._root[:count], axis=1), 1)), strict=False
        ):
            if step.any():
                gradient += np.outer(
                    value_at(self.entries + step) - value_at(self.entries - step), root / (2 * step.sum())
                )
        return rows, value, gradient, slopes

    def means_and_errors(self, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
        rows, mean, gradient, slopes = self._linearised(predictors, "mean")
        if not rows.has_fitted:
            return mean, np.linalg.norm(gradient, axis=1)
        by_u = rows.gradients(self.entries, slopes)
        gradient += sparse.hstack(by_u) @ self._moves.T
        return mean, np.sqrt(
            (gradient**2).sum(1) + self._inverse.quadratic(by_u) + rows.innovations(self.entries, slopes)
        )

    def totals(self, predictors: Predictors, weights: np.ndarray, name: str) -> np.ndarray:
        """As `DeltaMethod` has them."""
        rows, value, gradient, slopes = self._linearised(predictors, name)
        gradient, given = weights @ gradient, np.zeros((len(weights), self.layout.size))
        if rows.has_fitted:
            by_u = weights @ sparse.hstack(rows.gradients(self.entries, slopes))
            gradient, given = gradient + by_u @ self._moves.T, self._near_mode[0].factor.forward(by_u)
        return np.column_stack([weights @ value, gradient, given, rows.innovations(self.entries, slopes, weights)])
