"""The negative binomial's tails under JAX, where a continued fraction spares the sum."""

import jax
import mpmath
import numpy as np
import pytest

import comjax
from comjax.laws.beta_fraction import beta_fraction
from tests.support import both_precisions

pytestmark = pytest.mark.unoptimised


@both_precisions
def test_the_fraction_is_exact_wherever_it_says_so(x64):
    rng = np.random.default_rng(0)
    a, b = np.exp(rng.uniform(-4, 8, (2, 600))).astype(np.float32).astype(float)
    x = (rng.uniform(0.2, 1, 600) * (a + 1) / (a + b + 2)).astype(np.float32).astype(float)
    found, holds = map(np.asarray, jax.jit(beta_fraction)(a, b, x))
    expected = [float(mpmath.hyp2f1(p + q, 1, p + 1, z)) for p, q, z in zip(a[holds], b[holds], x[holds], strict=True)]
    assert holds[(a < 30) & (b < 30) & (b > 0.5)].all()
    assert not holds.all()
    np.testing.assert_allclose(found[holds], expected, rtol=1e-12 if x64 else 3e-5)


@pytest.mark.slow
def test_slopes_of_a_tail_at_whole_and_fractional_theta():
    """A whole theta ends the fraction early, but not its slope."""
    k, mean, theta = np.array([3, 12, 40, 0]), np.array([4.0, 4.0, 9.0, 30.0]), np.array([2.0, 3.0, 1.0, 2.5])

    def tails(mean, theta):
        return comjax.NegativeBinomial(mean, theta).log_sf(k)

    slopes = jax.jit(jax.grad(lambda *x: tails(*x).sum(), (0, 1)))(mean, theta)
    for slope, (a, b) in zip(slopes, 1e-5 * np.eye(2), strict=True):
        expected = (tails(mean + a, theta + b) - tails(mean - a, theta - b)) / 2e-5
        np.testing.assert_allclose(slope, expected, rtol=1e-7)
