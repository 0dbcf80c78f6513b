import jax
import jax.numpy as jnp
import numpy as np
import pytest

from comjax.distributions.row_slopes import row_by_row

pytestmark = pytest.mark.both_versions


def test_row_by_row_has_the_derivatives_of_its_function():
    def function(a, b, count):
        return jnp.sin(a * b) * b**2 + count * a

    def total(apply, a, b):
        return (apply(a, b, np.arange(3)) * np.arange(1.0, 7).reshape(2, 3)).sum()

    point = np.array([0.3, -1.0, 2.0]), np.array([[0.7], [1.1]])
    got, want = (
        jax.jit(jax.hessian(total, (1, 2)), static_argnums=0)(apply, *point)
        for apply in (lambda *x: row_by_row(function, *x), function)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-13, atol=1e-14), got, want)


def test_an_infinite_slope_in_one_parameter_leaves_the_other_alone():
    slopes = jax.grad(lambda a, b: row_by_row(lambda a, b: jnp.sqrt(a) + 2 * b, a, b), (0, 1))(0.0, 1.0)
    assert slopes == (np.inf, 2)


def test_row_by_row_takes_whole_numbers_and_two_precisions_in_a_scan():
    def total(a, b):
        def step(count, _):
            return count + 1, row_by_row(lambda a, b, k: a * b.astype(a.dtype) * k, a, b, count)

        return jax.lax.scan(step, np.int32(1), length=3)[1].sum()

    slopes = jax.grad(total, (0, 1))(np.float32(2), np.float64(5))
    assert [(x.item(), x.dtype) for x in slopes] == [(30, np.float32), (12, np.float64)]
