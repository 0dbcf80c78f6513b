"""The random effects under NUTS: their scales and correlations, and coordinates that suit groups of any size.

A centred effect mixes well where its group has much data, and a non-centred one where it has little. Here each level's
likelihood is stood in for by the normal one at the posterior mode, and the sampler moves the standardised residual from
the conditional law that this would give. That is the centred form in one limit and the non-centred in the other.
"""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from comjax.regression.mixed.layout import add_up
from comjax.regression.mixed.mode import Joint, Mode
from comjax.series.arrays import xp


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Level:
    """One random term. The levels are on the last axis.

    Attributes:
        information, pull: The stand-in's log-likelihood is b . pull - b . information . b / 2.
        drift: The slopes of the pull in the coefficients, which are on its first axis.
    """

    columns: Any
    codes: Any
    information: Any
    pull: Any
    drift: Any
    part: int = field(metadata={"static": True})

    def effects(self, factor: Array, coefficients: Array, z: Array) -> tuple[Array, Array]:
        """u, and its log density in z. The small matrices are written out, which is faster than a call for each."""
        size = range(len(factor))
        precision = jnp.einsum("ia,ijl,jb->abl", factor, self.information, factor)
        pull = factor.T @ (self.pull + jnp.tensordot(coefficients, self.drift, 1))
        root, middle, u = dict[tuple[int, int], Array](), list[Array](), dict[int, Array]()
        for i in size:
            for j in size[: i + 1]:
                rest = precision[i, j] - sum(root[i, k] * root[j, k] for k in size[:j])
                root[i, j] = jnp.sqrt(1 + rest) if i == j else rest / root[j, j]
            middle.append((pull[i] - sum(root[i, k] * middle[k] for k in size[:i])) / root[i, i])
        for i in reversed(size):
            u[i] = (middle[i] + z[i] - sum(root[k, i] * u[k] for k in size[i + 1 :])) / root[i, i]
        return jnp.stack([u[i] for i in size]), -jnp.sum(sum(u[i] ** 2 / 2 + jnp.log(root[i, i]) for i in size))


def make_levels(joint: Joint, mode: Mode, entries: np.ndarray, to_scaled: np.ndarray) -> tuple[Level, ...]:
    """`to_scaled` maps the coefficients to the joint's."""
    layout, levels = joint.layout, []
    slopes = -mode.factor.solve(to_scaled.T @ joint.across(mode)[len(entries) :])
    for term, part, factor, u, moves in zip(
        layout.terms,
        layout.term_parts,
        layout.factors(entries),
        layout.by_term(mode.u),
        layout.by_term(slopes),
        strict=True,
    ):
        columns = term.matrix.T
        curve = add_up(term.codes, columns[:, None] * columns * mode.rows.hessian[part, part], len(term.levels))
        values, vectors = np.linalg.eigh(curve.transpose(2, 0, 1))
        information = np.einsum("lik,lk,ljk->ijl", vectors, np.maximum(values, 0), vectors)
        to_pull = np.einsum("ijl,ja->ial", information, factor) + np.linalg.inv(factor).T[..., None]
        pull, drift = np.einsum("ial,al->il", to_pull, u), np.einsum("ial,cal->cil", to_pull, moves)
        levels.append(Level(columns, term.codes, information, pull, drift, part))
    return tuple(levels)
