"""What is past a stated limit is refused at once and by name, what is within it works, and users' text stays whole."""

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from matplotlib.figure import Figure

import comjax
from comjax.design.formulas.algebra import expand
from tests.support import grouped


def columns(rows, count):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(rows, count))).add_prefix("v").assign(y=rng.poisson(4, rows))


def joined(sign, count):
    return sign.join(f"v{i}" for i in range(count))


def test_a_formula_of_more_terms_than_python_can_recurse_over():
    assert len(comjax.glm("y ~ .", columns(3, 1100), family="poisson").names) == 1101


@pytest.mark.parametrize("words", ["(a + b + c)**2", "(c + a + b:d + e)^3 - a", "(a + b + c)**6 / d", "a * b * c + 0"])
def test_the_terms_and_their_order_are_formulaics(words):
    assert list(map(str, expand(words))) == list(map(str, Formula(words)))


def test_a_high_power_of_few_terms_and_a_long_sum():
    data = columns(50, 200)
    assert comjax.glm("y ~ (v0 + v1)**1000000000", data).names[1:-1] == ["v0", "v1", "v0:v1"]
    result = comjax.glm(f"y ~ I({joined(' + ', 200)})", data, family="poisson").fit()
    total = data.assign(x=data.drop(columns="y").sum(axis=1))
    assert result.llf == pytest.approx(comjax.glm("y ~ x", total, family="poisson").fit().llf)


@pytest.mark.parametrize(
    ("right", "words"),
    [
        (joined(" * ", 25), "expands to 2,047 terms"),
        (f"({joined(' + ', 400)})**2", "expands to"),
        (f"({joined(' + ', 400)}):({joined(' + ', 400)})", "expands to"),
        (f"I({joined(' + ', 400)})", "limit is 200 operations"),
        (f"I({' + '.join(['v0'] * 20_000)})", "limit is 200 operations"),
    ],
    ids=range(5),
)
def test_formulas_past_a_limit(right, words):
    with pytest.raises(ValueError, match=words):
        comjax.glm(f"y ~ {right}", columns(3, 400))


def test_grids_and_draws_past_a_limit():
    result, names = (model := comjax.glm("y ~ .", columns(200, 20), family="poisson")).fit(), joined(" ", 20).split()
    calls = [
        (lambda: result.marginal_means(names), "3,486,784,401 combinations"),
        (lambda: result.marginal_effects(at=dict.fromkeys(names, (0, 1))), "1,048,576 combinations"),
        (lambda: result.marginal_means("v0", at=range(2000), contrast="ratio"), "1,999,000 rows"),
        (lambda: result.bootstrap(10**10), "replicates must be 1,000,000 or less"),
        (lambda: result.simulation_test(10**10), "draws must be 1,000,000 or less"),
        (lambda: result.simulate(10**6), "200 rows by 1,000,000 draws"),
        (lambda: model.sample(draws=10**10), "draws must be"),
        (lambda: model.sample(chains=1000, draws=10**6), "1,000,000,000 draws"),
    ]
    for call, words in calls:
        with pytest.raises(ValueError, match=words):
            call()


def test_many_draws_come_in_batches(monkeypatch):
    monkeypatch.setattr("comjax.regression.results.rows._CELLS_A_BATCH", 5000)
    result = comjax.glm("y ~ v0", columns(20, 1), family="poisson").fit()
    draws = result.simulate(3001, seed=0)
    np.testing.assert_allclose([draws.mean(axis=1), draws.var(axis=1)], [result.fittedvalues] * 2, rtol=0.12)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ ou(h + 0 | g)", r"ar1\(time \| group\)"),
        ("y ~ diag(x | g)", r"\|\| group"),
        ("y ~ s(x, bs='cc')", "cyclic=True"),
        ("y ~ s(g, bs='re')", r"\(1 \| group\)"),
        ("y | cens(h) ~ x", "upper="),
        ("y | trunc(lb=1) ~ x", "truncated="),
    ],
)
def test_a_refused_spelling_names_ours(formula, words):
    with pytest.raises(ValueError, match=words):
        comjax.glm(formula, grouped(60))


def test_names_with_an_underscore_or_a_tilde_stay_whole():
    data = grouped().assign(_k=lambda d: d.inner.map({0: "_a", 1: "b", 2: "_"})).rename(columns={"y": "a ~ b"})
    result = comjax.glm("`a ~ b` ~ x + ar1(top | _k)", data, family="poisson").fit()
    assert result.summary().facts["Location"] == "log(mean) ~ x + ar1(top | _k)"
    axes = comjax.plots.series(result, ax=Figure().subplots()), comjax.plots.effects(result, "x", by="_k")
    for ax, prefix in zip(axes, ("", "_k = "), strict=True):
        assert [x.get_text() for x in ax.get_legend().get_texts()] == [prefix + x for x in ("_", "_a", "b")]
    many = comjax.glm_many("I(~(`a ~ b` > 3))", data[["h"]], data, family="poisson")
    assert many.fit(progress=False)["h"].params.index.tolist() == many.names


def test_a_whole_number_with_and_without_its_point_looks_alike():
    with pytest.warns(comjax.FormulaWarning, match="'7' and '7.0'"):
        comjax.glm("y ~ (1 | g)", {"y": [1, 2, 3, 4], "g": ["7", "7.0", "7.1", "7.10"]})
