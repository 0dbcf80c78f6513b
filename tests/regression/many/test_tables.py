"""What real tables need: size factors, numbers for each count, missing counts, and tests that find nothing false."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import comjax
from tests.support import public_data

pytestmark = pytest.mark.filterwarnings("ignore::comjax.BoundaryWarning", "ignore::comjax.ConvergenceWarning")
NB = "negative_binomial"


def genes(rows, count=200, seed=0):
    rng = np.random.default_rng(seed)
    mean, theta = np.exp(rng.normal(4.5, 1, count)) * np.ones((rows, 1)), np.exp(rng.normal(2, 0.8, count))
    data = pd.DataFrame({"g": np.resize(list("abc"), rows), "x": rng.normal(size=rows)})
    return pd.DataFrame(rng.negative_binomial(theta, theta / (theta + mean))), data


def fit(formula, counts, data, family=NB, shrink=False, **options):
    return comjax.glm_many(formula, counts, data, family=family, **options).fit(shrink=shrink, progress=False)


def test_size_factors_are_medians_of_ratios():
    counts = (genes(5)[0] + 1).set_axis(list("vwxyz")).assign(zero=[0, 1, 2, 3, 4], gap=[np.nan, 1, 1, 1, 9000])
    logs = np.log(counts.iloc[:, :200])
    right = (logs - logs.mean()).median(axis=1)
    pd.testing.assert_series_equal(comjax.size_factors(counts), np.exp(right - right.mean()), check_names=False)


def test_size_factors_where_every_outcome_has_a_zero_and_a_few_large_ones_change():
    rng = np.random.default_rng(0)
    depth, changed = np.exp(rng.normal(0, 0.5, 200)), np.arange(200) % 2
    counts = rng.poisson(np.outer(depth, rng.gamma(0.5, 0.6, 3000)))
    counts[:, :3] = rng.poisson(300 * depth * changed)[:, None]  # which doubles those rows' totals
    error = np.log(comjax.size_factors(sparse.csr_matrix(counts)) / depth)
    assert error.std() < 0.08
    assert abs(error[changed == 1].mean() - error[changed == 0].mean()) < 0.05
    with pytest.raises(ValueError, match="method='pooled'"):
        comjax.size_factors(counts, method="ratios")
    with pytest.raises(ValueError, match=r"total count.*row 0 is 0"):
        comjax.size_factors(counts * changed[:, None])


@pytest.mark.parametrize("family", ["poisson", "cmp_mode", "double_poisson", "beta_binomial"])
def test_numbers_for_each_count_give_what_glm_gives(family):
    counts, data = genes(30, 3)
    counts, own = counts.add_prefix("y"), np.random.default_rng(1).uniform(0.5, 2, (30, 3))
    own = pd.DataFrame(own, columns=counts.columns)
    tables = {"offset": own / 5} | ({"trials": (own * 900).round() + counts} if "bin" in family else {"exposure": own})
    results = fit("~ x", counts, data, family, **{key: x.iloc[:, ::-1] for key, x in tables.items()})
    results = pickle.loads(pickle.dumps(results))
    for name in counts:
        columns = {key: x[name] for key, x in tables.items()}
        alone = comjax.glm("y ~ x", data.assign(y=counts[name]), family=family, **columns).fit()
        np.testing.assert_allclose([results.params.loc[name], results[name].params], [alone.params] * 2, 1e-5)


def test_bad_numbers_for_each_count_are_named():
    counts, data = genes(6, 4)
    counts = counts.add_prefix("y")
    cases = {
        "exposure of the outcome 'y2'.*row 0": {"exposure": (counts + 1).assign(y2=0)},
        "no column for the outcome 'y3'": {"offset": counts.rename(columns={"y3": "z"})},
        "transpose it: offset.T": {"offset": np.ones((4, 6))},
        "has 3 outcomes": {"offset": np.ones((6, 3))},
        "outcome 'y0' must be at most its trials": {"trials": np.ones((6, 4)), "family": "binomial"},
    }
    for words, options in cases.items():
        with pytest.raises(ValueError, match=words):
            comjax.glm_many("~ x", counts, data, **options)


def test_series_go_by_label_and_names_survive_a_pickle():
    counts, data = genes(9, 2)
    with pytest.raises(ValueError, match="index of counts differs"):
        comjax.glm_many("~ x", dict(counts[::-1].items()), data)
    names = pd.MultiIndex.from_tuples([("a", 1), ("a", 2)], names=["gene", "exon"])
    results = pickle.loads(pickle.dumps(fit("~ x", counts.set_axis(names, axis=1), data, "poisson")))
    pd.testing.assert_index_equal(results.params.index, names)


@pytest.mark.filterwarnings("ignore::comjax.MissingDataWarning")
@pytest.mark.parametrize("formula", ["~ scale(x)", "~ I(x - x.mean())", "~ bs(x, df=4)", "~ s(x, k=4)", "~ x + g"])
def test_missing_counts_give_the_design_of_glm(formula):
    counts, data = genes(60, 3)
    counts = counts.mask(np.column_stack([data.x > 1, data.g == "a", data.g == "c"])).assign(whole=counts[0])
    results = fit(formula, counts, data, "poisson")
    for name in counts:
        alone = comjax.glm(f"y {formula}", data.assign(y=counts[name]), family="poisson").fit()
        assert (results.status[name], results.aic[name]) == (alone.status, pytest.approx(alone.aic))
        assert results.params.loc[name].dropna().to_dict() == pytest.approx(alone.params.to_dict(), rel=1e-5)


def test_an_outcome_that_lacks_a_level_is_tested_on_the_others():
    counts, data = genes(30, 3)
    with pytest.warns(comjax.MissingDataWarning) as caught:
        results = fit("~ g", counts.mask(np.column_stack([data.g == x for x in "?ac"])), data, "poisson")
    assert "If that level is the baseline" in str(caught[-1].message)
    assert results.test("g").df.tolist() == [2, 1, 1]
    assert results.test("g[T.c]").pvalue.isna().tolist() == [False, True, True]
    b, c = (counts[data.g == x].sum() for x in "bc")
    np.testing.assert_allclose(results.test("g[T.b] = g[T.c]").estimate, np.log(b / c) * [1, 1, np.nan], atol=1e-8)


def test_contrasts_and_several_terms_are_those_of_one_fit():
    counts, data = genes(30, 2)
    results, alone = (
        fit("~ g + x", counts, data, "poisson"),
        comjax.glm("y ~ g + x", data.assign(y=counts[1]), family="poisson").fit(),
    )
    for asked, same in [(x, x) for x in ("g[T.b] = 2 * g[T.c]", "x = 0.1")] + [(["g", "x"], "g[T.b], g[T.c], x")]:
        assert results.test(asked).loc[1, ["statistic", "df"]].tolist() == pytest.approx(alone.wald_test(same)[:2])
    assert results.test("x").loc[1, ["estimate", "std_error"]].tolist() == pytest.approx([alone.params.x, alone.bse.x])
    with pytest.raises(ValueError, match="Unknown term 'h'"):
        results.test("h")


def test_a_shrunk_contrast_does_not_depend_on_the_coding():
    counts, data = genes(9)
    usual, cells, other = (
        fit(formula, counts, data, shrink=True) for formula in ("~ g", "~ 0 + g", "~ C(g, contr.treatment('c'))")
    )
    table = usual.test("g[T.b] = g[T.c]")
    np.testing.assert_allclose(cells.test("g[b] = g[c]"), table, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(other.test(other.params.columns[2]), table, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(cells.test("g"), usual.test("g"), rtol=1e-3, atol=1e-5)
    with pytest.warns(comjax.FormulaWarning, match="no intercept"):
        cells.test("g[b]")


def test_a_group_of_zeros_and_one_gene_by_itself():
    counts, data = genes(9)
    counts = counts.assign(off=[410, 0, 400, 520, 0, 300, 380, 0, 450], none=0)
    results = pickle.loads(pickle.dumps(fit("~ g", counts, data, shrink=True)))
    table = results.test("g[T.b]")
    assert table.pvalue["off"] < 1e-3
    assert table.estimate["off"] == pytest.approx(np.log(0.5 / 1310), abs=0.01)
    assert 1.4 < table.std_error["off"] < 1.6
    assert table.loc["none"].drop("df").isna().all()
    np.testing.assert_allclose(results.pvalues["g[T.b]"], table.pvalue)
    for name in 0, "off":
        one = pickle.loads(pickle.dumps(results[name]))
        np.testing.assert_allclose(one.pvalues, results.pvalues.loc[name], rtol=1e-4)
    one, df = results[0], results._shrunk.df[0]
    assert np.ptp(one.conf_int().loc["g[T.b]"]) == pytest.approx(2 * stats.t.ppf(0.975, df) * table.std_error[0], 1e-4)
    student = 2 * stats.t.sf(abs(one.tvalues["g[T.b]"]), df)
    found = one.wald_test("g[T.b]").pvalue, one.marginal_means("g", contrast="ratio").pvalue.iloc[0]
    assert found == pytest.approx((student, student))
    assert fit("~ g", counts[["off"]], data, "poisson").pvalues.loc["off", "g[T.b]"] < 1e-100


def test_asymptotic_tests_warn_only_where_the_rows_are_few():
    few, enough = (
        comjax.glm_many("~ g", *genes(x), family="negative_binomial").fit(
            shrink=False, inference="asymptotic", progress=False
        )
        for x in (9, 150)
    )
    for call in lambda: few.test("g"), lambda: few.pvalues:
        with pytest.warns(UserWarning, match="9 rows or fewer are too few.*shrink=True"):
            call()
    assert (enough.test("g").qvalue > 0.05).all()


def test_rare_outcomes_can_be_left_out_of_the_q_values():
    counts, data = genes(9)
    results, is_kept = fit("~ g", counts, data, shrink=True), counts.mean() >= 90
    table = results.test("g", min_mean=90)
    assert table.pvalue.notna().all()
    assert table.qvalue.notna().equals(is_kept)
    np.testing.assert_allclose(table.qvalue[is_kept], stats.false_discovery_control(table.pvalue[is_kept]))


@pytest.mark.parametrize("family", ["cmp_rate", "cmp_mode"])
def test_the_forms_of_the_cmp_shrink_alike(family):
    counts, data = genes(9, 60)
    own, by_mean = (fit("~ g", counts // 4, data, x, shrink=True).dispersions.shrunk for x in (family, "cmp_mean"))
    assert np.abs(np.log(own / by_mean)).median() < 0.1


def test_pasilla_has_the_findings_of_edger():
    samples, table = public_data("pasilla_samples").set_index("file"), public_data("pasilla_counts", ".gz")
    counts = table[samples.index].T
    found = fit("~ type + condition", counts, samples, shrink=True, exposure=comjax.size_factors(counts)).test(
        "condition"
    )
    assert len(found.pvalue.nsmallest(300).index.intersection(table.edger_p.nsmallest(300).index)) > 220
    strong = (counts.min() > 50) & (found.qvalue < 0.05)
    np.testing.assert_allclose(found.estimate[strong] / np.log(2), table.edger_log2[strong], atol=0.15)


@pytest.mark.parametrize("form", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
@pytest.mark.parametrize("kind", [sparse.coo_array, sparse.coo_matrix])
def test_every_sparse_format_is_its_dense_table(form, kind):
    counts, data = np.random.default_rng(0).poisson(6, (12, 5)), {"g": np.arange(12) % 2}
    table = kind(counts).asformat(form)
    pd.testing.assert_series_equal(comjax.size_factors(table), comjax.size_factors(counts))
    found, dense = (
        fit("~ g", x, data, "poisson", exposure=y)
        for x, y in [(table, kind(counts + 1).asformat(form)), (counts, counts + 1)]
    )
    pd.testing.assert_frame_equal(found.params, dense.params)


def test_a_bare_array_of_exposures_goes_by_position():
    rng, data = np.random.default_rng(0), {"g": np.arange(12) % 2}
    counts, exposure = rng.poisson(6, (12, 3)), rng.uniform(0.5, 2, (12, 3))
    named, bare = (
        fit("~ g", x, data, "poisson", exposure=exposure) for x in (pd.DataFrame(counts, columns=[2, 1, 0]), counts)
    )
    np.testing.assert_array_equal(named.params, bare.params)


def test_by_default_dispersions_are_shrunk_wherever_they_can_be():
    counts, data = genes(9)
    for columns, options, is_shrunk in (50, {}, True), (5, {}, False), (50, {"family": "poisson"}, False):
        found = fit("~ g", counts.iloc[:, :columns], data, shrink=None, **options)
        pd.testing.assert_frame_equal(
            found.params, fit("~ g", counts.iloc[:, :columns], data, shrink=is_shrunk, **options).params
        )


@pytest.mark.parametrize("family", ["beta_binomial", "cmp_binomial"])
def test_shrunk_tests_are_the_same_for_successes_and_for_failures(family):
    rng, data = np.random.default_rng(0), {"g": list("ab") * 3}
    trials, shares = rng.integers(5, 40, (6, 120)), rng.beta(0.6, 0.6, 120).clip(0.01, 0.99)
    counts = rng.binomial(trials, rng.beta(20 * shares, 20 * (1 - shares), (6, 120)))
    first, second = (
        fit("~ g", x, data, family, True, trials=trials).test("g").pvalue for x in (counts, trials - counts)
    )
    np.testing.assert_allclose(first, second, rtol=0.02)


@pytest.mark.parametrize("shrink", [False, True])
def test_a_term_under_an_interaction_is_tested_as_if_that_were_absent(shrink):
    rng, data = np.random.default_rng(0), pd.DataFrame({"g": list("ab") * 12, "h": list("uuv") * 8})
    counts = rng.negative_binomial(5, 0.1, (24, 20))
    found, other = (fit("~ g * h", counts, x, shrink=shrink) for x in (data, data.replace("u", "w")))
    pd.testing.assert_frame_equal(found.test("g"), other.test("g"), rtol=1e-3, atol=1e-4)
    if not shrink:
        assert found.test("g").pvalue[0] == pytest.approx(found[0].wald_test_terms().pvalue["g"], rel=1e-3)
