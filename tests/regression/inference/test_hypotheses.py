import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import comjax
from tests.support import simulated

DATA = simulated().assign(z=np.arange(120) % 5)
FORMULA = "y ~ group * x + z + I(z ** 2)"


@pytest.fixture(scope="module")
def fits():
    theirs = smf.glm(FORMULA, DATA, family=sm.families.Poisson()).fit(tol=1e-13)
    return comjax.glm(FORMULA, DATA, family="poisson").fit(), theirs


@pytest.mark.parametrize(
    "hypothesis",
    [
        "x = z = 0",
        "x = z = I(z ** 2) = -1e-2, Intercept = +1.0",
        "(x = .3), (z = 0)",
        "-x + 2 * (z - 1) / 4 = -0.8",
        "x + group[T.b]:x = 0",
        "0.25 = x",
        ["x = 0.3", "group[T.c]:x"],
        {"x": 0.3, "z": -0.1},
    ],
    ids=str,
)
def test_wald_test_reads_what_statsmodels_reads(fits, hypothesis):
    ours, theirs = fits[0].wald_test(hypothesis), fits[1].wald_test(hypothesis, scalar=True)
    assert (ours.statistic, ours.df) == (pytest.approx(theirs.statistic, rel=1e-6), theirs.df_denom)


def test_every_name_can_be_written_in_an_equation():
    data = DATA.rename(columns={"x": "a - b, = c", "z": "2020"}).replace({"group": {"b": "x = 1", "c": "[0, 1)"}})
    result = comjax.glm("y ~ group * `a - b, = c` + I(`2020`^2) + `2020`", data).fit()
    for name, z in result.tvalues.items():
        for hypothesis in (name, f"`{name}` = 0", *[f"2 * {name} = 0"] * (name != "2020")):
            assert result.wald_test(hypothesis).statistic == pytest.approx(z**2)
    assert result.wald_test("I(`2020`^2)") == result.wald_test("I(`2020` ** 2)")


@pytest.mark.parametrize(
    ("hypothesis", "words"),
    [("x * z = 0", "linear"), ("x > 0", "linear"), ("x = = 1", "Cannot read"), ("x2", "Unknown"), ([], "empty")],
)
def test_what_is_no_linear_hypothesis_is_refused(fits, hypothesis, words):
    with pytest.raises(ValueError, match=words) as caught:
        fits[0].wald_test(hypothesis)
    assert "\x1b" not in str(caught.value)


@pytest.mark.parametrize("total", [1e-9, 1, 2, 3, 60])
def test_clustered_errors_do_not_depend_on_the_total_of_shares(total):
    def bse(weight):
        return comjax.glm("y ~ x", DATA, weights=np.full(120, weight)).fit(groups="z").bse

    np.testing.assert_allclose(bse(total / 120), bse(1.0), rtol=1e-7)


@pytest.mark.parametrize("formula", ["y ~ 0 + group", "y ~ 0 + x + z", "y ~ group", "y ~ 1"])
def test_df_model(formula):
    want = smf.glm(formula, DATA, family=sm.families.Poisson()).fit().df_model
    assert comjax.glm(formula, DATA, family="poisson").fit().df_model == want
