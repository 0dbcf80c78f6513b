"""Studies of the smallest size that users bring: a few dozen rows, or a handful of groups."""

import numpy as np
import pandas as pd

import comjax
from tests.levels.simulating import NB, lacks, rejects, series, study, two_levels, wide


def blocks(rng, count, treatments, mean):
    data = pd.DataFrame([(f"b{b}", f"t{t}") for b in range(count) for t in range(treatments)], columns=["block", "trt"])
    return data, mean * np.exp(rng.normal(0, 0.3, count)).repeat(treatments)


@study("20 rows, 4 blocks")
def a_block_design(rng):
    data, mean = blocks(rng, 4, 5, 20)
    data["y"] = rng.poisson(mean)
    fit, rate = (comjax.glm("y ~ block + trt", data, family=x).fit() for x in ("cmp_mean", "cmp_rate"))
    pairs, control = (fit.marginal_means("trt", contrast="ratio", versus=x, adjust="tukey") for x in (None, "t0"))
    return {
        "treatment": rejects(fit.wald_test_terms().pvalue["trt"]),
        "the same by the rate": rejects(rate.wald_test_terms().pvalue["trt"]),
        "equidispersion": rejects(fit.equidispersion_test().pvalue),
        "interval of nu": lacks(fit.conf_int().iloc[-1], 0),
        "pairs by Tukey": not ((pairs.low < 1) & (pairs.high > 1)).all(),
        "control by Dunnett": rejects(control.pvalue.min()),
        "weights": lacks(fit.marginal_means("trt", contrast=[-2, -1, 0, 1, 2]), 0),
    }


@study("18 rows, 3 blocks")
def wide_counts_in_blocks(rng):
    data, mean = blocks(rng, 3, 6, 40)
    data = data.assign(y=wide(rng, mean, 5.0), plain=rng.poisson(mean))
    full, null = (comjax.glm(f"y ~ {x}", data, family=NB).fit() for x in ("block + trt", "block"))
    poisson = comjax.glm("plain ~ block + trt", data, family="poisson").fit()
    return {
        "treatment": rejects(full.wald_test_terms().pvalue["trt"]),
        "likelihood ratio": rejects(full.lr_test(null).pvalue),
        "test by simulation": rejects(poisson.simulation_test(199, seed=rng.integers(2**31)).pvalue["dispersion"]),
    }


@study("10 rows")
def ten_rows(rng):
    fit = comjax.glm("y ~ x", {"y": rng.poisson(14, 10), "x": np.arange(10) % 4}).fit()
    new = fit.get_prediction({"x": [1]})
    return {
        "profile interval of a slope": lacks(fit.conf_int(method="profile", names="x"), 0),
        "bootstrap interval": lacks(
            fit.bootstrap(199, seed=rng.integers(2**31), progress=False).conf_int().loc["x"], 0
        ),
        "interval of a mean": lacks(new.conf_int(), 14),
        "prediction interval*": lacks(new.conf_int(obs=True), rng.poisson(14)),
    }


@study("12 rows")
def few_litters(rng):
    data = {
        "g": two_levels(np.arange(12)),
        "y": rng.binomial(20, rng.beta(4, 6, 12)),
        "z": rng.binomial(8, [0.5, 0.97] * 6),
    }
    fit, sure = (
        comjax.glm(f"{x} ~ g", data, family=y, trials=n).fit()
        for x, y, n in (("y", "beta_binomial", 20), ("z", "binomial", 8))
    )
    return {
        "odds ratio": lacks(fit.marginal_means("g", contrast="odds_ratio"), 1),
        "share that is often 1*": lacks(sure.marginal_means("g", which="share").loc["b"], 0.97),
        "its difference from another": lacks(sure.marginal_means("g", which="share", contrast="difference"), 0.47),
    }


@study("60 rows, 6 groups")
def six_sites(rng):
    site, sizes = np.arange(60) // 10, np.repeat(np.arange(6), [20, 12, 10, 8, 6, 4])
    effects = rng.normal(0, 0.4, 6)
    data = pd.DataFrame({"site": site, "trt": two_levels(site), "y": rng.poisson(np.exp(2 + effects[site]))})
    fit = comjax.glm("y ~ trt + (1 | site)", data, family="poisson").fit()
    unequal = {"site": sizes, "trt": two_levels(sizes), "y": rng.poisson(np.exp(2 + effects[sizes]))}
    data["y"] = rng.poisson(7, 60)
    mixed, plain = (comjax.glm(x, data, family="poisson").fit() for x in ("y ~ (1 | site)", "y ~ 1"))
    return {
        "treatment": rejects(fit.pvalues.iloc[1]),
        "mean of the population": lacks(fit.marginal_means("trt"), np.exp(2.08)),
        "Wald interval of the sd*": fit.random_sd.item() > 0 and lacks(fit.summary().random.iloc[0, 2:], 0.4),
        "unequal clusters": rejects(
            comjax.glm("y ~ trt", unequal, family="poisson").fit(groups="site").pvalues.iloc[1]
        ),
        "no variance": rejects(mixed.lr_test(plain).pvalue),
    }


@study("25 times")
def a_trend_over_25_years(rng):
    data = {"t": np.arange(25), "y": rng.poisson(np.exp(3.5 + series(rng, (1, 25), 0.3, 0.7)[0]))}
    return {"trend": rejects(comjax.glm("y ~ t + ar1(t)", data, family="poisson").fit().pvalues["t"])}


@study("60 rows")
def counts_too_wide_for_the_family(rng):
    data = {
        "x": np.arange(60) % 2,
        "y": wide(rng, np.full(60, 8.0), 0.25),
        "z": rng.binomial(30, rng.beta(0.2, 0.2, 60)),
    }
    return {
        "CMP": rejects(comjax.glm("y ~ x", data).fit().pvalues["x"]),
        "CMP-binomial": rejects(comjax.glm("z ~ x", data, family="cmp_binomial", trials=30).fit().pvalues["x"]),
    }
