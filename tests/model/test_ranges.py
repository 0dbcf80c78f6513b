"""Censored, banded and truncated counts, against sums over a table of masses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit, logsumexp

import comjax
from tests.support import cmp_log_mass, compilations, double_poisson_log_mass, grouped, wide

K = np.arange(300)[:, None]
MASSES = {
    "poisson": lambda eta, _: stats.poisson.pmf(K, np.exp(eta)),
    "cmp_rate": lambda eta, shape: np.exp(cmp_log_mass(eta, shape, 300)),
    "cmp_mode": lambda eta, shape: np.exp(cmp_log_mass(eta * shape, shape, 300)),
    "double_poisson": lambda eta, shape: np.exp(double_poisson_log_mass(np.exp(eta), shape, 300)),
    "negative_binomial": lambda eta, shape: stats.nbinom.pmf(K, shape, shape / (shape + np.exp(eta))),
    "cmp_mean": lambda eta, shape: np.exp(np.asarray(comjax.COMPoissonMean(np.exp(eta), shape).log_prob(K))),
}


def banded(data, edges=(0, 1, 2, 3, 6, 9, np.inf)):
    band = np.searchsorted(edges, data.y, "right") - 1
    return data.assign(y=np.take(edges, band), most=np.take(edges, band + 1) - 1)


def survey():
    data = wide(240, theta=20).assign(
        w=np.arange(240) % 3, days=1 + np.arange(240) % 2 / 4, least=np.arange(240) % 5 // 4
    )
    data = data.assign(y=data.y * (np.arange(240) % 9 > 0)).query("least <= y <= 14")
    return banded(data.assign(log_days=np.log(data.days)))


DATA = survey()
OPTIONS = {"upper": "most", "truncated": ("least", 14), "weights": "w", "exposure": "days"}


def options_of(family):
    """A log rate takes the log of the exposure as an offset."""
    return OPTIONS | ({"exposure": None, "offset": "log_days"} if family == "cmp_rate" else {})


def masses(family, gate, b):
    """Of each count in each row, within the row's limits."""
    mass = MASSES[family](b[0] + b[1] * DATA.x.to_numpy() + np.log(DATA.days.to_numpy()), np.exp(b[2 % len(b)]))
    if gate == "hurdle":
        mass = mass * (K > 0) / (1 - mass[0])
    mass = mass if gate is None else expit(b[-1]) * (K == 0) + expit(-b[-1]) * mass
    mass = mass * (DATA.least.to_numpy() <= K) * (K <= 14)
    return mass / mass.sum(0)


@pytest.mark.parametrize(
    ("family", "gate"),
    [*((family, None) for family in MASSES), ("cmp_mean", "hurdle"), ("poisson", "zero_inflation")],
)
def test_bands_limits_gates_weights_and_exposure_together(family, gate):
    def llf(b):
        inside = (DATA.y.to_numpy() <= K) & (DATA.most.to_numpy() >= K)
        return DATA.w.to_numpy() @ np.log((masses(family, gate, b) * inside).sum(0))

    with compilations() as seen:
        result = comjax.glm("y ~ x", DATA, family=family, **options_of(family), **({gate: "~ 1"} if gate else {})).fit(
            inference="asymptotic"
        )
    b, steps = result.params.to_numpy(), 0.01 * np.linalg.cholesky(result.cov_params()).T
    assert seen == []
    assert result.llf == pytest.approx(llf(b), abs=1e-8)
    up, down = (np.array([llf(b + sign * step) for step in steps]) - result.llf for sign in (1, -1))
    np.testing.assert_allclose((up - down) / 0.02, 0, atol=1e-3)
    np.testing.assert_allclose((up + down) / 1e-4, -1, rtol=1e-2)
    np.testing.assert_allclose(result.predict(DATA), (K * masses(family, gate, b)).sum(0), rtol=1e-9)
    again = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(again.marginal_effects(), result.marginal_effects())
    assert np.isfinite([result.deviance, result.pearson_chi2, result.llnull]).all()


@pytest.mark.parametrize("dispersion", ["~ 1", "~ x"])
def test_many_rows_are_summed_apart_by_their_kind_of_range_with_the_same_result(dispersion):
    few, many = (
        comjax.glm("y ~ x", data, family="cmp_rate", dispersion=dispersion, **options_of("cmp_rate")).fit(
            inference="asymptotic"
        )
        for data in (DATA, pd.concat([DATA] * 9, ignore_index=True))
    )
    assert many.llf == pytest.approx(9 * few.llf, abs=1e-7)
    np.testing.assert_allclose([many.params, 3 * many.bse], [few.params, few.bse], rtol=1e-6)


def test_arrays_and_a_table_of_outcomes_agree_with_formulas():
    result, matrix = comjax.glm("y ~ x", DATA, **OPTIONS).fit(), DATA[["x"]].assign(one=1.0)[["one", "x"]]
    arrays = {"upper": DATA.most, "truncated": (DATA.least, 14), "weights": DATA.w, "exposure": DATA.days}
    np.testing.assert_allclose(comjax.GLM(DATA.y, matrix, **arrays).fit().params, result.params, rtol=1e-7)
    many = comjax.glm_many("~ x", DATA[["y"]], DATA, truncated=("least", 14)).fit(progress=False)
    assert many.llf["y"] == pytest.approx(comjax.glm("y ~ x", DATA, truncated=("least", 14)).fit().llf)


