import jax
import numpy as np
import pytest

from comjax import log_normalizer_bounds
from tests.reference.tables import Tables
from tests.support import both_precisions


def rounding(t, dtype):
    """The rounding that the docstring states."""
    return (
        8 * np.finfo(dtype).eps * (t.log_z + t["mean"] * (t.log_rate.abs() + t.nu * np.log(t["mean"] + 2))).to_numpy()
    )


@both_precisions
@pytest.mark.parametrize("rtol", [None, 1e-4, 0.3])
def test_bounds_enclose_the_reference(rtol, x64):
    t = Tables(not x64).cmp()
    bounds = log_normalizer_bounds(t.log_rate.to_numpy(), t.nu.to_numpy(), rtol=rtol)
    slack = rounding(t, bounds.lower.dtype)
    assert bounds.converged.all()
    assert np.all(bounds.lower <= t.log_z.to_numpy() + slack)
    assert np.all(bounds.upper >= t.log_z.to_numpy() - slack)
    assert np.all(bounds.upper - bounds.lower <= (rtol or np.finfo(bounds.lower.dtype).eps) + slack)


def test_bounds_still_hold_when_the_terms_run_out():
    t = Tables(False).cmp()
    bounds = log_normalizer_bounds(t.log_rate.to_numpy(), t.nu.to_numpy(), max_terms=50)
    short, slack = ~np.asarray(bounds.converged), rounding(t, np.float64)
    assert short.sum() > 50
    assert np.all(bounds.terms[short] == 50)
    assert np.all((bounds.lower <= t.log_z.to_numpy() + slack) & (bounds.upper >= t.log_z.to_numpy() - slack))


def test_the_hard_cases_of_silva_and_carvalho():
    t = Tables(False).cmp().tail(4)  # mu = 10 to 10,000 with nu = 1 / mu
    np.testing.assert_allclose(t.nu, [0.1, 0.01, 1e-3, 1e-4], rtol=1e-6)
    bounds = jax.jit(jax.vmap(log_normalizer_bounds))(t.log_rate.to_numpy(), t.nu.to_numpy())
    assert bounds.converged.all()
    np.testing.assert_allclose([bounds.lower, bounds.upper], [t.log_z, t.log_z], rtol=1e-14)
    np.testing.assert_allclose(bounds.terms[np.array([0, 3])], [150, 160_000], rtol=0.25)  # as the paper reports


def test_bad_input():
    bounds = log_normalizer_bounds(np.array([np.nan, 1, 0, 5]), np.array([1, -1, 0, 1e-3]), max_terms=100)
    assert not bounds.converged.any()
    np.testing.assert_array_equal(bounds.upper, [np.nan, np.nan, np.inf, np.inf])
    assert bounds.lower[3] > 1e300
    with pytest.raises(ValueError, match="max_terms"):
        log_normalizer_bounds(1.0, 1.0, max_terms=0)
    with pytest.raises(ValueError, match="rtol"):
        log_normalizer_bounds(1.0, 1.0, rtol=-1.0)
