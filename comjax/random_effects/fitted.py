"""Predictions of a mixed fit with their errors, given the groups' effects or averaged over them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.linalg
from scipy import sparse

from comjax.design.blocks import Design, Predictors
from comjax.model.fitted import squared_lengths
from comjax.model.row_laws import ask, in_float64, linear_predictors, to_coefficients, with_differences, with_slopes
from comjax.model.scaling import part_slices, unscaled_data
from comjax.model.structure import DISPERSION, Structure
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.algebra.packing import Packed
from comjax.random_effects.algebra.selected_inverse import SelectedInverse
from comjax.random_effects.averaging import average
from comjax.random_effects.mode import Joint, Mode
from comjax.random_effects.new_rows import NewRows

_Rows = TypeVar("_Rows", bound=Predictors)
_CELLS_A_BATCH = 2**21
_NUDGE = 1e-4  # of an entry, in its standard errors


class Effects(NamedTuple):
    """The random part of a fit.

    Attributes:
        entries: Those of each term's F, row by row, where F F' is the covariance of its effects. Then each
            autocorrelation.
        root: The rows for them that go under the coefficients' in a root of the covariance of both.
        modes: The conditional mode of u, where the effects are F u.
        is_fallback: Whether the quadrature stands in for a Laplace's approximation that broke down.
        held: The standard deviations that the user fixed, by name.
        is_rough: Whether the fit converged although the approximation broke down in another climb.
        is_chosen: Whether the nodes were chosen for their accuracy, so that a comparison may choose others.
    """

    entries: np.ndarray
    root: np.ndarray
    modes: np.ndarray
    quadrature: int
    is_fallback: bool = False
    held: Mapping[str, float] = {}
    is_rough: bool = False
    is_chosen: bool = False


class _Linearised(NamedTuple):
    """Each row's value, its gradient times the parameters' root at a fixed u, and its slopes in its predictors. Those
    that are `unmixed` are 0 where the value is an average over the effects, whose own errors then add nothing."""

    rows: NewRows
    value: np.ndarray
    gradient: np.ndarray
    slopes: np.ndarray
    unmixed: np.ndarray


class RandomFit:
    """An error has three parts: that of the parameters, which the modes follow, that of u given them, and that of a
    new time given u. A `sandwich` is a root of the covariance of the coefficients and u, and stands for them all."""

    def __init__(
        self, structure: Structure, design: Design, coefficients: Any, root: Any, effects: Effects, sandwich: Any
    ) -> None:
        self._structure, self._design, self.coefficients = structure, design.with_weight(), coefficients
        self.entries, self.modes, self.layout = effects.entries, effects.modes, Layout(self._design)
        self._root, self._sandwich = np.vstack([effects.root, root]), sandwich
        if sandwich is not None:
            self._root = np.pad(sandwich[: len(root)], ((self.layout.count, 0), (0, 0)))

    @cached_property
    @in_float64()
    def _near_mode(self) -> tuple[Mode, np.ndarray]:
        """The mode, and the second derivatives there in the parameters and u."""
        joint = Joint(self._structure, unscaled_data(self._design), self.layout)
        if (mode := joint.mode(np.r_[self.entries, self.coefficients], self.modes)) is None:
            raise ValueError("The random effects have no errors, because the fit did not reach a maximum.")
        return mode, joint.across(mode)

    @cached_property
    def _inverse(self) -> SelectedInverse:
        return SelectedInverse(self._near_mode[0].factor)

    @cached_property
    def _moves(self) -> np.ndarray:
        """How the mode moves with each column of the parameters' root."""
        if self._sandwich is not None:
            return self._sandwich[len(self.coefficients) :].T
        return -self._near_mode[0].factor.solve(self._root.T @ self._near_mode[1])

    def effect_errors(self) -> list[np.ndarray]:
        """For each term but the smooths, the standard deviation of each effect, given the counts and the parameters."""
        layout, found, packed = self.layout, [], Packed(self.layout).places
        for term, span, factor in zip(layout.terms, layout.spans, layout.factors(self.entries), strict=True):
            covariance, own = np.zeros((len(span), len(span), len(term.levels))), [packed[a] for a in span]
            if term.basis is None:
                covariance[..., term.codes] = [[self._inverse.between(a, b) for b in own] for a in own]
                covariance[np.diag_indices(len(span))] = [self._inverse.band(a).diagonal for a in own]
            found.append(np.sqrt(np.einsum("ia,abl,ib->il", factor, covariance, factor)))
        return found

    def given_modes(self, predictors: _Rows) -> _Rows:
        """The same rows with the modes in their offsets."""
        blocks = predictors.blocks
        offsets = NewRows(predictors).predictors([x.offset for x in blocks.values()], self.entries, self.modes)
        pairs = zip(blocks.items(), offsets, strict=True)
        return replace(predictors, blocks={part: x._replace(offset=offset, random=()) for (part, x), offset in pairs})

    def drawn(
        self, predictors: Predictors, random: np.random.Generator, draws: int, at_modes: bool
    ) -> list[np.ndarray]:
        """The predictors, one row a draw of the new effects. The fitted ones are drawn too for a forecast, and
        unless `at_modes` for every row."""
        rows, linear = NewRows(predictors), linear_predictors(predictors, self.coefficients)
        is_drawn = rows.are_forecasts(self.layout) | (not at_modes)
        if not is_drawn.any():
            return rows.predictors(linear, self.entries, self.modes, random, draws)
        errors = self._near_mode[0].factor.backward(random.normal(size=(draws, self.layout.size)))
        found = rows.predictors(linear, self.entries, self.modes, random, draws)
        moves = rows.predictors([0.0] * len(linear), self.entries, errors)
        return [
            x + move * is_drawn if i in rows.parts else x for i, (x, move) in enumerate(zip(found, moves, strict=True))
        ]

    def drawn_with_coefficients(
        self, predictors: Predictors, random: np.random.Generator, draws: int
    ) -> list[np.ndarray]:
        """The predictors with all effects drawn, and the coefficients too, given the dispersion and the variances."""
        count, places = self.layout.count, part_slices(self._design)
        of_spreads = np.vstack([self._root[:count], self._root[count:][places.get(DISPERSION, slice(0))]])
        errors = scipy.linalg.null_space(of_spreads, 1e-12).T
        errors = random.normal(size=(draws, len(errors))) @ errors
        by_part = (errors @ self._root[count:][places[part]].T @ x.matrix.T for part, x in predictors.blocks.items())
        moves = NewRows(predictors).predictors(list(by_part), self.entries, errors @ self._moves)
        found = self.drawn(predictors, random, draws, at_modes=False)
        return [x + move for x, move in zip(found, moves, strict=False)] + found[len(moves) :]

    def _mixed_over(self, rows: NewRows, name: str | None) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The forecasts whose answer `name` averages over what the counts leave unknown of their effects, and as a
        function of the entries the covariance that this and new groups add to the predictors'."""
        is_typical = name is None or (name in ("mean", "share", "count") and not rows.averages_times)
        chosen, count = rows.are_forecasts(self.layout) & (not is_typical), len(self._structure.parts)
        if not chosen.any():
            return chosen, rows.covariance

        def by_pairs(variance: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            """The covariances of the predictors, from the variances of their sums."""
            found = np.zeros((count, count, len(chosen)))
            for i, j in sorted(combinations_with_replacement(rows.parts, 2), key=np.ptp):
                own = variance(np.outer(np.isin(range(count), (i, j)), chosen) * 1.0)
                found[i, j] = found[j, i] = own if i == j else (own - found[i, i] - found[j, j]) / 2
            return found

        of_u = by_pairs(lambda slopes: self._variances(rows.gradients(self.entries, slopes)))
        return chosen, lambda entries: rows.covariance(entries) + of_u + by_pairs(partial(rows.innovations, entries))

    def covariance(self, predictors: Predictors, name: str | None) -> np.ndarray:
        """What each row's answer `name` averages over. For None, that is new groups alone."""
        return self._mixed_over(NewRows(predictors), name)[1](self.entries)

    def _variances(self, by_u: list[sparse.csr_array]) -> np.ndarray:
        """Given the parameters, those of functions with these gradients in each block of u."""
        whole = sparse.hstack(by_u, format="csr")
        return self._inverse.quadratic([whole[:, block.place] for block in self._inverse.blocks])

    @in_float64()
    def _linearised(self, predictors: Predictors, name: str) -> _Linearised:
        rows, fixed, structure = NewRows(predictors), linear_predictors(predictors, self.coefficients), self._structure
        is_mixed, covariance = self._mixed_over(rows, name)
        is_averaged = rows.is_averaged or is_mixed.any()

        def answer(entries: np.ndarray) -> Any:
            return partial(average, structure, covariance(entries)) if is_averaged else partial(ask, structure)

        def value_at(entries: np.ndarray) -> np.ndarray:
            return answer(entries)(name, rows.predictors(fixed, entries, self.modes))

        linear, count = rows.predictors(fixed, self.entries, self.modes), rows.count
        if is_averaged:
            value, slopes = with_differences(partial(answer(self.entries), name), linear, len(structure.parts))
        else:
            value, slopes = with_slopes(structure, name, linear)
        by_entry, u = np.zeros((count, len(value))), rows.fitted_values(self.modes)
        for k, size in enumerate(_NUDGE * np.fmin(np.linalg.norm(self._root[:count], axis=1), 1)):
            if k < len(rows.entries) and (a := rows.entries[k][2]) in u:
                by_entry[k] = slopes[rows.entries[k][1]] * rows.entries[k][0] * u[a]
            elif size:
                step = size * (np.arange(count) == k)
                by_entry[k] = (value_at(self.entries + step) - value_at(self.entries - step)) / (2 * size)
        gradient = np.hstack([by_entry.T, to_coefficients(predictors, slopes)]) @ self._root
        return _Linearised(rows, value, gradient, slopes, slopes * ~is_mixed)

    def means_and_errors(self, predictors: Predictors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, mean, gradient, slopes, unmixed = self._linearised(predictors, "mean")
        if rows.has_fitted:
            gradient += sparse.hstack(rows.gradients(self.entries, slopes)) @ self._moves.T
        if not rows.has_fitted or self._sandwich is not None:
            return mean, np.linalg.norm(gradient, axis=1), gradient
        given = self._variances(rows.gradients(self.entries, unmixed)) + rows.innovations(self.entries, unmixed)
        return mean, np.sqrt((gradient**2).sum(1) + given), gradient

    def totals(
        self, predictors: Predictors, weights: sparse.csr_array, name: str, of_population: bool = False
    ) -> sparse.csr_array:
        """After the value comes the gradient in u, and then those in independent errors.

        The mean of the fitted groups is known well, since an error of the intercept is made up by their effects. As an
        estimate `of_population` it has the whole of that error, so there the effects of groups and series stay still.
        """
        rows, value, gradient, slopes, unmixed = self._linearised(predictors, name)
        gradient, by_u = weights @ gradient, sparse.csr_array((weights.shape[0], self.layout.size))
        moves = [x.basis is not None or not of_population for x in self.layout.blocks]

        def in_u(slopes: np.ndarray) -> sparse.csr_array:
            own = rows.gradients(self.entries, slopes)
            return weights @ sparse.hstack([x * does for x, does in zip(own, moves, strict=True)])

        if rows.has_fitted:
            gradient = gradient + in_u(slopes) @ self._moves.T
        if rows.has_fitted and self._sandwich is None:
            by_u = in_u(unmixed)
        columns = (weights @ value)[:, None], by_u, gradient, *rows.innovation_roots(self.entries, unmixed, weights)
        return sparse.hstack(list(map(sparse.csr_array, columns)), format="csr")

    def variances_of_totals(self, gradients: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """A total of few effects takes entries of the inverse, one for each pair. One of many takes a solve."""
        size = self.layout.size
        by_u, found = gradients[:, :size], squared_lengths(gradients[:, size:])
        lengths = np.diff(by_u.indptr).astype(float)
        if (few := np.flatnonzero((lengths > 0) & (lengths**2 <= size))).size:
            found[few] += self._variances([by_u[few]])
        many = np.flatnonzero(lengths**2 > size)
        for rows in np.array_split(many, len(many) * size // _CELLS_A_BATCH + 1) if many.size else ():
            found[rows] += (self._near_mode[0].factor.forward(by_u[rows].toarray()) ** 2).sum(1)
        return found, gradients[:, size : size + self._root.shape[1]].toarray()

    def roots_of_totals(self, gradients: sparse.csr_array) -> np.ndarray:
        by_u, others = np.split(gradients.toarray(), [self.layout.size], axis=1)
        return np.hstack([self._near_mode[0].factor.forward(by_u) if by_u.any() else by_u, others])
