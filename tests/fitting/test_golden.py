"""Stored fits, and section 4 of the COMPoissonReg vignette."""

import json
from contextlib import nullcontext

import numpy as np
import pytest

import comjax
from tests.support import FREIGHT, ROOT, public_data

FITS = json.loads((ROOT / "tests" / "reference" / "fits.json").read_text())


@pytest.mark.float32
@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.slow] * (case["data"] != "freight")) for case in FITS],
    ids=[f"{case['data']}-{case['family']}" for case in FITS],
)
def test_golden_fit(case):
    data = public_data(case["data"])
    parts = {key: case[key] for key in ("family", "dispersion", "zero_inflation") if key in case}
    with pytest.warns(comjax.BoundaryWarning, match="boundary") if case.get("boundary") else nullcontext():
        result = comjax.glm(case["formula"], data, **parts).fit(inference="asymptotic")
    params, bse = np.array(case["params"], float), np.array(case["bse"], float)
    assert result.converged
    assert result.llf == pytest.approx(case["llf"], abs=1e-6)
    assert np.nanmax(np.abs(result.params - params) / bse) < 1e-3
    np.testing.assert_allclose(result.bse, bse, rtol=1e-2)
    np.testing.assert_allclose(result.predict(data.head(3)), case["fitted_head"], rtol=1e-4)


def test_freight():
    result = comjax.glm("broken ~ transfers", FREIGHT, family="cmp_rate").fit(inference="asymptotic")
    assert list(result.params.index) == ["Intercept", "transfers", "nu_Intercept"]
    np.testing.assert_allclose([result.aic, result.bic], [43.2898, 44.1975], atol=1e-4)
    np.testing.assert_allclose(result.equidispersion_test(), [9.1048, 1, 2.5494e-3], rtol=5e-5)
    leverages = [
        0.1541752,
        0.1943925,
        0.2733327,
        0.225914,
        0.6002368,
        0.3795226,
        0.237925,
        0.1117655,
        0.3653074,
        0.4574283,
    ]
    np.testing.assert_allclose(result.leverage(), leverages, atol=1e-3)
    assert (result.resid**2).mean() == pytest.approx(2.191384, abs=1e-3)
    assert "nu = 5.78" in result.summary().as_text()
    varying = comjax.glm("broken ~ transfers", FREIGHT, family="cmp_rate", dispersion="~ transfers").fit(
        inference="asymptotic"
    )
    np.testing.assert_allclose(
        [varying.aic, varying.bic, *varying.equidispersion_test()[:2]], [42.6954, 43.9058, 11.6991, 2], atol=2e-4
    )
    assert varying.lr_test(result).statistic == pytest.approx(11.6991 - 9.1048, abs=2e-4)


def test_freight_with_offsets():
    data = FREIGHT.assign(offx=13, offs=1)
    result = comjax.glm(
        "broken ~ transfers + offset(offx)", data, family="cmp_rate", dispersion="~ 1 + offset(offs)"
    ).fit()
    np.testing.assert_allclose(result.params, np.array(FITS[0]["params"]) - [13, 0, 1], atol=1e-5)


@pytest.mark.slow
def test_couple():
    model = comjax.glm(
        "UPB ~ EDUCATION + ANXIETY", public_data("couple"), family="cmp_rate", zero_inflation="~ EDUCATION + ANXIETY"
    )
    with pytest.warns(comjax.BoundaryWarning):
        free = model.fit()
    assert free.equidispersion_test().statistic == pytest.approx(350.57, abs=0.01)
    assert free.aic == pytest.approx(1268.335, abs=0.01)
    held = model.fit(fixed={"nu": 0})
    np.testing.assert_allclose([held.aic, held.bic], [1266.3345, 1290.085], atol=1e-3)
    with pytest.raises(ValueError, match="fixed"):
        held.equidispersion_test()
