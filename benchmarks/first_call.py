"""How long a newcomer waits: everyday work in a fresh process, against that process's import of comjax."""

import os
import sys
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

import comjax
from benchmarks.measure import Line, numbers_from, report

_FRAME = """
import time
began = time.perf_counter()
import numpy as np, comjax
comjax.glm
imported = time.perf_counter()
rng = np.random.default_rng(0)
x = rng.normal(size=300)
{}
print(imported - began, time.perf_counter() - imported)
"""
_LAWS = """
for law in comjax.COMPoissonMean(4.0, 2.5), comjax.Hurdle(comjax.DoublePoisson(300.0, 0.2), gate=0.3):
    str([law.log_prob(np.arange(40)), law.cdf(3), law.icdf(0.9), law.variance, law.entropy()])
"""
_SAMPLE = """
for family in "cmp_mean", "cmp_rate", "double_poisson", "negative_binomial":
    str(comjax.fit(rng.poisson(14, 10), family).params)
"""
_REGRESSION = """
y = rng.negative_binomial(4, 4 / (4 + np.exp({} + x / 2))) * (rng.random(300) > 0.2)
fit = comjax.glm("y ~ x", dict(x=x, y=y), zero_inflation="~ x").fit()
str([fit.summary(), fit.get_prediction(), fit.residuals("quantile"), fit.deviance, fit.marginal_effects()])
"""
_WORK = {
    "two laws": (_LAWS, 0.5),
    "four fits of ten counts": (_SAMPLE, 0.5),
    "a gated regression and its report": (_REGRESSION.format(1.5), 0.75),
    "the same, counts near 1,000": (_REGRESSION.format(7), 1.0),
}


def _bootstrap() -> Line:
    """Set ATTENDANCE to the CSV of UCLA's school attendance data, or simulated counts as wide as those stand in."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"gender": rng.choice(2, 314), "math": rng.normal(size=314), "prog": rng.choice(list("abc"), 314)}
    )
    data["daysabs"] = rng.negative_binomial(1.2, 1.2 / (1.2 + np.exp(1.2 + 0.2 * data.math + (data.prog == "a"))))
    path, seconds = os.environ.get("ATTENDANCE"), []
    model = comjax.glm("daysabs ~ gender + math + prog", pd.read_csv(path) if path else data)
    result = model.fit()
    for work in (lambda: [model.fit() for _ in range(200)], lambda: result.bootstrap(2000, seed=0, progress=False)):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    fits, replicates = 10 * seconds[0], seconds[1]
    return Line(
        "Bootstrap, 2,000 replicates of 314 rows", f"{replicates:.1f} s", replicates / fits, "2,000 fits", 1 / 5
    )


def first_calls() -> Iterator[Line]:
    for name, (work, most) in _WORK.items():
        runs = [numbers_from(sys.executable, "-c", _FRAME.format(work))[0] for _ in range(2)]
        importing, working = map(min, zip(*runs, strict=True))
        yield Line(f"First call: {name}", f"{working:.2f} s", working / importing, "import comjax", most)
    yield _bootstrap()


if __name__ == "__main__":
    report(first_calls())
