import numpy as np
import pandas as pd
import pytest

from comjax.random_effects.spreads import level_labels
from comjax.regression.bayes.mixing import convergence_table


def test_chains_that_drift_alike_have_a_small_sample_size():
    steady = np.random.default_rng(1).normal(size=(4, 1000, 1))
    drifting = steady + np.linspace(-0.3, 0.3, 1000)[:, None]
    assert convergence_table(steady, ["a"]).ess_bulk.item() == pytest.approx(4000, rel=0.1)
    assert convergence_table(drifting, ["a"]).ess_bulk.item() == pytest.approx(319, rel=0.2)  # ArviZ's


def test_levels_that_a_file_cannot_hold_become_text():
    assert level_labels(pd.Index(pd.cut([1, 3], [0, 2, 4]))) == ["(0, 2]", "(2, 4]"]
    assert level_labels(pd.period_range("2020-01", periods=2, freq="M")) == ["2020-01", "2020-02"]
    assert level_labels(pd.CategoricalIndex([2, 1])) == [2, 1]
