"""What adjusted inference costs: a fit with its summary, beside the same under asymptotic inference."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import comjax
from benchmarks.measure import Line, report
from benchmarks.regression import data_set


def _summary(model: comjax.GLM, options: dict[str, Any], inference: str) -> Any:
    (result := model.fit(inference=inference, **options)).summary()
    return result.bse


def _tests(model: comjax.ManyGLM, inference: str) -> Any:
    return model.fit(shrink=False, inference=inference, progress=False).test("g").std_error


def _line(work: str, call: Callable[[str], Any], most: float, agrees: bool = False) -> Line:
    seconds, errors = {"adjusted": np.inf, "asymptotic": np.inf}, {}
    for inference in [*seconds] * 5:
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            errors[inference] = call(inference)
        seconds[inference] = min(seconds[inference], time.process_time() - start)
    gap = np.nanmax(np.abs(errors["adjusted"] / errors["asymptotic"] - 1))
    note = (f"errors differ by {100 * gap:.2f}%" + " MISSED" * bool(gap > 0.01)) * agrees
    return Line(
        work,
        f"{1e3 * seconds['adjusted']:.0f} ms",
        seconds["adjusted"] / seconds["asymptotic"],
        "asymptotic",
        most,
        note,
    )


def adjusted() -> Iterator[Line]:
    rng, rows = np.random.default_rng(0), np.arange(10_000)
    large = data_set(len(rows)).assign(g=rows % 500)
    large["wide"] = rng.negative_binomial(4, 4 / (4 + np.exp(2 + 0.2 * large.a + rng.normal(0, 0.3, 500)[large.g])))
    for work, formula, family in [
        ("CMP", "y ~ a + b + c + d + e", "cmp_mean"),
        ("negative binomial", "wide ~ a + b + c + d + e", "negative_binomial"),
        ("500 groups", "wide ~ a + b + (1 | g)", "negative_binomial"),
    ]:
        model = comjax.glm(formula, large, family=family)
        yield _line(f"Adjusted, 10,000 rows, {work}", partial(_summary, model, {}), 1.5, agrees=True)
    small = pd.DataFrame({"block": rows[:60] // 10, "t": rows[:60], "trt": rows[:60] % 5})
    small["y"] = rng.negative_binomial(
        9, 9 / (9 + np.exp(3 + rng.normal(0, 0.4, 6)[small.block] + np.sin(small.t / 9)))
    )
    for work, formula, family, options in [
        ("blocks", "y ~ C(block) + C(trt)", "cmp_mean", {}),
        ("6 groups", "y ~ C(trt) + (1 | block)", "cmp_mean", {}),
        ("6 clusters", "y ~ C(trt)", "poisson", {"groups": "block"}),
        ("series", "y ~ t + ar1(t)", "poisson", {}),
        ("smooth", "y ~ s(t)", "negative_binomial", {}),
    ]:
        model = comjax.glm(formula, small, family=family)
        yield _line(f"Adjusted, 60 rows, {work}", partial(_summary, model, options), 3)
    counts = rng.negative_binomial(5, 5 / (5 + rng.lognormal(4, 1, 2000)), (12, 2000))
    many = comjax.glm_many("~ g", counts, {"g": rows[:12] % 2}, family="negative_binomial")
    yield _line("Adjusted, 2,000 outcomes of 12 rows", partial(_tests, many), 3)


if __name__ == "__main__":
    report(adjusted())
