import numpy as np
import pandas as pd
import polars as pl
import pytest

import comjax
from tests.support import simulated

DATA = simulated()
FORMULA = "y ~ x + group"


def fit(data, formula=FORMULA, **options):
    return comjax.glm(formula, data, family="poisson", **options).fit()


def changed(column, row, value, dtype=None):
    data = DATA.astype({column: dtype or DATA[column].dtype})
    data.loc[row, column] = value
    return data


@pytest.mark.parametrize(
    "data",
    [
        *(
            DATA.astype({"y": dtype})
            for dtype in (float, "float32", "uint8", "uint64", "Int64", "UInt16", "Float64", object, "category")
        ),
        *(DATA.astype({"group": dtype}) for dtype in (object, "string", "category")),
        DATA.astype({"x": "Float64"}),
        DATA.astype({"x": object}),
        DATA.assign(group=pd.Categorical(DATA.group, ["unused", "a", "b", "never", "c"])),
        DATA.sample(frac=1, random_state=0),
        DATA.set_axis([7] * 120),
        DATA.set_axis(pd.MultiIndex.from_product([range(60), ["a", "b"]])),
        DATA.assign(unrelated=np.nan),
        DATA.to_dict("list"),
        DATA.to_dict("records"),
        DATA.to_records(),
        pl.DataFrame(DATA.to_dict("list")),
        pl.LazyFrame(DATA.to_dict("list")).cast({"y": pl.UInt8, "group": pl.Categorical}),
        pl.DataFrame(DATA.to_dict("list")).cast({"group": pl.Enum(["z", "a", "b", "c"])}),
    ],
)
def test_untidy_tables_give_the_clean_result(data):
    result, clean = fit(data), fit(DATA)
    pd.testing.assert_series_equal(result.params, clean.params, rtol=1e-9)
    predicted = result.predict(data)
    np.testing.assert_allclose(np.sort(predicted), np.sort(clean.fittedvalues), rtol=1e-9)
    assert predicted.index.equals(data.index if isinstance(data, pd.DataFrame) else DATA.index)


def test_booleans_and_narrow_integers():
    data = DATA.assign(y=DATA.y > 3, flag=DATA.x > 0, small=(np.arange(120) * 2).astype("uint8"))
    formula = "y ~ flag + I(small**2) + I(small - 100)"
    clean = fit(data.astype({"y": float, "flag": float, "small": float}), formula)
    for table in (data, data.convert_dtypes(), pl.DataFrame(data.to_dict("list"))):
        np.testing.assert_allclose(fit(table, formula).params, clean.params, rtol=1e-9)


@pytest.mark.parametrize("name", ["größe (cm)", "a.b", "scale", "offset", "<img src=x onerror=alert(1)>"])
def test_awkward_names_work_and_stay_text_in_html(name):
    data = DATA.rename(columns={"x": name, "y": "<b>no. of visits</b>"})
    result = fit(data, f"`<b>no. of visits</b>` ~ `{name}` + group + offset(0 * `{name}`)")
    assert result.params[name] == pytest.approx(fit(DATA).params["x"])
    html = result.summary()._repr_html_()
    assert "<img" not in html
    assert "<b>" not in html
    assert "&lt;b&gt;no. of visits" in html


