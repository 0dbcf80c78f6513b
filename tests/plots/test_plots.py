import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import comjax
from tests.support import grouped, simulated

matplotlib.use("Agg")
DATA = simulated()


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


@pytest.fixture
def result():
    return comjax.glm("`$^y$` ~ x + group", DATA.rename(columns={"y": "$^y$"}), family="poisson").fit()


def test_residuals_and_qq(result, ax):
    comjax.plots.residuals(result, "pearson", ax=ax)
    np.testing.assert_allclose(
        ax.collections[-1].get_offsets(), np.column_stack([result.fittedvalues, result.resid_pearson])
    )
    comjax.plots.qq(result, ax=ax)
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 1], np.sort(result.residuals("quantile", seed=0)))


def test_rootogram(result, ax):
    comjax.plots.rootogram(result, ax=ax)
    counts = np.arange(DATA.y.max() + 2)
    np.testing.assert_allclose(ax.lines[0].get_ydata() ** 2, poisson.pmf(counts[:, None], result.fittedvalues).sum(1))
    np.testing.assert_allclose(
        [bar.get_height() ** 2 for bar in ax.patches], np.bincount(DATA.y, minlength=len(counts))
    )


def test_the_pit_of_a_law_that_is_too_wide_has_a_hump(result, ax):
    heights = [bar.get_height() for bar in comjax.plots.pit_histogram(result, ax=ax).patches]
    assert np.mean(heights) == pytest.approx(1)
    assert max(heights[0], heights[-1]) < 0.8 < 1 < np.mean(heights[3:7])


def test_fitted_mass_bins_large_counts(ax):
    y = np.random.default_rng(0).poisson(1e5, 120)
    comjax.plots.fitted_mass(comjax.COMPoisson(1e5, 1.0), y, ax=ax)
    assert len(ax.patches) <= 51
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1)
    assert ax.lines[0].get_ydata().sum() == pytest.approx(1, abs=0.05)


def test_effects_draw_the_marginal_means(result, ax):
    comjax.plots.effects(result, "x", by="group", ax=ax)
    x, mean = ax.lines[1].get_data()
    assert (len(ax.lines), len(ax.collections), x[0], x[-1]) == (3, 3, DATA.x.min(), DATA.x.max())
    np.testing.assert_allclose(mean, result.predict({"x": x, "group": "b"}))
    comjax.plots.effects(result, "group", ax=ax)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), result.marginal_means("group").estimate)


def test_a_caterpillar_is_the_effects_in_order(result, ax):
    mixed = comjax.glm("y ~ x + (1 | top / inner)", grouped(), family="poisson").fit()
    comjax.plots.caterpillar(mixed, "top:inner", ax=ax)
    effects = mixed.random_effects["top:inner"].Intercept
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), np.sort(effects))
    assert ax.get_yticklabels()[0].get_text() == "{}:{}".format(*effects.idxmin())
    with pytest.raises(ValueError, match="no random effects"):
        comjax.plots.caterpillar(result, ax=ax)


def test_a_series_of_durations_is_drawn_in_a_named_unit():
    data = {"y": [2, 3, 7, 12, 20, 17, 9, 4, 2, 5], "age": pd.to_timedelta(range(10), "h")}
    ax = comjax.plots.series(comjax.glm("y ~ ar1(age)", data, family="poisson").fit())
    assert (ax.get_xlabel(), ax.lines[-1].get_xdata().tolist()) == ("age, in hours", list(range(10)))
