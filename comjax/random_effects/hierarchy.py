"""The random effects under NUTS: their scales and correlations, and coordinates that suit groups of any size.

A centred effect mixes well where its group has much data, and a non-centred one where it has little. Here each level's
likelihood is stood in for by the normal one at the posterior mode, and the sampler moves the standardised residual from
the conditional law that this would give. That is the centred form in one limit and the non-centred in the other.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from comjax.arrays.either import xp
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.algebra.precision import Precision
from comjax.random_effects.algebra.tridiagonal import Band
from comjax.random_effects.mode import Joint, Mode


def factors_of(widths: list[int], spreads: Any) -> list[Any]:
    """Each term's triangular F, from all the standard deviations and then all the partial correlations."""
    sds, partials, factors = iter(spreads[: sum(widths)]), iter(spreads[sum(widths) :]), []
    for width in widths:
        partial, rows = {pair: next(partials) for pair in combinations(range(width), 2)}, []
        for j in range(width):
            left, row = next(sds), []
            for i in range(j):
                row.append(left * partial[i, j])
                left = left * xp.sqrt(1 - partial[i, j] ** 2)
            rows.append([*row, left, *[0.0] * (width - j - 1)])
        factors.append(xp.array(rows))
    return factors


def entries_of(widths: list[int], spreads: Any) -> Any:
    """A layout's entries. The autocorrelations follow the other spreads."""
    rest = spreads[sum(width * (width + 1) // 2 for width in widths) :]
    return xp.concatenate([*(x.ravel() for x in factors_of(widths, spreads)), xp.asarray(rest)])


def _by_level(precision: Array, score: Array, z: Array) -> tuple[Array, Array]:
    """The mean plus inverse(L') z for a precision L L' in each level, and the diagonal of L. The small matrices are
    written out, which is faster than a call for each."""
    size = range(len(z))
    root, middle, u = dict[tuple[int, int], Array](), list[Array](), dict[int, Array]()
    for i in size:
        for j in size[: i + 1]:
            rest = precision[i, j] - sum(root[i, k] * root[j, k] for k in size[:j])
            root[i, j] = jnp.sqrt(rest) if i == j else rest / root[j, j]
        middle.append((score[i] - sum(root[i, k] * middle[k] for k in size[:i])) / root[i, i])
    for i in reversed(size):
        u[i] = (middle[i] + z[i] - sum(root[k, i] * u[k] for k in size[i + 1 :])) / root[i, i]
    return jnp.stack([u[i] for i in size]), jnp.stack([root[i, i] for i in size])


def _along_series(precision: Band, score: Array, z: Array) -> tuple[Array, Array]:
    """The same for a tridiagonal precision."""

    def down(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        root = jnp.sqrt(row[0] - last[0] ** 2)
        below, middle = row[1] / root, (row[2] - last[0] * last[1]) / root
        return (below, middle), (root, below, middle)

    def up(later: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        return (own := (row[2] - row[1] * later) / row[0]), own

    zero = jnp.zeros((), z.dtype)
    root, below, middle = lax.scan(down, (zero, zero), (*precision, score))[1]
    return lax.scan(up, zero, (root, below, middle + z), reverse=True)[1], root


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Level:
    """One random term. The levels are on the last axis.

    Attributes:
        information, score: The stand-in's log-likelihood is b . score - b . information . b / 2.
        drift: The slopes of the score in the coefficients, which are on its first axis.
        parts: The place of each column's predictor.
    """

    columns: Any
    codes: Any
    basis: Any
    precision: Precision
    information: Any
    score: Any
    drift: Any
    parts: tuple[int, ...] = field(metadata={"static": True})

    def effects(self, factor: Array, rho: Any, coefficients: Array, z: Array) -> tuple[Array, Array]:
        """u, and its log density in z."""
        own, curvature = self.precision.matrix(rho), jnp.einsum("ia,ijl,jb->abl", factor, self.information, factor)
        score = factor.T @ (self.score + jnp.tensordot(coefficients, self.drift, 1))
        if own.off is None:
            u, root = _by_level(curvature + own.diagonal * jnp.eye(len(z))[..., None], score, z)
        else:
            u, root = (
                x[None] for x in _along_series(own._replace(diagonal=own.diagonal + curvature[0, 0]), score[0], z[0])
            )
        return u, (self.precision.log_determinant(rho) - jnp.sum(u * own.times(u))) / 2 - jnp.log(root).sum()

    def added(self, predictors: list[Array], effects: Array) -> list[Array]:
        predictors, at_rows = list(predictors), effects[:, self.codes] if self.basis is None else effects @ self.basis.T
        for part, column, values in zip(self.parts, self.columns, at_rows, strict=True):
            predictors[part] = predictors[part] + column * values
        return predictors


def parameters_of(levels: tuple[Level, ...], entries: Array) -> Iterator[tuple[Level, Array, Any]]:
    """Each with its F and any autocorrelation."""
    first, later = 0, sum(len(level.parts) ** 2 for level in levels)
    for level in levels:
        width, count = len(level.parts), level.precision.parameters
        yield level, entries[first : first + width**2].reshape(width, width), entries[later] if count else None
        first, later = first + width**2, later + count


def prior_levels(layout: Layout, coefficients: int) -> tuple[Level, ...]:
    """With no stand-in for the counts, which is the non-centred form."""
    found = []
    for term, span in zip(layout.terms, layout.spans, strict=True):
        shape, precision = (len(span), len(term.levels)), layout.blocks[span[0]].precision
        none = np.zeros((len(span), *shape)), np.zeros(shape), np.zeros((coefficients, *shape))
        found.append(Level(term.matrix.T, term.codes, term.basis, precision, *none, term.parts))
    return tuple(found)


def make_levels(joint: Joint, mode: Mode, to_scaled: np.ndarray) -> tuple[Level, ...]:
    """`to_scaled` maps the coefficients to the joint's."""
    layout, levels, precisions = joint.by_term, [], joint.by_term.precisions(mode.entries)
    slopes = -mode.factor.solve(to_scaled.T @ joint.across(mode)[layout.count :])
    terms = zip(layout.spans, layout.factors(mode.entries), layout.by_term(np.vstack([mode.u, slopes])), strict=True)
    for level, (span, factor, u) in zip(prior_levels(layout, len(slopes)), terms, strict=True):
        weights = level.columns[:, None] * level.columns * mode.rows.hessian[np.ix_(level.parts, level.parts)]
        values, vectors = np.linalg.eigh(layout.blocks[span[0]].gather_squares(weights).transpose(2, 0, 1))
        information = np.einsum("lik,lk,ljk->ijl", vectors, np.maximum(values, 0), vectors)
        scores = np.einsum("ijl,cjl->cil", information, factor @ u) + np.linalg.inv(factor).T @ precisions[
            span[0]
        ].times(u)
        levels.append(replace(level, information=information, score=scores[0], drift=scores[1:]))
    return tuple(levels)
