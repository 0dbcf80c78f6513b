"""Comparing fits, testing terms and checking by simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import comjax
from tests.support import wide

DATA = wide()


def fit(family="poisson", data=DATA, formula="y ~ x + group", **options):
    return comjax.glm(formula, data, family=family, **options).fit()


def test_compare_tabulates_fits():
    fits = {name: fit(name) for name in ("poisson", "negative_binomial")}
    table = comjax.compare(fits)
    assert list(table.columns) == ["family", "llf", "df", "aic", "delta_aic", "bic", "status"]
    best, plain = fits["negative_binomial"], fits["poisson"]
    assert table.iloc[1].tolist() == ["poisson", plain.llf, 4, plain.aic, plain.aic - best.aic, plain.bic, "converged"]


@pytest.mark.parametrize("other", [DATA[1:], DATA.assign(y=DATA.y + 1)], ids=["rows", "counts"])
def test_compare_refuses_fits_of_other_data(other):
    with pytest.raises(ValueError, match=r"'b'.*different rows"):
        comjax.compare({"a": fit(), "b": fit(data=other)})


def test_terms_equal_statsmodels_and_cover_every_formula():
    ours = fit(formula="y ~ x * group").wald_test_terms("III")
    theirs = smf.poisson("y ~ x * group", DATA).fit(disp=0).wald_test_terms(scalar=True).table.loc[ours.index]
    np.testing.assert_allclose(ours[["statistic", "pvalue", "df"]], theirs.astype(float), rtol=1e-6)
    result = fit("negative_binomial", dispersion="~ group", hurdle="~ x")
    terms = result.wald_test_terms()
    assert list(terms.index[3:]) == ["theta_Intercept", "theta_group", "zero_Intercept", "zero_x"]
    test = result.wald_test(["theta_group[T.b]", "theta_group[T.c]"])
    assert tuple(terms.loc["theta_group"]) == pytest.approx((*test, test.df_denom))


def test_simulation_rejects_a_poisson_and_passes_the_true_family():
    wrong, result = fit().simulation_test(400, seed=0), fit("negative_binomial")
    right = result.simulation_test(400, seed=0)
    assert (wrong.pvalue < 0.01).all()
    assert (right.pvalue > 0.1).all()
    assert right.observed.tolist() == pytest.approx([(DATA.y == 0).sum(), result.pearson_chi2 / len(DATA)])
    assert right.expected["zeros"] == pytest.approx(result.predict(which="prob", counts=0).sum(), rel=0.03)


def test_terms_are_of_type_two_and_a_shape_has_no_test_against_1():
    result = fit("negative_binomial", formula="y ~ x * group", dispersion="~ x")
    pd.testing.assert_frame_equal(terms := result.wald_test_terms(), result.wald_test_terms("II"))
    for pvalues in terms.pvalue, result.summary().table["P>|z|"]:
        assert list(pvalues.index[pvalues.isna()]) == ["theta_Intercept"]
    assert np.isnan(fit("cmp_mean").summary().table["P>|z|"]["nu_Intercept"])
