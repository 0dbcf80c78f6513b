"""One analysis of real counts: fit several families, compare them, check the best, and report its effects."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from statsmodels.datasets import randhie

import comjax

FORMULA = "visits ~ coinsurance + diseases + limited + health"
MODELS = {
    "Poisson": {"family": "poisson"},
    "CMP": {"family": "cmp_mean"},
    "Negative binomial": {"family": "negative_binomial"},
    "Negative binomial, linear variance": {"family": "negative_binomial_1"},
    "Negative binomial, hurdle": {"family": "negative_binomial", "hurdle": "~ coinsurance + diseases + health"},
}


def doctor_visits() -> pd.DataFrame:
    """The RAND Health Insurance Experiment, as Cameron and Trivedi (2005) give it and statsmodels ships it."""
    raw = randhie.load_pandas().data
    health = pd.Categorical.from_codes(raw.hlthg + 2 * raw.hlthf + 3 * raw.hlthp, ["excellent", "good", "fair", "poor"])
    coinsurance = pd.Categorical(np.round(np.expm1(raw.lncoins)).astype(int))  # the percentage that patients pay
    columns = {"visits": raw.mdvis, "diseases": raw.disea, "limited": raw.physlm > 0.5}
    return pd.DataFrame(columns | {"coinsurance": coinsurance, "health": health})


@contextmanager
def step(title: str) -> Iterator[None]:
    print(f"\n{title}")
    start = time.perf_counter()
    yield
    print(f"({time.perf_counter() - start:.1f} s)")


def main() -> None:
    data, glm = doctor_visits(), comjax.glm
    print(f"{len(data):,} yearly counts of doctor visits: mean {data.visits.mean():.1f}, var {data.visits.var():.1f}")
    with step("1. Fit five models and compare them"), warnings.catch_warnings(record=True) as warned:
        fits = {name: glm(FORMULA, data, **options).fit() for name, options in MODELS.items()}
        table = comjax.compare(fits)
        print(table.round(1).to_string(), *(f"Warning: {warning.message}" for warning in warned), sep="\n")
    best = fits[table.index[0]]
    with step("2. Check the Poisson and the best fit against counts simulated from them"):
        checks = {name: fits[name].simulation_test(100, seed=0) for name in ("Poisson", table.index[0])}
        print(pd.concat(checks).round(2).to_string())
    with step("3. Test the best fit's terms"):
        print(best.wald_test_terms().round(3).to_string())
    with step("4. Report its effects, in visits a year"):
        print(
            best.marginal_effects().round(3).to_string(),
            best.marginal_means("coinsurance").round(3).to_string(),
            sep="\n\n",
        )


if __name__ == "__main__":
    main()
