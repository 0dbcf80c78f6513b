import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from statsmodels.stats.multitest import multipletests

import comjax

pytestmark = pytest.mark.filterwarnings(
    "ignore::comjax.BoundaryWarning", "ignore::comjax.ConvergenceWarning", "ignore:.*too few for tests"
)


def study(outcomes=24, rows=30, seed=0, effect=0.8):
    """A quarter of the outcomes differ between the groups."""
    rng, places = np.random.default_rng(seed), np.arange(rows)
    data = pd.DataFrame({"g": np.where(places % 2, "b", "a"), "dose": rng.lognormal(5, 1, rows), "w": places % 3})
    data = data.assign(depth=rng.uniform(0.5, 2, rows), site=places % 5)
    effects = effect * (np.arange(outcomes) % 4 == 0) * (places % 2)[:, None]
    mean, theta = (
        np.exp(rng.normal(2, 1.3, outcomes) + effects) * data.depth.to_numpy()[:, None],
        rng.lognormal(2, 0.4, outcomes),
    )
    return pd.DataFrame(rng.negative_binomial(theta, theta / (theta + mean))).add_prefix("gene"), data


def untidy():
    counts, data = study(10)
    odd = {
        "none": 0,
        "separated": counts.gene1 * (data.g == "a"),
        "narrow": 5 + data.site % 2,
        "wild": data.site**6 * data.w,
    }
    return counts.assign(**odd, gaps=counts.gene2.where(data.site > 0)), data


@pytest.mark.filterwarnings("ignore::comjax.MissingDataWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"family": "cmp_mean", "weights": "w"},
        {"family": "cmp_mode"},
        {"family": "negative_binomial", "dispersion": "~ g"},
        {"family": "poisson", "zero_inflation": "~ 1", "weights": "w"},
        {"family": "double_poisson", "hurdle": "~ 1"},
    ],
    ids=lambda options: options["family"],
)
def test_each_outcome_gets_what_glm_gives_it(options):
    counts, data = untidy()
    results = pickle.loads(
        pickle.dumps(
            comjax.glm_many("~ g + dose", counts, data, exposure="depth", **options).fit(shrink=False, progress=False)
        )
    )
    for name in counts:
        alone = comjax.glm("y ~ g + dose", data.assign(y=counts[name]), exposure="depth", **options).fit()
        assert results.status[name] == results[name].status == alone.status, name
        if alone.converged:
            assert results.aic[name] == pytest.approx(alone.aic, abs=1e-5), name
        if alone.status == "converged":
            np.testing.assert_allclose(results.params.loc[name], alone.params, rtol=1e-3, atol=1e-6)
            np.testing.assert_allclose(results.bse.loc[name], alone.bse, rtol=1e-3)
            assert results.test("g").pvalue[name] == pytest.approx(alone.wald_test_terms().pvalue.g, rel=1e-2)


def test_random_terms_and_smooths_go_outcome_by_outcome():
    counts, data = study(2)
    results = comjax.glm_many("~ s(dose, k=4) + (1 | site)", counts, data, family="poisson").fit(progress=False)
    alone = comjax.glm("y ~ s(dose, k=4) + (1 | site)", data.assign(y=counts.gene1), family="poisson").fit()
    assert results.aic.gene1 == pytest.approx(alone.aic)
    assert results["gene1"].random_sd.item() == pytest.approx(alone.random_sd.item())


def test_one_warning_counts_the_endings():
    counts, data = untidy()
    with pytest.warns(comjax.MissingDataWarning, match="6 counts are missing, in 1 of 15"):
        model = comjax.glm_many("~ g", counts, data)
    with pytest.warns(comjax.ConvergenceWarning, match="Of 15 outcomes.* 'separation'") as caught:
        results = model.fit(progress=False)
    table = results.test("g").dropna(subset="pvalue")
    assert len(caught) == 1
    np.testing.assert_allclose(table.qvalue, multipletests(table.pvalue, method="fdr_bh")[1])


def test_arrays_and_sparse_matrices():
    counts, data = study()
    fits = [
        comjax.glm_many("~ g", x, data, family="poisson").fit(progress=False)
        for x in (counts, counts.to_numpy(), sparse.csc_matrix(counts))
    ]
    for results in fits:
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(results)).params, fits[0].params)


def test_bad_tables_are_named():
    counts, data = study()
    with pytest.raises(ValueError, match="transpose"):
        comjax.glm_many("~ g", counts.T, data)
    with pytest.raises(ValueError, match=r"'gene3'.*row 7"):
        comjax.glm_many("~ g", counts.assign(gene3=counts.gene3.where(counts.index != 7, -1)), data)
    with pytest.raises(ValueError, match="no upper"):
        comjax.glm_many("~ g", counts, data, upper="w")


@pytest.mark.parametrize("family", ["negative_binomial", pytest.param("cmp_mean", marks=pytest.mark.slow)])
def test_shrinkage_keeps_the_level_with_a_dozen_rows(family):
    counts, data = study(1200, 12, effect=1.5)
    model, is_null = comjax.glm_many("~ g", counts, data, family=family, exposure="depth"), np.arange(1200) % 4 > 0
    plain, shrunk = (model.fit(shrink=x, progress=False, inference="asymptotic") for x in (False, True))
    table = shrunk.test("g")
    assert 0.03 < (table.pvalue[is_null] < 0.05).mean() < 0.07 < (plain.test("g").pvalue[is_null] < 0.05).mean()
    assert (table.qvalue[~is_null] < 0.05).mean() > 0.8
    assert shrunk["gene0"].params.to_dict() == pytest.approx(shrunk.params.loc["gene0"].to_dict(), rel=1e-4)
    ax = comjax.plots.volcano(shrunk, "g", ax=Figure().subplots())
    assert len(ax.collections[1].get_offsets()) == (table.qvalue < 0.05).sum()
    ax = comjax.plots.dispersions(shrunk, ax=Figure().subplots())
    np.testing.assert_allclose(
        np.sort(ax.lines[0].get_ydata()), np.sort(shrunk.dispersions.query("mean_count > 0").trend)
    )


@pytest.mark.slow
def test_a_sparse_table_is_never_dense_as_a_whole():
    rng, shape = np.random.default_rng(0), (5000, 6000)
    counts = sparse.coo_array((np.ones(300_000), [rng.integers(0, size, 300_000) for size in shape]), shape)
    tracemalloc.start()
    results = comjax.glm_many("~ x", counts, {"x": rng.normal(size=5000)}, family="poisson").fit(progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert results.converged.all()
    assert peak < 8 * np.prod(shape) / 2
