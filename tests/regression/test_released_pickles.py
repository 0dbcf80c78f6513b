"""Everything that release 0.1.0 could store, beside the numbers that it gave. Never write the file anew."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import comjax
from tests.marks import cases

pytestmark = pytest.mark.both_versions
STORED = pickle.loads((Path(__file__).parent / "format_1_all.pickle").read_bytes())
DATA = pd.DataFrame(STORED["data"])


@pytest.mark.parametrize("name", STORED["results"])
def test_results_keep_their_numbers_and_their_reading(name):
    stored = STORED["results"][name]
    first = pickle.loads(stored["result"])
    for result in (first, pickle.loads(pickle.dumps(first))):
        assert result.params.to_dict() == stored["params"]
        assert result.llf == stored["llf"]
        np.testing.assert_array_equal(result.bse, stored["bse"])
        np.testing.assert_allclose(result.fittedvalues, stored["fitted"], rtol=1e-12)
        np.testing.assert_allclose(result.resid_pearson, stored["pearson"], rtol=1e-10)
        np.testing.assert_allclose(result.predict(DATA), stored["predicted"], rtol=1e-12)
        np.testing.assert_allclose(result.predict(DATA.head(3)), stored["predicted"][:3], rtol=1e-12)
    assert pickle.loads(stored["model"]).names == list(stored["params"])


def test_a_stored_model_fits():
    stored = STORED["results"]["plain"]
    assert pickle.loads(stored["model"]).fit().llf == pytest.approx(stored["llf"], abs=1e-9)


@pytest.mark.parametrize("name", ["caret", "half gate", "half hurdle", "booleans", "wrapped", "outcome"])
def test_a_stored_model_whose_formula_is_now_read_differently_says_so(name):
    stored = STORED["results"][name]
    with pytest.warns(comjax.FormulaWarning, match="refit"):
        assert pickle.loads(stored["model"]).fit().llf == pytest.approx(stored["llf"], abs=1e-9)


def test_a_posterior():
    stored = STORED["posterior"]
    posterior = pickle.loads(stored["posterior"])
    np.testing.assert_array_equal(posterior.draws, stored["draws"])
    np.testing.assert_allclose(posterior.predict(DATA), stored["predicted"], rtol=1e-12)


@pytest.mark.parametrize("name", STORED["laws"])
def test_distributions(name):
    stored = STORED["laws"][name]
    law = pickle.loads(stored["law"])
    for same in (law, jax.tree.map(lambda x: x, law)):
        np.testing.assert_allclose(same.log_prob(np.array([[1], [2], [5]])), stored["log_prob"], rtol=1e-12)
        np.testing.assert_allclose(same.mean, stored["mean"], rtol=1e-12)
        assert same.batch_shape == stored["mean"].shape


@cases(name=list(STORED["laws"]), slow="rate mean double hurdle nested")
def test_a_key_gives_the_draws_that_it_gave(name):
    stored = STORED["laws"][name]
    np.testing.assert_array_equal(pickle.loads(stored["law"]).sample(jax.random.key(0), (4,)), stored["draws"])


@pytest.mark.parametrize("family", STORED["fits"])
def test_fits_of_one_sample(family):
    stored = STORED["fits"][family]
    result = pickle.loads(stored["fit"])
    assert (float(result.llf), result.message) == (stored["llf"], "Converged.")
    assert result.distribution.variance == pytest.approx(stored["variance"], rel=1e-12)


def test_reports():
    reports = pickle.loads(STORED["reports"])
    assert "comjax regression" in reports["summary"].as_text()
    assert reports["test"].df == 1
    assert reports["prediction"].summary_frame().shape == (2, 4)
    assert list(reports["bootstrap"].bse.index) == ["Intercept", "k"]
    assert reports["bounds"].lower == pytest.approx(np.e)
    assert reports["status"] is comjax.Status.BOUNDARY
    warnings = comjax.BoundaryWarning, comjax.ConvergenceWarning, comjax.MissingDataWarning, comjax.SamplingWarning
    assert tuple(map(type, reports["warnings"])) == warnings
