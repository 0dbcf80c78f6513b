"""A formula gives what its writer meant, or says what to write."""

import numpy as np
import pandas as pd
import pytest

import comjax
from tests.support import simulated

RNG = np.random.default_rng(3)
DATA = simulated().assign(
    k=RNG.integers(1, 9, 120), pop=RNG.integers(1, 7, 120) * 10**6, a=RNG.random(120) > 0.5, b=RNG.random(120) > 0.4
)
DATA = DATA.assign(**{"my x": DATA.x + 5, "total.fruits": DATA.k + 1, "lambda": DATA.k})
K, POP, A, B, X = (DATA[name].to_numpy(float) for name in ("k", "pop", "a", "b", "x"))


def fit(formula, data=DATA, **options):
    return comjax.glm(formula, data, family="poisson", **options).fit()


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("I(k^2)", K**2),
        ("I((k + 1)^2 / 2*x^2)", (K + 1) ** 2 / 2 * X**2),
        ("{-k^-1}", -1 / K),
        ("log(k^2 + 1)", np.log(K**2 + 1)),
        ("I(a ^ b)", A != B),
        ("I(a + b)", A + B),
        ("I(a - b)", A - B),
        ("I(-a)", -A),
        ("I((x > 0) + (k > 4))", (X > 0) * 1 + (K > 4)),
        ("np.add(a, b)", A + B),
        ("np.log1p(a)", np.log1p(A)),
        ("I(pop**3)", POP**3),
        ("I(pop * pop * pop)", POP**3),
        ("np.power(pop, 3)", POP**3),
        ("pop.pow(3)", POP**3),
        ("cube(pop)", POP**3 / 7),
        ("I(10**(3 * k))", 10 ** (3 * K)),
        ("I((k & 1) == 0)", K % 2 == 0),
        ("exp10(x)", 10**X),
        ("log(total.fruits)", np.log(K + 1)),
        ("log(`lambda`)", np.log(K)),
        ("I(x - x.mean())", X - X.mean()),
        ("I(k / np.quantile(k, [0.25, 0.75])[1])", K / np.quantile(K, 0.75)),
        ("I(center(x) * center(x))", (X - X.mean()) ** 2),
        ("center(`my x` / (`my x` + 1))", (X + 5) / (X + 6) - np.mean((X + 5) / (X + 6))),
    ],
)
def test_a_term_is_what_was_meant_in_the_fit_and_in_new_data(term, meant):
    result = fit(f"y ~ {term}", context={"cube": lambda x: x**3 / 7})
    want = fit("y ~ z", DATA.assign(z=meant * 1.0))
    np.testing.assert_allclose(result.params, want.params, rtol=1e-8)
    new = DATA.head(3).astype({"a": int, "b": float, "k": float})
    np.testing.assert_allclose(result.predict(new), want.fittedvalues[:3], rtol=1e-9)
    np.testing.assert_allclose(result.predict(DATA.iloc[2]), want.fittedvalues[2:3], rtol=1e-9)


def test_names_keep_whole_levels_and_show_the_power():
    names = comjax.glm("y ~ C(k // 5 * 2) + I(x^2)", DATA, family="poisson").names
    assert names == ["Intercept", "C(k // 5 * 2)[T.2]", "I(x ** 2)"]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x + x**2", r"I\(x\*\*2\)"),
        ("y ~ log(k)^3", r"I\(log\(k\)\*\*3\)"),
        ("y ~ x + x:x", r"I\(x\*\*2\)"),
        ("y ~ x / k", r"I\(x / k\)"),
        ("y ~ x - k", r"I\(x - k\)"),
        ("y ~ x + y", "predicts itself"),
        ("y ~ x + offset(10 * k)", "not logged"),
    ],
)
def test_arithmetic_outside_i_warns(formula, words):
    with pytest.warns(comjax.FormulaWarning, match=words) as caught:
        comjax.glm(formula, DATA)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "formula", ["y ~ (x + k)**2", "y ~ group / x", "y ~ a / x", "y ~ x * k - k:x", "y ~ x - 1", "y ~ offset(log(pop))"]
)
def test_the_same_operators_on_terms_do_not_warn(formula):
    assert fit(formula).converged


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("factor(k)", r"C\(x\)"),
        ("as.factor(k)", r"C\(x\)"),
        ("sqrt(k)", r"np\.sqrt"),
        ("poly(x, 2, raw=TRUE)", "write True"),
        ("log(k, 2)", r"np\.log\(base\)"),
        ("I(k %% 2)", "x % y"),
        ("I(!a)", "~a"),
        ("I(~k)", "== 0"),
        ("I(k > 1 & a)", "parentheses"),
        ("I(a and b)", "&"),
        ("max(x, 0)", r"np\.maximum"),
        ("x +* k", "parse"),
    ],
)
def test_what_cannot_be_read_says_what_to_write(term, words):
    with pytest.raises(ValueError, match=words) as caught:
        fit(f"y ~ {term}")
    assert "\x1b" not in str(caught.value)
    assert "_factor_" not in str(caught.value)


