"""Do 90% intervals cover 90% of the time? Seeded; it exits with 1 if a rate is 3 standard errors off."""

import sys

import jax
import numpy as np
import pandas as pd

import comjax

REPLICATES, ROWS, LEVEL = 300, 150, 0.9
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
            model.fit().conf_int(1 - LEVEL).to_numpy().T,
        )
        hits.append([(low <= truth) & (truth <= high) for low, high in intervals])
    return pd.DataFrame(np.mean(hits, axis=0), ["posterior", "Wald"], ["intercept", "slope", "dispersion"])


if __name__ == "__main__":
    rates = pd.concat({family: coverage(family) for family in STUDIES})
    error = np.sqrt(LEVEL * (1 - LEVEL) / REPLICATES)
    print(rates.round(3), f"{REPLICATES} replicates of {ROWS} rows; standard error {error:.3f}", sep="\n")
    sys.exit(bool(((rates - LEVEL).abs() > 3 * error).any(axis=None)))
