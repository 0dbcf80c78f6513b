import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gammaln, i0e, polygamma

from comjax import COMPoissonLogRate, log_normalizer
from tests.support import both_precisions, cmp_log_mass


def test_closed_forms():
    a = np.array([-30.0, -2, -1e-9, 0.5, 3, 9, 40, 600])
    np.testing.assert_allclose(log_normalizer(a, np.ones(8)), np.exp(a), rtol=1e-13)
    np.testing.assert_allclose(
        log_normalizer(a, np.full(8, 2.0))[1:], (np.log(i0e(2 * np.exp(a / 2))) + 2 * np.exp(a / 2))[1:], rtol=1e-13
    )
    np.testing.assert_allclose(
        log_normalizer(-np.abs(a), np.zeros(8))[1:6], -np.log(-np.expm1(-np.abs(a[1:6]))), rtol=1e-12
    )
    np.testing.assert_allclose(log_normalizer(a, np.full(8, np.inf)), np.logaddexp(0, a), rtol=1e-14)


@both_precisions
def test_every_valid_input_ends_without_nan(x64):
    top = 300 if x64 else 34
    sizes = 10.0 ** np.array([-top, -top // 2, -12, -3, 0, 0.5, 3, 12, top // 2, top])
    a, nu = (x.ravel() for x in np.meshgrid(np.r_[0, np.inf, -np.inf, sizes, -sizes], np.r_[0, np.inf, sizes]))
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_normalizer, (0, 1))))(a, nu)
    assert np.all(value >= 0)
    assert not np.isnan(slopes).any()
    assert np.all(np.isfinite(value[a < 0]))
    assert np.all(value[(nu == 0) & (a >= 0)] == np.inf)


def test_invalid_is_nan_and_divergent_is_infinite():
    a, nu = np.array([np.nan, 1, 1, -np.inf, 0, 1e300, 5, 0.5]), np.array([1, np.nan, -1e-9, -1, 0, 1, 1e-3, 1])
    np.testing.assert_allclose(log_normalizer(a, nu), [np.nan] * 4 + [np.inf] * 3 + [np.exp(0.5)])
    log_prob = COMPoissonLogRate(a, nu, validate_args=False).log_prob(0)
    np.testing.assert_allclose(log_prob, [np.nan] * 4 + [-np.inf] * 3 + [-np.exp(0.5)])


def test_log_z_is_finite_where_only_mu_overflows():
    assert log_normalizer(np.full(8, 0.712), np.full(8, 1e-3))[0] == pytest.approx(
        np.exp(712 + np.log(1e-3)), rel=1e-12
    )


def test_rate_one_with_a_tiny_nu():
    x = np.exp(np.linspace(0, 30, 300001))  # the sum is an integral here, to about 1e-11
    total = np.trapezoid(x * np.exp(-1e-12 * gammaln(x + 1)), np.log(x)) + 1.5
    assert log_normalizer(np.zeros(8), np.full(8, 1e-12))[0] == pytest.approx(np.log(total), rel=1e-11)


def cumulant(order, a=1.3, nu=0.7):
    mass, k = np.exp(cmp_log_mass(a, nu)), np.arange(2000)
    central = [mass @ (k - mass @ k) ** n for n in range(5)]
    return [mass @ k, central[2], central[3], central[4] - 3 * central[2] ** 2][order - 1]


def test_third_derivative_on_a_scan_carry():
    def through_scan(a):
        return jax.lax.scan(lambda carry, _: (carry, log_normalizer(carry, 0.7)), a, length=2)[1].mean()

    assert jax.jit(jax.grad(jax.grad(jax.grad(through_scan))))(1.3) == pytest.approx(cumulant(3), rel=1e-11)


def test_fourth_derivative_in_mixed_modes():
    derivative = jax.jacfwd(jax.grad(jax.jacfwd(jax.grad(log_normalizer))))
    assert jax.jit(derivative)(1.3, 0.7) == pytest.approx(cumulant(4), rel=1e-10)


def test_nested_vmap_broadcasts_like_the_plain_call():
    a, nu = np.linspace(-1, 3, 12).reshape(3, 4), np.array([0.6, 1.0, 2.5])
    nested = jax.vmap(jax.vmap(log_normalizer, (1, None)), (None, 0))(a, nu)
    np.testing.assert_allclose(nested, -cmp_log_mass(a.T, nu[:, None, None])[0], rtol=1e-13)


def test_hessian_at_large_counts():
    hessian = jax.jit(jax.hessian(lambda x: log_normalizer(x[0], x[1])))(jnp.array([np.log(1e8), 1.0]))
    slope = np.log(1e8) + polygamma(1, 1e8) / 2  # of log k! around the mean
    np.testing.assert_allclose(hessian, 1e8 * np.outer([1, -slope], [1, -slope]), rtol=1e-7)


def test_dtypes_and_shapes():
    assert jax.eval_shape(log_normalizer, np.float32(1), 2.0).dtype == np.float32
    assert jax.eval_shape(log_normalizer, 1, 2).dtype == np.float64
    assert jax.eval_shape(log_normalizer, jnp.ones(2, jnp.bfloat16), 2).dtype == np.float32
    assert log_normalizer(np.zeros((0, 3)), 1.0).shape == (0, 3)
    with pytest.raises(TypeError, match="complex"):
        log_normalizer(1j, 1.0)
