import jax
import numpy as np
import pytest
from scipy import stats

import comjax
from tests.distributions.cases import ALL
from tests.marks import PRECISIONS, cases
from tests.reference.tables import Tables

KEY = jax.random.key(0)
WRAPPED = {
    name: case for name, case in ALL.items() if name.startswith(("mean", "nested", "inflated", "hurdle", "truncated"))
}
REGIONS = "cmp-float64 double_poisson-float32 negative_binomial-float32"


def p_value(observed, probabilities):
    expected = probabilities * observed.sum()
    large = expected >= 5
    observed, expected = (np.r_[x[large], x[~large].sum()] for x in (observed, expected))
    if expected[-1] < 5:  # a rare remainder joins the likeliest bin, after a test of its own
        assert stats.poisson.sf(observed[-1] - 1, expected[-1] + 1e-9) > 1e-6
        observed[expected.argmax()] += observed[-1]
        expected[expected.argmax()] += expected[-1]
        observed, expected = observed[:-1], expected[:-1]
    return (
        stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(observed) - 1) if len(observed) > 1 else np.nan
    )


@cases(family=["cmp", "double_poisson", "negative_binomial"], x64=PRECISIONS, slow=REGIONS, gpu=REGIONS)
def test_chi_squared_in_every_region(family, x64):
    t = getattr(Tables(False), family)()
    make, *names = {
        "cmp": (comjax.COMPoissonLogRate, "log_rate", "nu"),
        "double_poisson": (comjax.DoublePoisson, "mu", "phi"),
        "negative_binomial": (comjax.NegativeBinomial, "mu", "theta"),
    }[family]
    parameters = [t[name] for name in names]
    if not x64 and family == "cmp":  # where rounding the log rate moves the law by more than the test could see
        keep = (t.log_rate.abs() * t.variance**0.5 < 3e4).to_numpy()
        t, parameters = t[keep], [x[keep] for x in parameters]
    draws = np.asarray(make(*parameters).sample(KEY, (10_000,)))
    assert draws.min() >= 0
    edges = np.floor(
        t["mean"].to_numpy()
        + np.array([-3, -2, -1.3, -0.9, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4])[:, None] * t.variance.to_numpy() ** 0.5
    )
    edges = np.sort(np.vstack([edges, np.zeros(len(t)), np.ones(len(t))]), axis=0)
    with jax.enable_x64(True):
        probabilities = np.diff(np.asarray(make(*parameters).cdf(edges)), axis=0, prepend=0, append=1)
    counts = np.diff([(draws <= edge).sum(0) for edge in edges], axis=0, prepend=0, append=len(draws))
    p = np.array([p_value(*row) for row in zip(counts.T.astype(float), probabilities.T, strict=True)])
    p = p[~np.isnan(p)]
    assert p.min() > 1e-3 / len(p)
    assert stats.kstest(p, "uniform").pvalue > 1e-3


@cases(case=WRAPPED, slow="mean nested hurdle_negative_binomial hurdle", gpu="hurdle")
def test_wrappers_and_the_mean_form_draw_from_their_mass(case):
    x = np.array([1e-3, 3.0, 30.0])
    draws = np.asarray(case.make(x).sample(KEY, (40_000,)))
    for column, location in zip(draws.T, x, strict=True):
        assert not p_value(np.bincount(column, minlength=2000).astype(float), np.exp(case.log_mass(location))) < 1e-4


def test_a_hurdle_over_a_base_that_is_nearly_all_zeros():
    draws = comjax.Hurdle(comjax.COMPoissonLogRate(-600.0, 1.0), gate=0.25).sample(KEY, (4000,))
    assert set(draws.tolist()) == {0, 1}
    assert draws.mean() == pytest.approx(0.75, abs=0.03)


@pytest.mark.float32
def test_invalid_and_huge_parameters_under_vmap():
    a, nu = np.array([np.nan, 1, 30, 1e30, 0, -np.inf, 18]), np.array([1, -1, 1, 1, 0, 1, 1.0])
    draws = jax.jit(jax.vmap(lambda a, nu: comjax.COMPoissonLogRate(a, nu).sample(KEY, (200,))))(a, nu)
    assert draws.dtype == np.int32
    np.testing.assert_array_equal(draws[:6].T, [[-1, -1, 2**31 - 1, 2**31 - 1, 2**31 - 1, 0]] * 200)
    assert 0.3 < (draws[6] % 2).mean() < 0.7  # odd counts, which float32 cannot hold at this size


def test_a_double_poisson_whose_mass_just_reaches_zero():
    law = comjax.DoublePoisson(np.array([1e6, 1e12]), np.array([1e-6, 1e-12]))
    np.testing.assert_allclose(law.sample(KEY, (20_000,)).mean(0), law.mean, rtol=0.04)


@pytest.mark.float32
def test_a_uniform_of_zero_draws_no_count_without_mass():
    key, size = jax.random.key(2653), 2**11
    assert (jax.random.uniform(jax.random.fold_in(key, 0), (size,)) == 0).any()  # the first choice of a piece
    draws = comjax.COMPoissonMode(65.14, 4095.0).sample(key, (size,))
    assert set(np.asarray(draws)) <= {64, 65}  # 66 has the mass 5e-24
