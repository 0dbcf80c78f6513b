"""`log_sum` against sums of every term and against closed forms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

import comjax
from comjax.sums.general.nodes import nodes_within
from comjax.sums.general.panels import NODES, panel_nodes
from comjax.sums.general.windows import UNKNOWN
from tests.support import both_precisions


def poisson(k, x):
    return k * x - gammaln(k + 1)


def in_numpy(term, low=0.0, high=np.inf, order=0):
    """The same code on NumPy's arrays, which compiles nothing."""
    with np.errstate(all="ignore"):
        nodes = nodes_within(term, np.array([low], float), np.array([high], float), UNKNOWN, order)
        log_total, mean = nodes.add_up(lambda k, _: [k])
    return (nodes.top + log_total).item(), mean.item()


def random_series(seed):
    rng, g = np.random.default_rng(seed), special.gammaln
    a, b, c = rng.uniform(size=3)
    n, peak = int(10 ** (5 * a)), 10 ** (5 * a - 0.5)
    return [
        (lambda k: k * np.log(peak) - g(k + 10 ** (4 * b - 2)), 0, np.inf),
        (lambda k: -k * 10 ** (-3.5 * a) - (6 * b - 3) * np.log(k + c), 0, np.inf),
        (lambda k: k * (4 * b - 2) * c - (3 * c - 0.5) * (g(k + 1) + g(n - k + 1)), 0, n),
        (lambda k: k * np.log(peak) - g(k + 1), int(2 * b * peak), int((2 * b + c) * peak)),
        (lambda k: np.logaddexp(-((k - 5) ** 2) / 8, -((k - peak) ** 2) / (2 * peak) + 10 * b - 5), 0, np.inf),
        (lambda k: np.where(k >= n, k * np.log(peak) - g(np.maximum(k - n, 0) + 1), -np.inf), 0, np.inf),
    ][seed % 6]


@pytest.mark.parametrize("seed", range(72))
def test_sums_and_means_are_those_of_every_term(seed):
    term, low, high = random_series(seed)
    k = np.arange(low, min(high, 250_000) + 1.0)
    logs = term(k)
    mean = special.softmax(logs) @ k
    rounding = 1e-14 * (1 + abs(logs.max()) / 10 + (mean + (high < np.inf and high)) * 3)
    found = in_numpy(term, low, high)
    assert found[0] == pytest.approx(special.logsumexp(logs), abs=rounding, rel=0)
    assert found[1] == pytest.approx(mean, rel=rounding)


@pytest.mark.parametrize("level", [0, 1, 2, 5, 12])
def test_a_panel_sums_a_polynomial_exactly(level):
    (counts, weights), length = panel_nodes(np.zeros(1), np.full(1, level), np.full(1, np.inf)), NODES * 2**level
    assert len(np.unique(counts)) == NODES
    assert (weights * (counts / length) ** 31).sum() == pytest.approx(((np.arange(length) / length) ** 31).sum(), 1e-13)


@pytest.mark.parametrize("period", [2, 3, 5, 10])
@pytest.mark.parametrize("rate", [5e3, 1e7])
def test_terms_with_a_period_are_right_or_nan(period, rate):
    def term(k):
        return k * np.log(rate) - special.gammaln(k + 1) - rate + (k % period == 0)

    found = in_numpy(term)[0]
    assert np.isnan(found) if rate > 1e6 else found == pytest.approx(np.log1p(np.expm1(1) / period), abs=1e-10)


@pytest.mark.parametrize(
    "term",
    [lambda k: -np.log(k), lambda k: 1e-9 * k, lambda k: special.gammaln(k) - 20 * k, lambda k: 0 * k],
    ids=["harmonic", "growing", "rising again", "flat"],
)
def test_a_series_that_diverges_is_nan(term):
    assert np.isnan(in_numpy(term, 1)[0])


def test_a_power_law_that_falls_fast_enough_and_an_empty_range():
    assert in_numpy(lambda k: -6 * np.log(k), 1)[0] == pytest.approx(np.log(special.zeta(6)), abs=1e-15)
    assert in_numpy(lambda k: -k, 5, 4)[0] == -np.inf