def test_random_intercepts_maximise_the_integral_of_the_ranges():
    data, z = banded(grouped(120).query("y >= 2")), np.linspace(-8, 8, 201)
    result = comjax.glm("y ~ x + (1 | g)", data, family="poisson", upper="most", truncated=(2, None)).fit(quadrature=25)
    law = stats.poisson(
        np.exp(
            result.params.iloc[0] + result.params.iloc[1] * data.x.to_numpy() + result.random_sd.iloc[0] * z[:, None]
        )
    )
    with np.errstate(divide="ignore"):
        rows = np.log((law.sf(data.y - 1) - law.sf(data.most)) / law.sf(1))
    groups = [logsumexp(rows[:, data.g == g].sum(1) + stats.norm.logpdf(z)) + np.log(0.08) for g in data.g.unique()]
    assert result.llf == pytest.approx(sum(groups), abs=1e-5)
    typical = stats.poisson(np.exp(result.params.iloc[0] + result.random_sd.iloc[0] * z))
    expected = (typical.mean() * typical.sf(0) / typical.sf(1)) @ stats.norm.pdf(z) * 0.08
    assert result.predict({"x": [0]}, effects="average").item() == pytest.approx(expected)
    assert result.bootstrap(2, seed=0, progress=False).failed.empty


def test_what_follows_a_fit_records_counts_as_the_data_were():
    result = comjax.glm("y ~ x", DATA, **OPTIONS).fit()
    assert set(result.simulate(50, seed=0).to_numpy().ravel()) == set(DATA.y)
    assert result.simulate(50, seed=0, recorded=False).max(axis=None) == 14
    assert f"{DATA.w[DATA.most > DATA.y].sum()} observations" in result.summary().facts["Censored"]
    assert result.simulation_test(50, seed=0).pvalue.dispersion > 0.05
    np.testing.assert_allclose(result.bootstrap(200, seed=0, progress=False).bse, result.bse, rtol=0.2)
    ax = comjax.plots.rootogram(result, ax=Figure().subplots())
    np.testing.assert_allclose([bar.get_height() ** 2 for bar in ax.patches], DATA.groupby("y").w.sum())
    cdf, shares = (
        np.cumsum(masses("cmp_mean", None, result.params.to_numpy()), 0),
        stats.norm.cdf(result.residuals("quantile", seed=0)),
    )
    rows, used = np.arange(len(DATA)), DATA.w.to_numpy() > 0
    assert (shares <= cdf[np.minimum(DATA.most, 20).astype(int), rows] + 1e-9)[used].all()
    assert (shares >= np.where(DATA.y > 0, cdf[DATA.y.astype(int) - 1, rows], 0) - 1e-9).all()


def test_censoring_that_differs_by_row_cannot_be_simulated():
    data = wide(90).assign(most=lambda d: np.where(d.index % 3, d.y, np.inf))
    result = comjax.glm("y ~ x", data, family="poisson", upper="most").fit()
    for call in (result.simulate, result.bootstrap, result.simulation_test):
        with pytest.raises(ValueError, match="censoring differs between rows"):
            call()
    with pytest.raises(ValueError, match="ranges differ: upper is"):
        result.lr_test(comjax.glm("y ~ x + group", data, family="poisson").fit())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"upper": "short"}, r"upper 'short' must be at least.*row 4"),
        ({"truncated": ("three", None)}, r"at least truncated's lower limit 'three'.*row"),
        ({"truncated": 2}, "truncated must be True"),
        ({"truncated": (5, 2)}, "not below"),
        ({"truncated": (1, 90), "hurdle": "~ 1"}, "hurdle has nothing to model"),
    ],
)
def test_bad_ranges_are_named(options, words):
    data = wide(30).assign(y=lambda d: d.y + 1, short=lambda d: d.y - (d.index == 4), three=3)
    with pytest.raises((TypeError, ValueError), match=words):
        comjax.glm("y ~ x", data, **options)


def test_text_bands_show_how_to_write_them():
    with pytest.raises(TypeError, match=r"'6\+'.*upper='most'"):
        comjax.glm("y ~ 1", {"y": ["1", "6+", "2"]})


@pytest.mark.slow
def test_the_posterior_of_ranges_is_near_the_maximum():
    model = comjax.glm("y ~ x", DATA, family="poisson", **OPTIONS)
    posterior, result = model.sample(0, chains=2, draws=600, progress=False), model.fit()
    assert ((posterior.draws.mean() - result.params).abs() < 0.25 * result.bse).all()
    found = posterior.to_arviz()
    assert set(np.unique(found.posterior_predictive["y"])) == set(DATA.y)
    assert float(found.log_likelihood["y"].sum("observation").max()) == pytest.approx(result.llf, abs=0.05)
    assert posterior.summary(exponentiate=True).table["mean"].x == pytest.approx(np.exp(posterior.draws.x).mean())
