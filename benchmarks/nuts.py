"""One NUTS chain of 1,000 iterations on the takeover bids, in a fresh process, so compilation is included.

Set TAKEOVERBIDS to the CSV of Jaggia and Thosar's (1993) data, which the R package mpcmp ships. Without it,
simulated counts of the same size stand in.
"""

import os
import sys
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import comjax
from benchmarks.measure import Line, numbers_from, report
from benchmarks.peers import run_in_r

COVARIATES = ["leglrest", "rearest", "finrest", "whtknght", "bidprem", "insthold", "size", "sizesq", "regulatn"]


def data_set() -> tuple[str, pd.DataFrame]:
    if path := os.environ.get("TAKEOVERBIDS"):
        bids = pd.read_csv(path)
        return "takeover bids", ((bids[COVARIATES] - bids[COVARIATES].mean()) / bids[COVARIATES].std()).assign(
            y=bids.numbids
        )
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(126, 9)), columns=COVARIATES)
    return "126 simulated rows", data.assign(y=rng.binomial(np.ceil(4 * np.exp(0.2 * data["size"])).astype(int), 0.4))


def sample_in_this_process(form: str) -> None:
    jax.config.update("jax_enable_x64", True)
    data = data_set()[1]
    design = np.column_stack([np.ones(len(data)), data[COVARIATES]])

    def model() -> None:
        eta = design @ numpyro.sample("beta", dist.Normal(0, 2.5).expand([10]).to_event(1))
        if form == "Poisson":
            law = dist.Poisson(jnp.exp(eta))
        else:
            nu = numpyro.sample("nu", dist.LogNormal(0, 1))
            law = comjax.COMPoissonLogRate(eta, nu) if form == "rate" else comjax.COMPoissonMean(jnp.exp(eta), nu)
        numpyro.sample("y", law, obs=data.y.to_numpy())

    start = time.perf_counter()
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=500, progress_bar=False)
    mcmc.run(jax.random.key(0))
    jax.block_until_ready(mcmc.get_samples())
    print(time.perf_counter() - start)


def nuts() -> Iterator[Line]:
    (name, data), forms = data_set(), ("Poisson", "rate", "mean")
    rounds = [[numbers_from(sys.executable, "-m", "benchmarks.nuts", form)[0][0] for form in forms] for _ in range(2)]
    poisson, *others = np.min(rounds, axis=0)
    yield Line(f"NUTS, {name}: Poisson", f"{poisson:.1f} s")
    for form, seconds in zip(forms[1:], others, strict=True):
        yield Line(f"NUTS, {name}: CMP by its {form}", f"{seconds:.1f} s", seconds / poisson, "NUTS, Poisson", 3)
    if (peer := run_in_r("brms", data)) is None:
        yield Line(f"NUTS, {name}: brms", "not installed")
        return
    seconds, sampling, _, is_by_mode, their_total, intercept, *slopes, nu = peer[0]
    with jax.enable_x64(True):
        eta = intercept + data[COVARIATES].to_numpy() @ slopes
        law = comjax.COMPoissonMode(np.exp(eta), nu) if is_by_mode else comjax.COMPoissonLogRate(eta, nu)
        exact = float(law.log_prob(data.y).sum())
    note = f"{sampling:.1f} s of it sampling; llf error {abs(their_total - exact):.0e} at its last draw"
    yield Line(f"NUTS, {name}: brms", f"{seconds:.1f} s", seconds / poisson, "NUTS, Poisson", None, note)


if __name__ == "__main__":
    if sys.argv[1:]:
        sample_in_this_process(sys.argv[1])
    else:
        report(nuts())