@pytest.mark.parametrize("seed", range(12))
def test_no_peak_of_a_mixture_is_lost(seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        rates, shares = 10 ** rng.uniform(0, 5, 2 + seed % 4), rng.dirichlet(np.ones(2 + seed % 4))

        def term(k, rates=rates, shares=shares):
            return special.logsumexp(stats.poisson.logpmf(k[..., None], rates) + np.log(shares), -1)

        assert in_numpy(term) == pytest.approx((0, shares @ rates), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("period", "residue"), [(2, 0), (2, 1), (3, 2), (7, 3), (12, 5)])
@pytest.mark.parametrize("rate", [3, 200, 5000])
def test_terms_that_are_0_at_other_residues(period, residue, rate):
    def term(k):
        return np.where(k % period == residue, stats.poisson.logpmf(k, rate), -np.inf)

    assert in_numpy(term)[0] == pytest.approx(special.logsumexp(term(np.arange(9000))), abs=1e-10)


def test_a_power_law_has_only_the_moments_that_are_finite():
    assert in_numpy(lambda k: -2 * np.log(k), 1)[0] == pytest.approx(np.log(special.zeta(2)), abs=1e-11)
    assert in_numpy(lambda k: -3.5 * np.log(k), 1, order=1)[1] == pytest.approx(special.zeta(2.5) / special.zeta(3.5))
    assert np.isnan(in_numpy(lambda k: -3.5 * np.log(k), 1, order=3)[1])


def test_a_term_that_adds_up_its_rows_and_one_that_calls_numpy_are_refused():
    with pytest.raises(TypeError, match="own term"):
        comjax.log_sum(lambda k, x: poisson(k, x).sum(), np.ones(3), low=np.zeros(3))
    with pytest.raises(TypeError, match=r"np\.log\(x\)"):
        comjax.log_sum(lambda k, x: poisson(k, np.log(x)), 2.0)


@pytest.mark.slow
def test_parameters_with_axes_of_their_own_in_a_pytree_and_a_finite_range():
    def term(n, own):
        return poisson(n, own["rate"]) + jax.scipy.stats.binom.logpmf(own["seen"], n[..., None], 0.6).sum(-1)

    own = {"rate": 2.0, "seen": np.array([[3, 5, 4], [0, 1, 0]])}
    want = jax.nn.logsumexp(term(np.arange(200.0)[:, None], own), 0)
    np.testing.assert_allclose(comjax.log_sum(term, own, low=own["seen"].max(1), high=300), want, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.both_versions
def test_float32_keeps_its_digits_and_its_slopes_beside_terms_that_underflow():
    def term(k, rate, q):
        weibull = jnp.log(q ** (k**1.8) - q ** ((k + 1) ** 1.8))
        return jnp.where(rate > 1, k * jnp.log(rate) - rate - gammaln(k + 1), weibull)

    values = jax.jit(jax.vmap(partial(comjax.log_sum, term)))(jnp.array([1e6, 0.5]), jnp.array([0.9, 0.9]))
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, 0, atol=1e-5)
    slope = jax.grad(lambda q: comjax.log_sum(lambda k, q: jnp.log(q ** (k**1.8) - q ** ((k + 1) ** 1.8)), q, low=1))
    assert slope(0.9) == pytest.approx(1 / 0.9, rel=1e-4)


def test_known_failures_raise_with_their_cause():
    def term(k, x):
        return k * jnp.log(x)

    with pytest.raises(ValueError, match=r"index 1 .*diverges"):
        comjax.log_sum(term, np.array([0.5, 1.5]))
    with pytest.raises(ValueError, match=r"index 0 .*NaN"):
        comjax.log_sum(term, np.array([-1.0, 0.5]))
    with pytest.raises(ValueError, match="low must be a whole number"):
        comjax.log_sum(term, 0.5, low=0.5)
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        comjax.log_sum(lambda k: -special.gammaln(k + 1))


@pytest.mark.slow
def test_a_function_is_read_again_when_a_variable_of_its_changes():
    def term(k):
        return poisson(k, x)

    for x in (1.0, 2.0):
        assert comjax.log_sum(term) == pytest.approx(np.exp(x))


@pytest.mark.slow
@pytest.mark.gpu
@both_precisions
def test_compiled_sums_of_bells_and_of_long_tails(x64):
    """The terms are a negative binomial's, whose sum is (1 - x) ** -size."""

    def term(k, log_x, size):
        return k * log_x + gammaln(k + size) - gammaln(size) - gammaln(k + 1)

    log_x, size = np.log([0.1, 0.5, 0.9, 0.97, 0.5, 0.3]), np.array([2.0, 0.3, 1.0, 0.5, 60.0, 9.0])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(partial(comjax.log_sum, term))))(log_x, size)
    want = -size * np.log(-np.expm1(log_x)), size / np.expm1(-log_x)
    np.testing.assert_allclose([value, slope], want, rtol=1e-12 if x64 else 1e-4)


@pytest.mark.slow
@both_precisions
def test_a_bad_row_has_nan_for_its_value_and_slope_and_spoils_no_other(x64):
    x = jnp.array([1.0, np.nan, 6.0, 3.3])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda x: comjax.log_sum(poisson, x))))(x)
    assert value.dtype == x.dtype
    np.testing.assert_allclose([value, slope], [np.exp(x)] * 2, rtol=1e-12 if x64 else 1e-4)


@pytest.mark.slow
def test_higher_derivatives_through_a_closure_and_a_scan():
    def scanned(x):
        return jax.lax.scan(lambda _, x: (None, comjax.log_sum(lambda k: poisson(k, x))), None, x[None])[1][0]

    assert jax.jit(jax.grad(jax.grad(scanned)))(jnp.array(3.3)) == pytest.approx(np.exp(3.3), rel=1e-10)


@pytest.mark.slow
def test_it_lowers_for_accelerators_with_no_callback():
    slope = jax.jit(jax.grad(lambda x: comjax.log_sum(poisson, x).sum()))
    text = jax.export.export(slope, platforms=["cuda", "tpu"])(np.ones(3, np.float32)).mlir_module()
    assert "while" in text
    assert "custom_call" not in text
