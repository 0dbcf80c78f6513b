"""A long call shows its progress, and a short one prints nothing."""

import pytest

import comjax
from comjax import progress
from tests.support import grouped

CALLS = {
    "Profiles": lambda result: result.conf_int(method="profile", names="x"),
    "Effects": lambda result: result.marginal_effects(),
    "Means": lambda result: result.marginal_means("x"),
    "Quantiles": lambda result: result.get_prediction({"x": [0], "g": [0]}, effects="average").conf_int(obs=True),
    "Simulating": lambda result: result.simulate(3, seed=0),
}


@pytest.mark.parametrize("label", CALLS)
def test_a_bar_shows_only_once_the_patience_is_over(label, capsys, monkeypatch):
    result = comjax.glm("y ~ x + (1 | g)", grouped(120), family="poisson").fit()
    monkeypatch.setattr(progress, "_PATIENCE", 1e6)
    CALLS[label](result)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    CALLS[label](result)
    assert label in capsys.readouterr().err


def test_work_goes_on_where_there_is_no_stderr(monkeypatch):
    monkeypatch.setattr("sys.stderr", None)
    data = {"y": [3, 5, 4, 8]}
    assert len(comjax.glm_many("~ 1", data, {"x": range(4)}, family="poisson").fit()) == 1
    assert len(comjax.glm("y ~ 1", data, family="poisson").fit().bootstrap(3, seed=0).params) == 3
