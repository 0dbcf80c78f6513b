"""The conditional mode: the u that minimises the rows' loss plus u' Q u / 2."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from comjax.model.families.family import Derivatives
from comjax.model.row_derivatives import row_derivatives
from comjax.model.structure import Data, Structure
from comjax.random_effects.algebra.elimination import Factor
from comjax.random_effects.algebra.layout import Layout, Loadings, along
from comjax.random_effects.algebra.packing import Packed
from comjax.random_effects.algebra.pattern import Pattern
from comjax.random_effects.algebra.tridiagonal import Band

_ROWS_A_CALL = 2**16  # enough to hide the cost of a call, and few enough to stay in the cache
_TOLERANCE = 1e-10  # on the decrement; the step that is left enters the likelihood to first order
_MOST_TRIALS = 40
_LONGEST_STEP = 3.0  # in any row's predictor


class Mode(NamedTuple):
    """`rows` has the loss of each row, and `step` is Newton's next one."""

    u: np.ndarray
    entries: np.ndarray
    loadings: Loadings
    linear: list[np.ndarray]
    rows: Derivatives
    value: float
    gradient: np.ndarray
    factor: Factor
    step: np.ndarray


class Joint:
    """The joint density of the counts and u. Its parameters x are the layout's entries, then the coefficients.

    Attributes:
        by_term: The layout as it was given, with a block for each column of each term.
        layout: The same with fewer blocks, in which the work is done.
    """

    def __init__(self, structure: Structure, data: Data, layout: Layout) -> None:
        self.structure, self.data, self.by_term, self.layout = structure, data, layout, Packed(layout)
        self.pattern = Pattern(self.layout.blocks)

    def losses(self, cases: list[list[np.ndarray]]) -> Iterator[Derivatives]:
        """The rows' weighted losses at each set of predictors. Small sets share a call."""
        size, varied = len(self.data.y), self.layout.parts
        count = max(_ROWS_A_CALL // size, 1)
        for batch in (cases[first : first + count] for first in range(0, len(cases), count)):
            linear = [
                own[0] if len(own[0]) == 1 and part not in varied else np.concatenate(own)
                for part, own in enumerate(zip(*batch, strict=True))
            ]
            ends, pieces = [np.tile(x, len(batch)) for x in (self.data.y, self.data.upper) if x is not None], []
            for rows in (slice(first, first + _ROWS_A_CALL) for first in range(0, len(ends[0]), _ROWS_A_CALL)):
                own = [x if len(x) == 1 else x[rows] for x in linear]
                pieces.append(row_derivatives(self.structure, own, *(x[rows] for x in ends)))
            whole = [np.concatenate(x, -1) if len(x) > 1 else x[0] for x in zip(*pieces, strict=True)]
            for i in range(len(batch)):
                yield Derivatives(*(-self.data.weights * x[..., i * size : (i + 1) * size] for x in whole))

    def factor(self, loadings: Loadings, curve: np.ndarray, precisions: list[Band]) -> Factor:
        def weight(a: int, b: int) -> np.ndarray:
            return along(loadings[a], {i: along(loadings[b], curve[i]) for i in loadings[a]})

        return Factor(self.pattern, weight, precisions)

    def mode(self, x: np.ndarray, start: np.ndarray) -> Mode | None:
        """By Newton's method from `start`; None if it finds no proper minimum."""
        layout, count = self.layout, self.layout.count
        loadings, fixed = layout.loadings(entries := x[:count]), self.data.predictors(x[count:])
        precisions = layout.precisions(entries)
        constant = sum(layout.blocks[a].precision.log_determinant(layout.rho(entries, a)) for a in layout.correlated)
        u, step, lowest, expected = start, np.zeros(layout.size), np.inf, 0.0
        for _ in range(_MOST_TRIALS):
            linear = layout.added(fixed, loadings, trial := u + step)
            (rows,) = self.losses([linear])
            prior = np.concatenate([q.times(trial[x.place]) for q, x in zip(precisions, layout.blocks, strict=True)])
            value = rows.value.sum() + (trial @ prior - constant) / 2
            if not value + 0 * rows.hessian.sum() <= lowest - 1e-4 * expected + 1e-12 * abs(value) or value == np.inf:
                if not step.any():
                    return None
                step, expected = step / 3, expected / 3
                continue
            u, lowest, gradient = trial, value, layout.gathered(loadings, rows.gradient) + prior
            factor = self.factor(loadings, rows.hessian, precisions)
            step = -factor.solve(gradient)
            if (expected := -gradient @ step) <= _TOLERANCE + 1e-15 * abs(value):
                return (
                    Mode(u, entries, loadings, linear, rows, value, gradient, factor, step) if factor.is_exact else None
                )
            moves = layout.added([0.0] * len(linear), loadings, step)
            excess = max(np.max(np.abs(moves[i]) / (_LONGEST_STEP + np.abs(linear[i]) / 2)) for i in layout.parts)
            step, expected = step / max(excess, 1), expected / max(excess, 1)
        return None

    def scores(self, mode: Mode) -> list[tuple[int, np.ndarray]]:
        """For each entry, its block and its slope of the gradient in that block, at fixed predictors."""
        layout, blocks = self.layout, self.layout.blocks
        found = [(a, blocks[a].gather(column * mode.rows.gradient[part])) for column, part, a in layout.entries]
        for a in layout.correlated:
            found.append((a, blocks[a].precision.slopes(layout.rho(mode.entries, a))[0].times(mode.u[blocks[a].place])))
        return found

    def columns(self, mode: Mode) -> list[tuple[int, Any]]:
        """For each entry, the predictor that it moves and the slope of that in each row."""
        u, none = self.layout.at_rows(mode.u), (0, np.zeros(len(self.data.y)))
        return [(part, column * u[a]) for column, part, a in self.layout.entries] + [none] * len(self.layout.correlated)

    def across(self, mode: Mode) -> np.ndarray:
        """The second derivatives in x and u."""
        layout, curve = self.layout, mode.rows.hessian
        parts, columns = map(np.array, zip(*self.columns(mode), strict=True))
        by_part = [(parts, columns), *((part, matrix.T) for part, matrix in enumerate(self.data.matrices))]
        found = np.vstack(
            [layout.gathered(mode.loadings, {i: curve[part, i] * x for i in layout.parts}) for part, x in by_part]
        )
        for row, (a, score) in zip(found, self.scores(mode), strict=False):
            row[layout.blocks[a].place] += score
        return found
