"""Do 90% intervals cover 90% of the time? It exits with 1 if they miss less than 5% or more than 15% of the time.

That is Bradley's (1978) criterion, and the data sets are so many that it lies five standard errors from a true 90%.
It takes about 50 minutes.
"""

import sys

import jax
import numpy as np
import pandas as pd

import comjax

REPLICATES, ROWS, LEVEL, SLACK = 1000, 150, 0.9, 0.05
_NAMES = ["intercept", "slope", "dispersion"]
STUDIES = {"cmp_mean": (comjax.COMPoissonMean, 0.6), "double_poisson": (comjax.DoublePoisson, 1.6)}


def coverage(family: str) -> pd.DataFrame:
    make, shape = STUDIES[family]
    x, truth = np.random.default_rng(0).normal(size=ROWS), np.array([1.2, 0.3, np.log(shape)])
    outcomes = np.asarray(make(np.exp(truth[0] + truth[1] * x), shape).sample(jax.random.key(0), (REPLICATES,)))
    hits = []
    for seed, y in enumerate(outcomes):
        model = comjax.glm("y ~ x", {"y": y, "x": x}, family=family)
        draws = model.sample(seed, chains=1, warmup=150, draws=600, progress=False).draws
        intervals = (
            draws.quantile([(1 - LEVEL) / 2, (1 + LEVEL) / 2]).to_numpy(),
            model.fit(inference="asymptotic").conf_int(1 - LEVEL).to_numpy().T,
        )
        hits.append([(low <= truth) & (truth <= high) for low, high in intervals])
    return pd.DataFrame(np.mean(hits, axis=0), ["posterior", "Wald"], _NAMES)


def location_scale_coverage() -> pd.DataFrame:
    """A double Poisson with a random intercept in both formulas: 30 groups of 10 rows, with new effects each time."""
    rng, group = np.random.default_rng(0), np.arange(300) // 10
    x, truth, hits = rng.normal(size=300), np.array([1.8, 0.3, 0.7, 0.4, 0.6]), []
    for seed in range(REPLICATES):
        location, shape = (truth[3:, None] * rng.normal(size=(2, 30)))[:, group]
        law = comjax.DoublePoisson(np.exp(truth[0] + truth[1] * x + location), np.exp(truth[2] + shape))
        data = {"y": np.asarray(law.sample(jax.random.key(seed))), "x": x, "g": group}
        model = comjax.glm("y ~ x + (1 | g)", data, family="double_poisson", dispersion="~ 1 + (1 | g)")
        draws = model.sample(seed, chains=1, warmup=150, draws=600, progress=False).draws
        summary = model.fit(inference="asymptotic").summary(1 - LEVEL)
        wald = np.vstack([summary.table.iloc[:, -2:], summary.random.iloc[:, -2:]]).T
        intervals = draws.quantile([(1 - LEVEL) / 2, (1 + LEVEL) / 2]).to_numpy(), wald
        hits.append([(low <= truth) & (truth <= high) for low, high in intervals])
    return pd.DataFrame(np.mean(hits, axis=0), ["posterior", "Wald"], [*_NAMES, "sd of location", "sd of dispersion"])


if __name__ == "__main__":
    rates = pd.concat({family: coverage(family) for family in STUDIES} | {"mixed": location_scale_coverage()})
    print(rates.round(3).to_string(), f"Standard error {np.sqrt(LEVEL * (1 - LEVEL) / REPLICATES):.4f}", sep="\n")
    sys.exit(bool(((rates - LEVEL).abs() > SLACK).any(axis=None)))
