"""Fit the CMP to real counts by Newton's method, by optax and by NUTS, and print the results side by side."""

import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
from numpyro.infer import MCMC, NUTS
from statsmodels.datasets import randhie

import comjax

# Kutner, Nachtsheim and Neter (2003): ampules broken in ten air shipments.
FREIGHT = np.array([16, 9, 17, 12, 22, 13, 8, 15, 19, 11])
LBFGS, ADAM = optax.lbfgs(), optax.adam(0.05)


def by_likelihood(y: np.ndarray, optimizer: optax.GradientTransformation | None) -> dict[str, object]:
    result = comjax.fit(y, "cmp_mean", optimizer=optimizer)
    numbers = {
        "mean": result.params["mean"],
        "± mean": result.bse["mean"],
        "nu": result.params["nu"],
        "± nu": result.bse["nu"],
        "llf": result.llf,
    }
    return {name: float(x) for name, x in numbers.items()} | {"status": comjax.Status(int(result.status)).name.lower()}


def by_nuts(y: np.ndarray) -> dict[str, object]:
    counts, frequencies = np.unique(y, return_counts=True)

    def model() -> None:
        mean, nu = numpyro.sample("mean", dist.LogNormal(1, 2)), numpyro.sample("nu", dist.HalfNormal(3))
        with numpyro.plate("counts", len(counts)), numpyro.handlers.scale(scale=frequencies):
            numpyro.sample("y", comjax.COMPoissonMean(mean, nu), obs=counts)

    mcmc = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws, row = mcmc.get_samples(), {}
    for name in ("mean", "nu"):
        row |= {name: float(draws[name].mean()), f"± {name}": float(draws[name].std())}
    return row | {"status": f"{int(mcmc.get_extra_fields()['diverging'].sum())} divergences"}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    visits = randhie.load_pandas().data["mdvis"].to_numpy()
    methods = {"Newton": None, "optax L-BFGS": LBFGS, "optax Adam": ADAM, "NUTS": None}
    for title, y in {
        "Broken ampules": FREIGHT,
        "Doctor visits in the RAND Health Insurance Experiment": visits,
    }.items():
        rows = {}
        for name, optimizer in methods.items():
            start = time.perf_counter()
            row = by_nuts(y) if name == "NUTS" else by_likelihood(y, optimizer)
            rows[name] = row | {"seconds": time.perf_counter() - start}
        print(f"\n{title}: {len(y):,} counts, mean {y.mean():.2f}, variance {y.var():.2f}")
        print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.4f}".format, na_rep="-"))
    print("\n± is a standard error, or for NUTS a posterior standard deviation. The seconds include compilation.")
    print("nu = 0 is the boundary of the family, the geometric law.")


if __name__ == "__main__":
    main()