@pytest.mark.parametrize("empty", ["~ 0", "~-1", "0", "~ 1 - 1"])
def test_a_gate_with_no_terms_is_no_gate(empty):
    assert fit("y ~ x", zero_inflation=empty).llf == fit("y ~ x").llf
    with pytest.raises(ValueError, match="truncated=True"):
        fit("y ~ x", hurdle=empty)


def test_levels_are_matched_by_value():
    for fitted, new in [(DATA.a, [0, 1]), (DATA.a * 1, [False, True]), (DATA.a * 1.0, pd.Categorical([0, 1]))]:
        for formula in ("y ~ C(t)", "y ~ t", "y ~ C(t, contr.sum)"):
            result = fit(formula, DATA.assign(t=fitted))
            np.testing.assert_allclose(result.predict({"t": new}), DATA.y.groupby(DATA.a).mean())


def test_a_transform_of_all_rows_warns_on_new_data():
    result = fit("y ~ x.rank()")
    with pytest.warns(comjax.FormulaWarning, match="other rows"):
        result.predict(DATA.head(3))


@pytest.mark.parametrize("twin", ["A", "a ", " a", "a.", "\uff41", "a\u200b"])
def test_levels_that_look_alike_are_named(twin):
    with pytest.warns(comjax.FormulaWarning, match="'group'") as caught:
        fit("y ~ C(group)", DATA.replace({"group": {"c": twin}}))
    assert repr(twin) in str(caught[0].message)


@pytest.mark.parametrize(
    ("table", "words"),
    [({"y;x": ["1;2"]}, "separator.*'y;x'"), ({"Survey": ["y"], "Unnamed: 1": ["x"]}, "title.*'Survey'")],
)
def test_an_unknown_column_lists_the_others(table, words):
    with pytest.raises(ValueError, match=words):
        fit("y ~ x", table)


def test_aliased_columns_can_be_dropped():
    data = {"y": [1, 3, 4, 6, 7, 9], "g": list("aabbaa"), "h": list("uuuuvv"), "twice": [0, 0, 2, 2, 0, 0]}
    with pytest.raises(ValueError, match="drop_aliased"):
        fit("y ~ g * h", data)
    with pytest.warns(comjax.FormulaWarning, match=r"Dropped 'twice', 'g\[T.b\]:h\[T.v\]'"):
        result = fit("y ~ g * h + twice", data, drop_aliased=True)
    np.testing.assert_allclose(result.predict(data), [2, 2, 5, 5, 8, 8])
    with pytest.warns(comjax.FormulaWarning, match="cannot tell"):
        result.predict({"g": "b", "h": "v", "twice": 2})


@pytest.mark.parametrize("term", ["poly(x, 3000)", "bs(x, df=degree)", "poly(x, 50):poly(x + 1, degree=50)"])
def test_a_huge_basis_is_refused_before_it_is_computed(term, monkeypatch):
    monkeypatch.setattr("comjax.design.formulas.expression.Expression.evaluate", None)
    with pytest.raises(ValueError, match="too large"):
        fit(f"y ~ {term}", {"y": np.ones(300_000), "x": np.arange(300_000.0)}, context={"degree": 3000})


@pytest.mark.parametrize("name", ["C", "I", "np", "log", "scale", "1", "_factor_0_", "contr", "rows", "Q"])
def test_a_column_may_have_a_name_that_formulas_use(name):
    formula = "y ~ `{0}` + I(`{0}`**2) + scale(np.abs(`{0}`)) + C(group, contr.sum)"
    assert fit(formula.format(name), DATA.rename(columns={"x": name})).llf == fit(formula.format("x")).llf


def test_arrays_need_no_matrix_for_a_constant_part_and_take_one_row():
    y, X = DATA.y * (DATA.k > 2), pd.DataFrame({"one": 1.0, "x": DATA.x})
    result = comjax.GLM(y, X, dispersion=np.full((120, 1), 2.0), zero_inflation=np.ones((120, 1))).fit()
    for row in (X.iloc[[3]], X.iloc[3], X.iloc[3][::-1], X.to_numpy()[3]):
        np.testing.assert_allclose(result.predict(row), result.fittedvalues[3:4])
