import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.special

import comjax
from tests.support import FREIGHT, grouped, output_of, simulated, start_python

pytestmark = pytest.mark.both_versions
# Written by release 0.1.0. Never write it anew: add a file beside it when the format changes.
STORED = Path(__file__).parent / "format_1.pickle"


def test_results_predict_after_loading():
    data = simulated().astype({"y": "Int64", "group": "category"}).assign(days=2.0).set_axis(np.arange(120) // 2)
    data.iloc[3, 1] = np.nan
    with pytest.warns(comjax.MissingDataWarning):
        model = comjax.glm(
            "y ~ scale(x) + group + offset(np.log(days))", data, family="poisson", weights=np.arange(120) % 3
        )
    result = model.fit(cov_type="HC0")
    loaded = pickle.loads(pickle.dumps(result))
    pd.testing.assert_series_equal(loaded.predict(data), result.predict(data))
    assert str(loaded.summary()) == str(result.summary())
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(model)).fit().params, result.params)


def test_a_context_may_hold_modules_and_things_that_do_not_pickle():
    context = {"np": np, "sp": scipy.special, "half": 0.5, "unused": lambda: None}
    result = comjax.glm(
        "broken ~ sp.expit(half * np.sqrt(transfers))", FREIGHT, family="poisson", context=context
    ).fit()
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(result)).predict(FREIGHT), result.predict(FREIGHT))


def test_format_1_opens():
    stored = pickle.loads(STORED.read_bytes())
    np.testing.assert_allclose(stored["formula"].predict(FREIGHT)[:3], [13.70513876, 10.50786309, 17.83740517])
    assert stored["formula"].bse["transfers"] == pytest.approx(0.68879, rel=1e-4)
    np.testing.assert_allclose(stored["arrays"].predict(np.array([[1.0, 0]])), np.exp(2.35295), rtol=1e-5)
    assert stored["model"].names == ["Intercept", "kind[T.many]", "nu_Intercept"]
    assert stored["posterior"].draws["transfers"].mean() == pytest.approx(0.26, abs=0.03)
    assert "Prior of transfers" in str(stored["posterior"].summary())
    assert stored["fit"].distribution.mean == pytest.approx(14.2)


def test_format_2_opens():
    stored, data = pickle.loads(STORED.with_name("format_2.pickle").read_bytes()), grouped(90)
    numbers = stored["numbers"]
    assert (stored["model"].names, stored["law"].variance) == (numbers["names"], 7.5)
    np.testing.assert_allclose(stored["result"].get_prediction(data).summary_frame()[:3], numbers["prediction"])
    np.testing.assert_allclose(stored["posterior"].predict(data.head(2)), numbers["posterior"])


def test_a_newer_format_is_refused():
    state = comjax.glm("broken ~ transfers", FREIGHT).__getstate__() | {"format": 99}
    with pytest.raises(ValueError, match="newer comjax"):
        comjax.GLM.__new__(comjax.GLM).__setstate__(state)


def test_format_3_opens():
    stored = pickle.loads(STORED.with_name("format_3.pickle").read_bytes())
    new, numbers = pd.DataFrame(stored["new"]), stored["numbers"]
    found = stored["result"].get_prediction(new, new_groups="average").summary_frame()
    np.testing.assert_allclose(found.iloc[0, :2], np.asarray(numbers["prediction"])[0, :2], rtol=1e-6)
    # The second row is at a new time, where that release gave the typical level and not the average.
    assert 1 < found["mean"].iloc[1] / np.asarray(numbers["prediction"])[1, 0] < 1.01
    assert stored["result"].aic == numbers["aic"]
    np.testing.assert_allclose(stored["posterior"].predict(new.head(1)), numbers["posterior"])
    np.testing.assert_allclose(stored["many"].test("x").pvalue, numbers["many"], rtol=1e-5)
    assert stored["regress"].params["location"].tolist() == numbers["regress"]


def test_format_4_opens():
    stored = pickle.loads(STORED.with_name("format_4.pickle").read_bytes())
    result, new = stored["result"], pd.DataFrame(stored["new"])
    found = result.get_prediction(new, new_groups="zero").summary_frame()  # that release forecast the typical level
    np.testing.assert_allclose(found, stored["prediction"], rtol=1e-6)
    pvalues = result.wald_test_terms("III").pvalue
    assert result.inference == "asymptotic"
    np.testing.assert_allclose(pvalues.dropna(), np.array(stored["pvalues"])[pvalues.notna()], rtol=1e-6)


def test_format_5_opens():
    stored = pickle.loads(STORED.with_name("format_5.pickle").read_bytes())
    for result, pvalues in stored:
        np.testing.assert_allclose(result.pvalues, pvalues, rtol=1e-3)


@pytest.mark.slow
def test_a_stored_prediction_keeps_its_intervals_for_counts():
    stored = pickle.loads(STORED.with_name("format_3.pickle").read_bytes())
    np.testing.assert_array_equal(stored["prediction"].conf_int(obs=True), stored["numbers"]["counts"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_format_4_opens_with_trials_and_shrunk_outcomes():
    stored = pickle.loads(STORED.with_name("format_4_all.pickle").read_bytes())
    result, new, numbers = stored["result"], stored["new"], stored["numbers"]
    found = {
        "llf": stored["model"].fit().llf,
        "bse": result.bse,
        "pvalues": result.pvalues,
        "shares": result.get_prediction(new, which="share").summary_frame(obs=True),
        "posterior": stored["posterior"].predict(new),
        "dispersions": stored["shrunk"].dispersions.shrunk,
        "outcome": stored["outcome"].conf_int().iloc[:2],
        "variance": stored["law"].variance,
        "fit": stored["fit"].llf,
    } | {name: stored[name].test("dose").pvalue for name in ("shrunk", "unshrunk", "bounded")}
    assert found.keys() == numbers.keys()
    for name, value in found.items():
        np.testing.assert_allclose(value, numbers[name], rtol=1e-5, err_msg=name)
    np.testing.assert_allclose(stored["prediction"].summary_frame(obs=True), numbers["shares"])
    assert (stored["support"].upper_bound, stored["fit"].cov, stored["test"].df) == (6, None, 1)
    assert stored["own"].parameters == (-0.5,)
    assert stored["foreign"].base_dist.given.probs == 0.3


def test_an_old_pickle_opens_in_a_process_that_has_not_imported_comjax():
    code = "import pickle, sys; print(pickle.loads(b'ccomjax.estimation.fit\\nFitResult\\n.').__module__)"
    assert output_of(start_python("-c", code)).strip() == "comjax.fitting.fit"
