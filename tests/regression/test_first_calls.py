"""A regression and all that it reports compile nothing."""

import gc
import tracemalloc

import numpy as np
import pytest
from matplotlib.figure import Figure

import comjax
from tests.support import compilations, wide

pytestmark = pytest.mark.float32


def analyse(data, **options):
    result = comjax.glm("y ~ x + group", data, **options).fit()
    found = [result.predict(which="variance"), result.get_prediction().se_mean, result.residuals("quantile", seed=0)]
    comjax.plots.pit_histogram(result, ax=Figure().subplots())
    assert result.converged
    assert np.isfinite(found).all()
    return result


@pytest.mark.parametrize(
    ("scale", "options"),
    [
        (1, {"family": "cmp_mean", "hurdle": "~ x", "dispersion": "~ x"}),
        (1, {"family": "negative_binomial"}),
        (100_000, {"family": "double_poisson"}),
    ],
)
def test_everything_that_a_result_has(scale, options):
    data = wide(100, theta=8)
    with compilations() as seen:
        result = analyse(data.assign(y=data.y * scale), **options)
        found = [result.deviance, result.cooks_distance(), result.leverage(), result.get_distribution().mean]
        found += [result.predict(which="quantile", q=[0.1, 0.9]), result.predict(which="prob", counts=[0, 5])]
        found += [
            result.marginal_effects(),
            result.simulation_test(20),
            result.bootstrap(2, seed=0, progress=False).params.x,
        ]
        for plot in (comjax.plots.qq, comjax.plots.residuals, comjax.plots.rootogram):
            plot(result, ax=Figure().subplots())
        assert "Equidispersion" in str(result.summary())
    assert seen == []
    assert all(np.isfinite(np.asarray(x)).all() for x in found)


@pytest.mark.slow
def test_a_hundred_thousand_rows():
    with compilations() as seen:
        analyse(wide(100_000, theta=8))
    assert seen == []


@pytest.mark.slow
def test_many_data_sets_leave_memory_flat():
    def memory_after(sizes):
        for rows in sizes:
            analyse(wide(rows, theta=4))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    with compilations() as seen:
        memory_after(range(100, 370))
        tracemalloc.start()
        first, second = memory_after(range(370, 385)), memory_after(range(385, 400))
        tracemalloc.stop()
    assert seen == []
    assert second - first < 500_000
