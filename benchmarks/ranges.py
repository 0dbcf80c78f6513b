"""A regression of 10,000 rows, a third of them recorded as "so many or more", against that of the exact counts."""

import timeit
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import comjax
from benchmarks.measure import Line, report

_ROWS = 10_000


def _fit(data: pd.DataFrame, family: str, upper: str | None) -> None:
    assert comjax.glm("y ~ x + z", data, family=family, upper=upper).fit().converged


def ranges() -> Iterator[Line]:
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, _ROWS))
    for level in (4, 100):
        y = rng.negative_binomial(6, 6 / (6 + level * np.exp(0.3 * x - 0.2 * z)))
        exact, top = pd.DataFrame({"y": y, "x": x, "z": z}), np.quantile(y, 2 / 3, method="higher")
        censored = exact.assign(y=np.minimum(y, top), most=np.where(y >= top, np.inf, y))
        for family in ("cmp_mean", "double_poisson", "negative_binomial"):
            work = partial(_fit, exact, family, None), partial(_fit, censored, family, "most")
            plain, seconds = np.min([[timeit.timeit(x, number=1) for x in work] for _ in range(3)], axis=0)
            yield Line(f"Censored at {top}, {family}", f"{seconds:.2f} s", seconds / plain, "the exact counts", 5)


if __name__ == "__main__":
    report(ranges())
