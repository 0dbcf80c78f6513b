import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from comjax.random_effects.algebra.elimination import Factor, positive_factor
from comjax.random_effects.algebra.layout import EffectBlock
from comjax.random_effects.algebra.pattern import Pattern
from comjax.random_effects.algebra.precision import Precision
from comjax.random_effects.algebra.selected_inverse import SelectedInverse
from comjax.random_effects.algebra.tridiagonal import Band

RNG = np.random.default_rng(0)
FINE, WIDE = np.arange(400) % 120, RNG.integers(0, 100, 400)
CODES = {"a": FINE, "b": FINE // 4, "c": FINE // 24, "wide": WIDE, "few": WIDE % 7, "row": np.arange(400)}
CODES |= {"panel": FINE, "series": WIDE // 2, "smooth": 0 * FINE, "by": 0 * FINE}
TIMES = {
    "panel": np.array([np.arange(120) // 12, np.cumsum(RNG.integers(1, 4, 120))]),
    "series": np.array([np.zeros(50, int), np.cumsum(RNG.integers(1, 3, 50))]),
}
RHO = -0.7


def times_of(name):
    return np.vstack([TIMES[name], TIMES[name][1] % 2]).astype(float) if name in TIMES else None


def blocks_of(groups):
    size = 0
    for name in groups.split():
        basis = RNG.normal(size=(400, 5)) if name == "smooth" else None
        place = slice(size, size := size + (CODES[name].max() + 1 if basis is None else 5))
        if name == "by":  # the curves of 7 levels, with 3 effects each
            basis, cells = RNG.normal(size=(400, 3)), 3 * (WIDE % 7)[:, None] + np.arange(3)
            spread = sparse.csr_array((basis.ravel(), cells.ravel(), 3 * np.arange(401)))
            yield EffectBlock(
                name, CODES[name], slice(place.start, size := place.start + 21), basis=basis, spread=spread
            )
            continue
        yield EffectBlock(name, CODES[name], place, Precision.of(times_of(name)), basis)


def covariance_of(block):
    if block.group not in TIMES:
        return np.eye(block.size)
    series, time = TIMES[block.group]
    return (series == series[:, None]) * RHO ** np.abs(time - time[:, None])


@pytest.mark.parametrize(
    "groups",
    [
        *("a", "a a a", "c a b", "a few", "a wide", "b a few a wide c few", "c c few"),
        *("panel", "panel c", "panel b", "row a panel c few", "panel series wide", "a series"),
        *("smooth", "smooth smooth few a", "smooth panel c series"),
        *("by", "by by smooth", "a by few", "smooth panel by series"),
    ],
)
def test_the_factor_agrees_with_dense_algebra(groups):
    blocks = list(blocks_of(groups))
    loadings = RNG.normal(size=(len(blocks), 400))
    pieces = [block.at_rows(np.eye(block.size)).T for block in blocks]
    z = np.hstack([x * loading[:, None] for x, loading in zip(pieces, loadings, strict=True)])
    inverse = np.linalg.inv(np.linalg.inv(scipy.linalg.block_diag(*map(covariance_of, blocks))) + z.T @ z)
    factor = Factor(Pattern(blocks), lambda a, b: loadings[a] * loadings[b], [x.precision.matrix(RHO) for x in blocks])
    assert factor.is_exact
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1])
    np.testing.assert_allclose(factor.solve(v := RNG.normal(size=(3, len(inverse)))), v @ inverse, atol=1e-12)
    selected = SelectedInverse(factor)
    for a, b in np.ndindex(len(blocks), len(blocks)):
        expected = (pieces[a] @ inverse[blocks[a].place, blocks[b].place] * pieces[b]).sum(1)
        np.testing.assert_allclose(selected.between(a, b), expected, atol=1e-12)
    for a, block in ((a, block) for a, block in enumerate(blocks) if block.group in TIMES):
        linked, own = block.precision.gaps[:-1] > 0, inverse[block.place, block.place]
        np.testing.assert_allclose(selected.band(a).off[:-1][linked], np.diag(own, 1)[linked], atol=1e-12)
    anywhere = [RNG.permutation(x) + RNG.permutation(x) for x in pieces]
    expected = (np.hstack(anywhere) @ inverse * np.hstack(anywhere)).sum(1)
    np.testing.assert_allclose(selected.quadratic(list(map(sparse.csr_array, anywhere))), expected)


@pytest.mark.parametrize("groups", ["a few", "panel few"])
def test_an_indefinite_hessian_still_gives_a_step_downhill(groups):
    blocks, weights, v = list(blocks_of(groups)), RNG.normal(size=400), RNG.normal(size=127)
    factor = Factor(Pattern(blocks), lambda a, b: weights, [blocks[0].precision.matrix(RHO), Band(1.0)])
    assert not factor.is_exact
    assert v @ factor.solve(v) > 0


def test_a_huge_curvature_leaves_the_small_pivots_their_least_size():
    for rng in map(np.random.default_rng, range(300)):
        row = rng.normal(size=4) * 10.0 ** rng.uniform(0, 58, 4)
        assert np.abs(np.diag(positive_factor(np.eye(4) - np.outer(row, row)))).min() > 0.2