def test_missing_values_are_dropped_jointly_and_predictions_stay_aligned():
    data = (
        DATA.assign(z=np.linspace(0, 1, 120), w=1.0, days=1.0)
        .astype({"y": "Int64"})
        .set_axis(np.arange(120)[::-1] // 2)
    )
    for row, column in enumerate(["y", "x", "group", "z", "w", "days"]):
        data.iloc[row, data.columns.get_loc(column)] = None
    before, options = data.copy(deep=True), {"zero_inflation": "~ z", "weights": "w"}
    data.iloc[10:50, 0] = before.iloc[10:50, 0] = 0
    with pytest.warns(comjax.MissingDataWarning, match="Dropped 6 of 120"):
        result = fit(data, FORMULA + " + offset(np.log(days))", **options)
    clean = fit(data.iloc[6:], **options)
    pd.testing.assert_frame_equal(data, before)
    np.testing.assert_allclose(result.params, clean.params)
    assert "6 rows dropped" in str(result.summary())
    assert result.fittedvalues.index.equals(data.index)
    np.testing.assert_allclose(result.fittedvalues, [np.nan] * 6 + clean.fittedvalues.tolist())
    assert result.predict(data).isna().tolist()[:7] == [False, True, True, True, False, True, False]
    assert result.predict(data.iloc[1:3]).isna().all()


def test_a_level_only_in_dropped_rows_is_no_column():
    data = changed("group", 0, "lonely").assign(x=lambda d: d.x.where(d.index != 0))
    with pytest.warns(comjax.MissingDataWarning):
        assert comjax.glm(FORMULA, data).names == comjax.glm(FORMULA, DATA).names


def test_a_dot_leaves_out_the_outcome_in_every_formula():
    model = comjax.glm("y ~ .", DATA[["y", "x"]], dispersion="~ .", zero_inflation="~ .")
    assert model.names == ["Intercept", "x", "nu_Intercept", "nu_x", "zero_Intercept", "zero_x"]


def test_a_dict_of_scalars_is_one_row():
    result = fit(DATA)
    np.testing.assert_allclose(result.predict(DATA.iloc[0].to_dict()), result.fittedvalues[:1])


@pytest.mark.parametrize("terms", ["x + offset(center(x))", "-1 + C(np.where(x > 0, 'up', 'down'))"])
def test_a_prediction_does_not_depend_on_the_other_new_rows(terms):
    result = fit(DATA, f"y ~{terms}")
    np.testing.assert_allclose(result.predict(DATA.head(2)), result.fittedvalues[:2])


def test_transforms_keep_their_state_and_take_a_context():
    result = fit(DATA, "y ~ scale(x) + C(group, contr.treatment('b'))")
    np.testing.assert_allclose(result.predict(DATA.head(2)), fit(DATA).fittedvalues[:2])
    assert fit(DATA, "y ~ twice(x) + group", context={"twice": lambda x: 2 * x}).llf == pytest.approx(result.llf)
    assert fit(DATA, "y ~ .").llf == pytest.approx(result.llf)


@pytest.mark.parametrize(
    ("data", "formula", "options", "error", "words"),
    [
        (changed("y", 5, -1), FORMULA, {}, ValueError, "'y'.*negative.*row 5"),
        (
            changed("y", 6, 1.5, float).set_axis([f"r{i}" for i in range(120)]),
            FORMULA,
            {},
            ValueError,
            "'y'.*whole.*row 'r6'",
        ),
        (DATA.astype({"y": str}), FORMULA, {}, TypeError, "'y'.*row 0.*text"),
        (DATA.astype({"x": str}), FORMULA, {}, TypeError, "'x'.*as text.*row 0"),
        (changed("x", 9, "n/a", str), FORMULA, {}, TypeError, "'x'.*row 9.*n/a"),
        (changed("x", 9, "n/a", object), FORMULA, {}, TypeError, "'x'.*row 9.*n/a"),
        (DATA.astype({"x": str}), "y ~ np.exp(x)", {}, TypeError, "'x'.*text"),
        (DATA.assign(t=pd.date_range("2020", periods=120)), "y ~ t", {}, TypeError, "'t'.*datetime"),
        (changed("x", 3, np.inf), "y ~ scale(x)", {}, ValueError, "'x'.*finite.*row 3"),
        (DATA, "y ~ np.log(x)", {}, ValueError, r"np.log\(x\).*finite.*row 1"),
        (DATA.assign(t=0), "y ~ x + offset(np.log(t))", {}, ValueError, "offset.*finite.*row 0"),
        (DATA.assign(t=0), FORMULA, {"exposure": "t"}, ValueError, "exposure 't'.*above 0"),
        (
            DATA.assign(twice=2 * DATA.x + 1),
            "y ~ x + twice",
            {},
            ValueError,
            "'twice' is collinear with 'Intercept', 'x'",
        ),
        (DATA.assign(g="same"), "y ~ g", {}, ValueError, "'g' has the single level"),
        (changed("group", 0, "z"), "y ~ C(group, levels=list('abc'))", {}, ValueError, "'z' in row 0.*its levels"),
        (changed("x", 7, 99), "y ~ cut(x, [-9, 0, 9])", {"context": {"cut": pd.cut}}, ValueError, "nan in row 7"),
        (changed("group", 2, "z"), "y ~ group.map(dict(a='u', b='v', c='v'))", {}, ValueError, "nan in row 2"),
        (DATA, "y ~ grop", {}, ValueError, "'grop'.*mean 'group'"),
        (DATA, FORMULA, {"weights": "xx"}, ValueError, "'xx'.*mean 'x'"),
        (DATA, FORMULA, {"weights": "x"}, ValueError, "weights 'x'.*negative.*row 1"),
        (DATA, FORMULA, {"weights": [1, 2]}, ValueError, "2 rows.*120"),
        (DATA[::-1], FORMULA, {"weights": DATA.y}, ValueError, "index of weights"),
        ({"y": [1, 2], "x": [1]}, "y ~ x", {}, ValueError, "'x' has 1 rows"),
        (DATA.head(0), FORMULA, {}, ValueError, "no rows"),
        (DATA.assign(x=np.nan), FORMULA, {}, ValueError, "No rows are left.*'x'"),
        (DATA.head(2), "y ~ x + I(x**2)", {}, ValueError, r"more coefficients \(3\) than rows \(2\)"),
        (pd.concat([DATA, DATA.x], axis=1), FORMULA, {}, ValueError, "more than one column named 'x'"),
        (DATA, "~ x", {}, ValueError, "outcome"),
        (DATA, "y - 1 ~ x", {}, ValueError, r"one outcome.*I\(y - 1\)"),
        (DATA, "y ~ x | group", {}, ValueError, r"zero_inflation.*\(1 \| group\)"),
        (DATA, "y ~ x - (offset(x))", {}, ValueError, "Subtracting"),
        (DATA, "y ~ np.where(x > 0, 'up', 'down')", {}, TypeError, r"text. Write C\("),
        (DATA.assign(**{"cafe\u0301": 1}), "y ~ caf\u00e9", {}, ValueError, "different Unicode"),
        (DATA, "y ~ x +* (", {}, ValueError, "parse"),
        (DATA, "y ~ x - offset(x)", {}, ValueError, "Subtracting"),
        (DATA, "y ~ group:offset(x)", {}, ValueError, "interaction"),
        (DATA, FORMULA, {"dispersion": "~ x"}, ValueError, "no dispersion"),
        (DATA, FORMULA, {"hurdle": "~ 1", "truncated": True}, ValueError, "at most one"),
        (changed("y", 0, 0), FORMULA, {"truncated": True}, ValueError, "1 or more.*row 0"),
        ("counts.csv", FORMULA, {}, TypeError, "data frame"),
    ],
)
def test_bad_input_names_its_cause(data, formula, options, error, words):
    with pytest.raises(error, match=words):
        fit(data, formula, **options)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + C(group)"])
def test_bad_new_data(formula):
    result = fit(DATA, formula, offset=np.zeros(120))
    with pytest.raises(ValueError, match=r"group.*'d' in row 4"):
        result.predict(changed("group", 4, "d"), offset=0)
    with pytest.raises(TypeError, match=r"'x'.*text"):
        result.predict(DATA.astype({"x": str}), offset=0)
    with pytest.raises(ValueError, match="Unknown column 'x'"):
        result.predict(DATA.drop(columns="x"), offset=0)
    with pytest.raises(ValueError, match="fitted with offset"):
        result.predict(DATA)


@pytest.mark.parametrize("term", ["name", "C(number)", "C(number // 300):C(number % 299)"])
def test_an_id_column_is_refused(term):
    rows = np.arange(200_000)
    with pytest.raises(ValueError, match=r"too large.*(name|number)"):
        comjax.glm(f"y ~ {term}", {"y": rows % 5, "number": rows, "name": [f"id{i}" for i in rows]})


def test_arrays():
    X = pd.DataFrame({"const": 1.0, "x": DATA.x})
    result = comjax.GLM(DATA.y, X, family="poisson").fit()
    np.testing.assert_allclose(result.predict(X[["x", "const"]]), result.fittedvalues)
    with pytest.warns(comjax.MissingDataWarning):
        comjax.GLM(DATA.y, X.where(X.x < 1))
    for y, matrix, words in [
        (DATA.y[:5].tolist(), X.to_numpy(), "Lengths differ"),
        (DATA.y, X.assign(x=np.inf), "'x'.*row 0"),
        ([], [], "no rows"),
    ]:
        with pytest.raises(ValueError, match=words):
            comjax.GLM(y, matrix)
    with pytest.raises(ValueError, match="3 columns"):
        result.predict(np.ones((2, 3)))
