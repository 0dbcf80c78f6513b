"""Warnings name the user's line, and no call leaves the process's filters or pandas' options changed."""

import pickle
import sys
import threading
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import comjax
from comjax import notices
from tests.support import grouped

DATA = grouped(120).assign(
    f=lambda d: np.array(list("abc"))[d.inner], t=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.h, "D")
)


@pytest.mark.parametrize(
    "call",
    [
        lambda: comjax.COMPoisson(2.0, 1.0, validate_args=True).log_prob(-1),
        lambda: comjax.COMPoisson(2.0, 1.0, validate_args=True).mask(np.array([True])).log_prob(-1),
        lambda: jax.eval_shape(lambda x: comjax.COMPoisson(x, x).log_prob(2**25), np.float32(2)),
        lambda: comjax.glm("y ~ 1", {"y": [3, None, 5, 9]}),
        lambda: comjax.glm("y ~ 1", {"y": [0, 0, 0]}).fit(),
        lambda: comjax.glm_many("~ 1", {"y": [0, 0, 0]}, {"x": [1, 2, 3]}).fit(progress=False),
    ],
)
def test_a_warning_names_the_callers_file(call):
    with pytest.warns(UserWarning) as seen:
        call()
    assert {x.filename for x in seen} == {__file__}


def use_everything():
    for formula in ("y ~ x + f + C(h) + poly(x, 2):f - x", "y ~ f + s(x, k=4) + ar1(t | top) + (1 | top:inner)"):
        result = comjax.glm(formula, DATA, family="poisson", weights=1 + DATA.inner).fit()
        result = pickle.loads(pickle.dumps(result))
        yield str(result.summary()), result.summary().as_html(), result.wald_test_terms("II"), result.simulate(2)
        yield result.marginal_effects(by="f"), result.marginal_means("f", contrast="ratio"), result.residuals()
        yield result.get_prediction(DATA[:3]).summary_frame(obs=True), comjax.compare({"a": result})
        yield repr(result.bootstrap(2, seed=0, progress=False)), result.conf_int(method="profile", names="Intercept")
    yield result.random_effects, result.random_effects_se, result.random_corr, result.edf, result.simulation_test(5)
    many = comjax.glm_many("~ x", DATA[["y", "top"]], DATA, family="poisson").fit(progress=False)
    yield many.test("x"), many["y"], many.pvalues, repr(many), comjax.GLM(DATA.y, DATA[["x"]]).fit(groups=DATA.g)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_filters_are_swapped_only_in_turn_and_no_option_is_set(monkeypatch):
    list(use_everything())  # imports may add filters
    entered, enter = [], warnings.catch_warnings.__enter__

    def note(self):
        frame = sys._getframe()
        while not frame.f_globals["__name__"].startswith("comjax") and frame.f_back:
            frame = frame.f_back
        is_fine = notices._PANDAS._is_owned() or not frame.f_back  # the tests' own pandas is not our concern
        entered.append(None if is_fine else f"{frame.f_code.co_filename}:{frame.f_lineno}")
        return enter(self)

    with monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", note)
        for writer in ("to_string", "to_html"):  # these set display.max_colwidth while they run
            patch.setattr(pd.DataFrame, writer, lambda *_, **__: entered.append("option") or "")
        list(use_everything())
        assert set(entered) <= {None}
        repr(DATA)
        assert "option" in entered  # the control


def test_another_thread_still_warns_while_one_is_quiet():
    with pytest.warns(UserWarning) as seen, notices.quietly():
        notices.warn_caller("kept")
        (other := threading.Thread(target=notices.warn_caller, args=["given"])).start()
        other.join()
    assert [str(x.message) for x in seen] == ["given"]
