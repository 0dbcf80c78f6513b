import numpy as np
import pytest

from comjax.regression.mixed.elimination import Factor, Pattern
from comjax.regression.mixed.layout import Slot

RNG = np.random.default_rng(0)
FINE, WIDE = np.arange(400) % 120, RNG.integers(0, 100, 400)
CODES = {"a": FINE, "b": FINE // 4, "c": FINE // 24, "wide": WIDE, "few": WIDE % 7}


@pytest.mark.parametrize("groups", ["a", "a a a", "c a b", "a few", "a wide", "b a few a wide c few", "c c few"])
def test_the_factor_agrees_with_dense_algebra(groups):
    slots, size, rows = [], 0, np.arange(400)
    for name in groups.split():
        slots.append(Slot(name, 0, CODES[name], slice(size, size := size + CODES[name].max() + 1)))
    loadings = RNG.normal(size=(len(slots), 400))

    def dense(codes):
        z = np.zeros((400, size))
        for slot, own, loading in zip(slots, codes, loadings, strict=True):
            z[rows, slot.place.start + own] = loading
        return z

    z, v = dense([slot.codes for slot in slots]), RNG.normal(size=(3, size))
    inverse = np.linalg.inv(np.eye(size) + z.T @ z)
    factor = Factor(Pattern(slots), lambda a, b: loadings[a] * loadings[b])
    assert factor.is_exact
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1])
    np.testing.assert_allclose(factor.solve(v), v @ inverse, atol=1e-12)
    between = factor.inverse()
    for a, b in np.ndindex(len(slots), len(slots)):
        places = (slots[i].place.start + slots[i].codes for i in (a, b))
        np.testing.assert_allclose(between(a, b), inverse[*places], atol=1e-12)
    anywhere = [RNG.permutation(slot.codes) for slot in slots]
    np.testing.assert_allclose(
        factor.variances(anywhere, loadings), (dense(anywhere) @ inverse * dense(anywhere)).sum(1)
    )


def test_an_indefinite_hessian_still_gives_a_step_downhill():
    slots = [Slot("a", 0, FINE, slice(0, 120)), Slot("few", 0, WIDE % 7, slice(120, 127))]
    weights, v = RNG.normal(size=400), RNG.normal(size=127)
    factor = Factor(Pattern(slots), lambda a, b: weights)
    assert not factor.is_exact
    assert v @ factor.solve(v) > 0
