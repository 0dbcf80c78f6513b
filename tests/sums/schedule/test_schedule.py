"""Whichever method a row is sent to, it gets the answer of the general one."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln, softmax

import comjax
from comjax.sums.cpu import SETTINGS as CPU
from comjax.sums.request import UU, UV, Request, Rows, U, V, ordered
from comjax.sums.schedule import cascade, chunks, host
from comjax.sums.schedule.groups import evaluate
from comjax.sums.schedule.settings import HOST, PORTABLE
from comjax.sums.terms import CMP, DOUBLE_POISSON
from tests.marks import PRECISIONS, cases
from tests.support import ROOT, both_precisions, cmp_log_mass

ROWS = 4000


@jax.jit
def slopes_in_nu(mean, nu, y):
    return jax.grad(lambda nu: comjax.COMPoissonMean(mean, nu).log_prob(y).sum())(nu)


def likelihood(make):
    def rows(location, shape, y):
        value, pull = jax.vjp(lambda location: make(location, shape).log_prob(y), location)
        return value, pull(jnp.ones_like(value))[0]

    return jax.jit(rows)


LAWS = {"mean": comjax.COMPoissonMean, "mode": comjax.COMPoissonMode, "double": comjax.DoublePoisson}


@cases(make={name: LAWS[name] for name in ("mean", "double")}, x64=PRECISIONS, slow="mean-float32")
def test_a_row_does_not_depend_on_its_neighbours(make, x64):
    rng, f = np.random.default_rng(0), likelihood(make)
    for shape, centre in [(1.5, 2), (0.02, 1), (7, 0), (0.4, -4), (2, 9), (300, 1)]:
        location = np.exp(rng.normal(centre, 0.7, ROWS))
        location[:4] = 1e-20, 3e6, np.nan, -1
        y = np.round(np.nan_to_num(np.abs(location)) + rng.integers(0, 2, ROWS))
        picked = np.r_[:4, rng.choice(ROWS, 28)]
        for among, alone in zip(f(location, shape, y), f(location[picked], shape, y[picked]), strict=True):
            assert np.isnan(among[2])
            np.testing.assert_allclose(among[picked], alone, rtol=2e-11 if x64 else 1e-3, atol=1e-12 if x64 else 1e-4)


def test_hard_rows_among_easy_ones():
    rng = np.random.default_rng(1)
    nu = np.exp(rng.normal(0, 0.5, 3000))
    a = nu * rng.normal(2, 0.5, 3000)
    a[::7], a[3::50], nu[3::50], a[-1], nu[-1] = nu[::7] * 6, -0.05, 1e-5, 900.0, 400.0
    np.testing.assert_allclose(comjax.log_normalizer(a, nu), -cmp_log_mass(a, nu)[0], rtol=1e-13)


SPREADS = {
    "ordinary": lambda z: np.exp(1.5 + 0.5 * z),
    "one value": lambda z: 4.0 + 0 * z,
    "ten orders": lambda z: 10 ** np.linspace(-4, 6, len(z)),
    "outliers": lambda z: np.r_[1e7, 1e-30, 0, np.nan, -1, np.exp(1 + 0.3 * z[5:])],
    "rare": lambda z: np.exp(-3 + 2 * z),
    "large": lambda z: np.exp(9 + z),
}


def second_order(make, location, shape, y):
    def log_prob(shift):
        return make(location * jnp.exp(shift[0]), shape * jnp.exp(shift[1])).log_prob(y)

    return log_prob(jnp.zeros(2)), jax.jacfwd(log_prob)(jnp.zeros(2)), jax.jacfwd(jax.jacfwd(log_prob))(jnp.zeros(2))


@cases(
    compiled={"numpy": False, "jax": True},
    make=LAWS,
    x64=PRECISIONS,
    quick=" ".join(f"numpy-{name}-{x}" for name in LAWS for x in PRECISIONS),
    slow="jax-mean-float64 jax-double-float32",
)
def test_a_shared_shape_gives_what_a_shape_for_each_row_gives(make, compiled, x64):
    rng, make = np.random.default_rng(0), partial(make, validate_args=False)

    def values(location, shape, y):
        law = make(location, shape)
        return law.log_prob(y), np.log(law.mean), np.log(law.variance)

    f = jax.jit(partial(second_order, make)) if compiled else values
    for name, spread in SPREADS.items():
        location = spread(rng.normal(size=HOST.shared_rows))
        y = np.round(np.nan_to_num(np.abs(location))) + rng.integers(0, 2, len(location))
        for shape in (1e-6, 0.02, 0.7, 1.5, 6.0, 300.0):
            with np.errstate(all="ignore"):
                results = f(location, shape, y), f(location, np.full(len(y), shape), y)
            for shared, each, tolerance in zip(
                *results, (2e-12, 1e-10, 1e-8) if x64 else (2e-4, 2e-3, 5e-2), strict=True
            ):
                # One rounding of the location moves a result by this much, whatever the method.
                drift = np.finfo(each.dtype).eps * np.nan_to_num(np.abs(location)) * (1 + shape) * 32
                with np.errstate(invalid="ignore"):
                    gap = np.abs(np.asarray(shared) - np.asarray(each))
                close = (tolerance * (1 + np.abs(each)).T + drift) >= gap.T
                assert (close.T | (shared == each) | (np.isnan(shared) & np.isnan(each))).all(), (name, shape)


@both_precisions
@pytest.mark.parametrize("make", [comjax.COMPoissonMean, comjax.DoublePoisson])
@pytest.mark.parametrize(("low", "high"), [(3, None), (0, 12), (2, 40), (4, 5), (7900, 8300)])
def test_shared_limits_give_what_limits_for_each_row_give(make, low, high, x64):
    rng, rows = np.random.default_rng(0), HOST.shared_rows
    y = low + rng.integers(0, 2, rows)
    for name, shape in [("ordinary", 1.5), ("ordinary", 0.02), ("rare", 6.0), ("large", 0.7), ("outliers", 1e-6)]:
        base = make(SPREADS[name](rng.normal(size=rows)), shape, validate_args=False)
        laws = [comjax.Truncated(base, low=x, high=high, validate_args=False) for x in (low, np.full(rows, low))]
        for ask in (lambda x: x.log_prob(y), lambda x: x.mean, lambda x: x.variance, lambda x: x.cdf(y + 1)):
            np.testing.assert_allclose(*map(ask, laws), rtol=2e-11 if x64 else 2e-3, atol=1e-13 if x64 else 2e-5)


@both_precisions
@pytest.mark.parametrize("low", [None, 1, 5])
@pytest.mark.parametrize("make", [comjax.COMPoissonMean, comjax.COMPoissonMode, comjax.DoublePoisson])
def test_a_shared_shape_keeps_the_digits_of_a_narrow_law(make, low, x64):
    dtype = np.float64 if x64 else np.float32
    for centre, shape in [(0.5, 9), (0.8, 9), (0.8, 28), (3.7, 28), (8, 214), (196.6, 1418), (1388.2, 12694)]:
        location, results = np.linspace(centre, centre * (1 + 0.1 / shape), HOST.shared_rows, dtype=dtype), []
        for given in (dtype(shape), np.full_like(location, shape)):
            law = make(location, given) if low is None else comjax.Truncated(make(location, given), low=low)
            results.append((law.variance, law.entropy()))
        np.testing.assert_allclose(*results, rtol=3000 * np.finfo(dtype).eps, err_msg=f"{centre}, {shape}")


@pytest.fixture
def sizes(monkeypatch):
    """How many rows are summed one by one, each time."""
    sizes, frame_of = [], cascade.frame_of
    for module in (cascade, host):
        monkeypatch.setattr(module, "frame_of", lambda *a: sizes.append(a[1].location.size) or frame_of(*a))
    return sizes


def test_interpolation_takes_rows_with_shared_limits(sizes):
    comjax.Truncated(comjax.COMPoissonMode(np.linspace(1, 20, ROWS), 1.5), low=3, high=25).log_prob(4)
    assert set(sizes) == {64}


@pytest.mark.parametrize(("kind", "by_mean"), [(CMP, True), (CMP, False), (DOUBLE_POISSON, False)])
def test_interpolation_takes_ordinary_rows_in_one_segment_and_leaves_an_outlier(kind, by_mean, sizes):
    location = np.r_[1e9, np.linspace(1, 5, ROWS)]
    with np.errstate(all="ignore"):
        evaluate(Request(kind, ordered([U, V, UU, UV]), by_mean), Rows(location, np.array(1.5)), HOST)
    assert sizes[0] == 48 and set(sizes[1:]) == {1}


@both_precisions
@pytest.mark.parametrize(
    ("nu", "least", "most", "segments"), [(4.0, 10, 1000, 1), (15.0, 40, 4000, 1), (0.1, 10, 10_000, 2)]
)
def test_no_segment_is_wasted_at_large_counts(nu, least, most, segments, sizes, x64):
    comjax.COMPoissonMean(np.geomspace(least, most, ROWS), nu).log_prob(least)
    assert len(sizes) <= segments
    assert set(sizes) == {48 if x64 else 32}


@pytest.mark.float32
def test_float32_takes_wider_segments(sizes):
    comjax.COMPoissonMean(np.geomspace(0.3, 30, ROWS), 1.5).log_prob(1)
    assert sizes == [32]


def test_interpolation_takes_large_counts_beside_their_limit(sizes):
    comjax.Truncated(comjax.COMPoissonMode(np.linspace(95, 900, ROWS), 2.5), low=100).log_prob(100)
    assert set(sizes) == {64}


def test_each_chain_under_vmap_keeps_its_shared_shape(monkeypatch):
    shapes, original = [], chunks._interpolated
    monkeypatch.setattr(chunks, "_interpolated", lambda *a: shapes.append(a[2].shape.shape) or original(*a))
    a, nu = np.linspace(-1, 3, 3 * 500).reshape(500, 3), np.array([0.6, 1.0, 2.5])
    chains = jax.vmap(comjax.log_normalizer, (1, 0), 1)
    jax.jit(chains).lower(a, nu)
    assert not shapes  # so few values would not repay the compilation
    got, means = jax.jit(lambda a: jax.jvp(lambda a: chains(a, nu), (a,), (a * 0 + 1,)))(a)
    np.testing.assert_allclose(got, -(log_mass := cmp_log_mass(a, nu, 600))[0], rtol=1e-13)
    np.testing.assert_allclose(means, np.tensordot(np.arange(600), np.exp(log_mass), 1), rtol=1e-12)
    assert shapes == [()]


@pytest.mark.slow
def test_more_rows_than_interpolation_takes_at_a_time_compile():
    a = np.linspace(-3, 4, CPU.shared_chunk + 1001)
    means = jax.jit(jax.grad(lambda a: comjax.log_normalizer(a, 1.5).sum()))(a)
    picked = np.r_[0 : len(a) : 997, -1]
    want = np.arange(100) @ np.exp(cmp_log_mass(a[picked], 1.5 + 0 * a[picked], 100))
    np.testing.assert_allclose(means[picked], want, rtol=1e-13)


def test_the_portable_program_gives_the_same_sums_over_several_chunks():
    a, nu = np.linspace(-2, 6, PORTABLE.chunk + 1), np.linspace(0.5, 1, PORTABLE.chunk + 1)
    sums = jax.jit(lambda a, nu: evaluate(Request(CMP, (U,), False), Rows(a, nu), PORTABLE))(a, nu)
    want = np.arange(2000) @ np.exp(cmp_log_mass(a[::500], nu[::500]))
    np.testing.assert_allclose((sums.anchor + sums.moments[U])[::500], want, rtol=1e-12)


def test_memory_is_linear_in_the_rows():
    rows = jax.ShapeDtypeStruct((10**6,), np.float64)
    gradient = jax.jit(jax.grad(lambda a, nu: comjax.log_normalizer(a, nu).sum(), (0, 1)))
    assert gradient.lower(rows, rows).compile().memory_analysis().temp_size_in_bytes < 12 * 8 * 10**6


@both_precisions
@pytest.mark.parametrize("nu", [3.0, 4.0, 6.0, 8.0])
def test_the_fixed_nodes_reach_the_small_means_of_a_narrow_law(nu, x64, monkeypatch):
    monkeypatch.setattr(host, "by_window", None)
    mean = np.linspace(0.05, 6, 200)
    law = comjax.COMPoissonMean(mean, nu)
    mass = np.exp(cmp_log_mass(np.asarray(law.log_rate, float), nu + 0 * mean, 40))
    np.testing.assert_allclose(np.arange(40) @ mass, mean, rtol=1e-13 if x64 else 1e-5)


def test_the_fixed_nodes_take_the_laws_of_real_data(monkeypatch):
    monkeypatch.setattr(host, "by_window", None)
    for fit in pd.read_csv(ROOT / "benchmarks" / "regimes.csv").iloc[::6].itertuples():
        mean = np.exp(fit.log_mean + fit.spread * np.linspace(-1.5, 1.5, 3)).clip(max=1500)
        counts = np.arange(min(int(45 * mean.max() + 60), 80_000))[:, None]  # more would be compiled
        mass = np.exp(comjax.COMPoissonMean(mean, fit.nu).log_prob(counts))
        np.testing.assert_allclose([mass.sum(0), (counts * mass).sum(0) / mean], 1, rtol=2e-13, err_msg=str(fit))


@pytest.mark.parametrize("nu", [0.05, 0.3, 0.7, 1.5, 4.0])
def test_the_mean_form_keeps_its_slope_in_nu_in_float32(nu):
    mean = np.linspace(30, 130, 201, dtype=np.float32)
    y = np.round(mean + np.sqrt(mean / nu) * np.cos(np.arange(201)) * 2).clip(0)
    single, double = (slopes_in_nu(mean.astype(x), np.full(201, nu, x), y.astype(x)) for x in (np.float32, float))
    assert single.dtype == np.float32
    assert np.abs(single - double).max() < 3e-4 * np.abs(double).mean()


@both_precisions
@pytest.mark.parametrize(("mu", "nu", "low", "high"), [(145.5, 0.39, 147, 150), (80, 0.03, 132, 134), (46, 2, 0, 200)])
def test_higher_moments_keep_their_digits_far_from_zero(mu, nu, low, high, x64):
    dtype, counts = np.float64 if x64 else np.float32, np.arange(low, high + 1)
    mass = softmax(nu * (counts * np.log(mu) - gammaln(counts + 1)))
    variance, fourth = (mass @ (counts - mass @ counts) ** n for n in (2, 4))
    law = comjax.Truncated(comjax.COMPoissonMode(dtype(mu), dtype(nu)), low=low, high=high)
    np.testing.assert_allclose(law.variance, variance, rtol=1e-12 if x64 else 3e-5)
    np.testing.assert_allclose(law.kurtosis + 3, fourth / variance**2, rtol=1e-11 if x64 else 3e-5)


@pytest.mark.float32
@pytest.mark.parametrize(("least", "most", "nu", "low"), [(148.1, 149.9, 19.3, 158), (1, 400, 0.007, 1)])
def test_a_shared_shape_keeps_a_kurtosis_in_float32(least, most, nu, low):
    mu = np.geomspace(least, most, HOST.shared_rows)
    shared, each = (comjax.Truncated(comjax.COMPoissonMode(mu, x), low=low) for x in (nu, np.full_like(mu, nu)))
    np.testing.assert_allclose(shared.kurtosis + 3, each.kurtosis + 3, rtol=2e-3)
