"""Studies with many rows or groups, which between them ask for every kind of answer."""

import numpy as np
import pandas as pd
from scipy.special import expit

import comjax
from tests.levels.simulating import NB, from_masses, lacks, rejects, series, study, two_levels, wide


@study("150 rows")
def narrow_counts(rng):
    x, f = rng.normal(size=151), rng.choice(list("abc"), 151)
    mean = np.exp(3 + 0.2 * x)
    y = from_masses(rng, np.asarray(comjax.COMPoissonMean(mean, 2.0).log_prob(np.arange(100)[:, None])))
    data = pd.DataFrame({"x": x, "f": f, "y": y})
    fit, small = (comjax.glm(formula, data[1:]).fit() for formula in ("y ~ x + f", "y ~ x"))
    new = small.get_prediction(data[:1])
    return {
        "Wald interval of a slope": lacks(fit.conf_int().loc["x"], 0.2),
        "Wald interval of nu": lacks(small.conf_int().iloc[-1], np.log(2)),
        "profile interval of nu": lacks(small.conf_int(method="profile", names="nu_Intercept"), np.log(2)),
        "test of a factor": rejects(fit.wald_test_terms().pvalue["f"]),
        "test of an equation": rejects(fit.wald_test("f[T.b] = f[T.c]").pvalue),
        "likelihood ratio": rejects(fit.lr_test(small).pvalue),
        "contrasts by Holm": rejects(fit.marginal_means("f", contrast="ratio", adjust="holm").pvalue.min()),
        "marginal effect": lacks(small.marginal_effects(), 0.2 * mean[1:].mean()),
        "interval of a mean": lacks(new.conf_int(), mean[0]),
        "prediction interval*": lacks(new.conf_int(obs=True), y[0]),
        "test by simulation": rejects(small.simulation_test(99, seed=rng.integers(2**31)).pvalue["dispersion"]),
    }


@study("200 rows")
def poisson_counts(rng):
    data = {"x": (x := rng.normal(size=200)), "y": rng.poisson(np.exp(1 + 0.3 * x))}
    cmp, binomial = (comjax.glm("y ~ x", data, family=family).fit() for family in ("cmp_mean", NB))
    return {
        "equidispersion, CMP": rejects(cmp.equidispersion_test().pvalue),
        "equidispersion, negative binomial": rejects(binomial.equidispersion_test().pvalue),
        "slope, on or near the boundary": lacks(binomial.conf_int().loc["x"], 0.3),
    }


@study("150 rows")
def counts_out_of_trials(rng):
    x, n = rng.normal(size=151), rng.integers(2, 16, 151)
    share, k = expit(0.4 + 0.7 * x), np.arange(16)[:, None]
    y = from_masses(rng, np.asarray(comjax.COMBinomial(n, share, 2.0, validate_args=False).log_prob(k)))
    data = pd.DataFrame({"x": x, "n": n, "y": y, "plain": rng.binomial(n, share)})
    data["wide"] = rng.binomial(n, rng.beta(5 * share, 5 * (1 - share)))
    narrow, beta, *plain = (
        comjax.glm(f"{outcome} ~ x", data[1:], family=f"{family}_binomial", trials="n").fit()
        for outcome, family in (("y", "cmp"), ("wide", "beta"), ("plain", "cmp"), ("plain", "beta"))
    )
    return {
        "log odds ratio, CMP-binomial": lacks(narrow.conf_int().loc["x"], 0.7),
        "nu": lacks(narrow.conf_int().iloc[-1], np.log(2)),
        "marginal effect": lacks(narrow.marginal_effects(), 0.7 * (n * share * (1 - share))[1:].mean()),
        "prediction interval*": lacks(narrow.get_prediction(data[:1]).conf_int(obs=True), y[0]),
        "log odds ratio, beta-binomial": lacks(beta.conf_int().loc["x"], 0.7),
        "phi": lacks(beta.conf_int().iloc[-1], np.log(5)),
        "interval of a share": lacks(beta.get_prediction(data[:1], which="share").conf_int(), share[0]),
        "CMP-binomial against the binomial": rejects(plain[0].equidispersion_test().pvalue),
        "beta-binomial against the binomial": rejects(plain[1].equidispersion_test().pvalue),
    }


@study("240 rows, 40 groups")
def trials_in_groups(rng):
    g, x = np.repeat(np.arange(41), 6), rng.normal(size=246)
    data = pd.DataFrame({"g": g, "x": x, "y": rng.binomial(20, expit(-1 + 0.5 * x + rng.normal(0, 0.7, 41)[g]))})
    fit, z = comjax.glm("y ~ x + (1 | g)", data[6:], family="binomial", trials=20).fit(), np.linspace(-6, 6, 49)
    mean = np.average(expit(-1 + 0.7 * z), weights=np.exp(-z * z / 2))
    return {
        "log odds ratio": lacks(fit.conf_int().loc["x"], 0.5),
        "population share": lacks(fit.marginal_means("x", at=0.0, which="share", effects="average"), mean),
        "count in a new group*": lacks(fit.get_prediction(data[:1], effects="average").conf_int(obs=True), data.y[0]),
    }


@study("200 rows")
def one_sample_and_arrays(rng):
    x = rng.normal(size=200)
    alone, y = comjax.fit(wide(rng, np.full(200, 8.0), 3.0), NB), wide(rng, np.exp(2 + 0.3 * x), 3.0)
    found = comjax.regress(y, np.column_stack([x**0, x]), NB)
    again = (
        comjax.glm("y ~ x", {"y": y, "x": x}, family=NB).fit().bootstrap(200, seed=rng.integers(2**31), progress=False)
    )
    return {
        "error of fit's mean": abs(float(alone.params["mean"]) - 8) > 1.96 * float(alone.bse["mean"]),
        "error of regress's slope": abs(float(found.params["location"][1]) - 0.3)
        > 1.96 * float(found.bse["location"][1]),
        "bootstrap interval of a slope": lacks(again.conf_int().loc["x"], 0.3),
        "bootstrap interval of theta": lacks(again.conf_int().iloc[-1], np.log(3)),
    }


@study("600 rows, 60 clusters")
def a_poisson_fit_of_wide_clusters(rng):
    g, x, z = np.arange(600) // 10, rng.normal(size=600), rng.uniform(size=600)
    data = {"g": g, "x": x, "z": z, "w": rng.normal(size=60)[g], "y": wide(rng, np.exp(2 + 0.3 * x), 3.0)}
    model = comjax.glm("y ~ x + w", data | {"y": wide(rng, np.exp(2 + rng.normal(0, 0.3, 60)[g]))}, family="poisson")
    data["y"] = wide(rng, np.exp(2 + 0.3 * x + 0.5 * np.sin(6 * z)), 3.0)
    curved = comjax.glm("y ~ x + s(z) + s(w)", data, family="poisson").fit(cov_type="HC0")
    return {
        "sandwich": rejects(model.fit(cov_type="HC0").pvalues["x"]),
        "clustered sandwich": rejects(model.fit(groups="g").pvalues["w"]),
        "sandwich beside a smooth": lacks(curved.conf_int().loc["x"], 0.3),
        "sandwich test of a smooth": rejects(curved.wald_test_terms().pvalue["s(w)"]),
    }


@study("400 rows")
def censored_counts_with_extra_zeros(rng):
    g = np.arange(400) % 2
    y = wide(rng, 4 * 1.3**g) * (rng.random(400) > 0.25)
    data = {"g": g, "y": np.minimum(y, 8), "most": np.where(y >= 8, np.inf, y)}
    fit = comjax.glm("y ~ g", data, family=NB, upper="most", zero_inflation="~ 1").fit()
    return {
        "gate": lacks(expit(fit.conf_int().iloc[-1]), 0.25),
        "marginal mean": lacks(fit.marginal_means("g"), 3.0),
        "chance of a zero": lacks(fit.marginal_means("g", which="zero"), 0.25 + 0.75 * 0.6**6),
        "count part": lacks(fit.marginal_means("g", which="count"), 4.0),
        "variance": lacks(fit.marginal_means("g", which="variance"), 0.75 * (4 + 16 / 6 + 16) - 9),
    }


@study("40 rows")
def counts_near_their_upper_limit(rng):
    k, g = np.arange(8), np.arange(40) % 2
    logs = k[:, None] * np.log([5, 25]) - np.log(np.maximum(k, 1)).cumsum()[:, None]
    fit = comjax.glm("y ~ g", {"g": g, "y": from_masses(rng, logs[:, g])}, family="poisson", truncated=(0, 7)).fit()
    return {"marginal mean": lacks(fit.marginal_means("g").iloc[1], np.average(k, weights=np.exp(logs[:, 1])))}


@study("144 rows, 12 blocks")
def split_plot(rng):
    plot = np.repeat(np.arange(36), 4)
    mean = np.exp(4 + rng.normal(0, 0.2, 12)[plot // 3] + rng.normal(0, 0.15, 36)[plot])
    data = {"block": plot // 3, "variety": np.array(list("abc"))[plot % 3], "y": rng.poisson(mean)}
    fit = comjax.glm("y ~ variety + (1 | block / variety)", data, family="poisson").fit()
    return {
        "coefficient": rejects(fit.pvalues.iloc[1]),
        "ratio": lacks(fit.marginal_means("variety", contrast="ratio"), 1),
        "marginal effect": lacks(fit.marginal_effects(), 0),
    }


@study("360 rows, 30 groups")
def trial_in_many_centres(rng):
    site, arm = np.repeat(np.arange(30), 12), np.arange(360) % 2
    levels, slopes = rng.normal(0, 0.3, 30), rng.normal(0, 0.4, 30)
    data = {"site": site, "arm": two_levels(arm), "y": rng.poisson(np.exp(2.5 + levels[site] + slopes[site] * arm))}
    fit, name = comjax.glm("y ~ arm + (arm | site)", data, family="poisson").fit(), "corr(Intercept, arm[T.b] | site)"
    return {
        "difference": lacks(fit.marginal_means("arm", contrast="difference"), 0),
        "ratio in one centre": lacks(fit.marginal_means("arm", by="site", contrast="ratio"), np.exp(slopes[0])),
        "Wald interval of an sd": lacks(fit.summary().random.iloc[1, 2:], 0.4),
        "Wald interval of a correlation": lacks(fit.summary().random.iloc[2, 2:], 0),
        "profile interval of a correlation": lacks(fit.conf_int(method="profile", names=name), 0),
    }


@study("400 rows, 40 groups")
def treatment_of_whole_groups(rng):
    school, effects = np.repeat(np.arange(40), 10), rng.normal(0, 0.4, 41)
    data = {"school": school, "arm": two_levels(school), "y": wide(rng, np.exp(2 + effects[school]))}
    fit, new = comjax.glm("y ~ arm + (1 | school)", data, family=NB).fit(), {"school": [0, 40], "arm": ["a", "a"]}
    found, count = fit.get_prediction(new, new_groups="average"), wide(rng, np.exp(2 + effects[40]))
    return {
        "ratio": lacks(fit.marginal_means("arm", contrast="ratio"), 1),
        "population mean": lacks(fit.marginal_means("arm", effects="average"), np.exp(2.08)),
        "one group's mean": lacks(found.conf_int(), np.exp(2 + effects[0])),
        "profile interval of an sd": lacks(fit.conf_int(method="profile", names="sd(Intercept | school)"), 0.4),
        "count in a new group*": lacks(found.conf_int(obs=True).iloc[1], count),
    }


@study("150 times")
def forecast(rng):
    level = 3.5 + series(rng, (1, 153), 0.35, 0.7)[0]
    y, weeks = rng.poisson(np.exp(level)), pd.date_range("2020-01-06", periods=153, freq="7D")
    fit = comjax.glm("y ~ 1 + ar1(t)", {"t": weeks[:150], "y": y[:150]}, family="poisson").fit()
    found = fit.get_prediction(ahead := {"t": weeks[[150, 152]]})
    quantiles = fit.predict(ahead, "quantile", q=[0.025, 0.975])
    return {
        "quantiles one step ahead*": lacks(quantiles.iloc[0], y[150]),
        "quantiles three steps ahead*": lacks(quantiles.iloc[1], y[152]),
        "prediction interval*": lacks(found.conf_int(obs=True).iloc[1], y[152]),
        "interval of the level": lacks(
            fit.get_prediction(ahead, new_groups="zero").conf_int().iloc[1], np.exp(level[152])
        ),
        "Wald interval of rho": lacks(fit.summary().random.iloc[1, 2:], 0.7),
    }


@study("300 rows, 30 series")
def panel_with_late_stamps(rng):
    g, t = np.divmod(np.arange(300), 10)
    stamps = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * 24 * t + rng.integers(0, 5, 300), "h")
    data = {"g": g, "t": stamps, "x": t, "y": rng.poisson(np.exp(2.5 + series(rng, (30, 10), 0.5, 0.6).ravel()))}
    fit = comjax.glm("y ~ x + ar1(t | g)", data, family="poisson").fit()
    return {
        "trend": rejects(fit.pvalues["x"]),
        "rho at the typical gap": lacks(fit.summary().random.iloc[-1, 2:], 0.6),
        "profile interval of rho": lacks(fit.conf_int(method="profile", names="rho(ar1(t | g))") ** 168, 0.6),
    }


@study("300 rows")
def smooths(rng):
    (x, z, hour, w), g = rng.uniform(size=(4, 300)), two_levels(np.arange(300))
    data = {"x": x, "z": z, "hour": hour, "w": w, "g": g, "y": rng.poisson(np.exp(1.5 + 0.5 * np.sin(6 * z)))}
    fit = comjax.glm("y ~ g + s(x) + s(z) + s(hour, cyclic=(0, 1)) + s(w, k=6, by=g)", data, family="poisson").fit()
    pvalues = fit.wald_test_terms().pvalue
    return {
        "test of a curve": rejects(pvalues["s(x)"]),
        "test of a cyclic curve": rejects(pvalues["s(hour)"]),
        "test of one level's curve": rejects(pvalues["s(w):g[a]"]),
        "band": lacks(
            fit.get_prediction({key: own[:1] for key, own in data.items()}).conf_int(),
            np.exp(1.5 + 0.5 * np.sin(6 * z[0])),
        ),
    }


@study("320 rows, 40 groups")
def a_smooth_beside_groups(rng):
    g, x = np.repeat(np.arange(40), 8), rng.uniform(size=320)
    data = {"g": g, "x": x, "size": rng.uniform(size=40)[g], "y": wide(rng, np.exp(2 + rng.normal(0, 0.4, 40)[g]))}
    pvalues = comjax.glm("y ~ s(x) + s(size) + (1 | g)", data, family=NB).fit().wald_test_terms().pvalue
    return {"test within groups": rejects(pvalues["s(x)"]), "test between groups": rejects(pvalues["s(size)"])}


@study("400 outcomes", replicates=10, answers_each=400)
def many_outcomes(rng):
    """Each replicate gives the share of its 400 outcomes."""
    means, thetas = np.exp(rng.uniform(2, 6, 400)), np.exp(rng.normal(2, 0.5, 400))
    found = {}
    for name, rows, shrink in (
        ("shrunk test, 8 rows", 8, True),
        ("Wald test, 8 rows", 8, False),
        ("Wald test, 200 rows", 200, False),
    ):
        model = comjax.glm_many(
            "~ g", wide(rng, np.tile(means, (rows, 1)), thetas), {"g": np.arange(rows) % 2}, family=NB
        )
        found[name] = (model.fit(shrink=shrink, progress=False).test("g").pvalue < 0.05).mean()
    groups, depths = {"g": list("abc") * 3}, np.exp(rng.normal(0, 0.4, (9, 1)))
    counts = wide(rng, depths * means, thetas)
    model = comjax.glm_many("~ g", counts, groups, family=NB, exposure=comjax.size_factors(counts))
    results = model.fit(shrink=True, progress=False)
    found["shrunk contrast with size factors, 9 rows"] = (results.test("g[T.b] = g[T.c]").pvalue < 0.05).mean()
    found["shrunk test of three groups"] = (results.test("g").pvalue < 0.05).mean()
    return found


@study("6 rows, 200 outcomes", replicates=40, answers_each=5)
def one_of_many_outcomes(rng):
    means, thetas = np.exp(rng.uniform(2, 6, 200)), np.exp(rng.normal(2, 1, 200))
    model = comjax.glm_many("~ g", wide(rng, np.tile(means, (6, 1)), thetas), {"g": list("ab") * 3}, family=NB)
    results, found = model.fit(shrink=True, progress=False), []
    for one in (results[i] for i in range(5)):
        found.append(
            {
                "p-value": rejects(one.pvalues["g[T.b]"]),
                "interval": lacks(one.conf_int().loc["g[T.b]"], 0),
                "ratio of means": lacks(one.marginal_means("g", contrast="ratio"), 1),
            }
        )
    return pd.DataFrame(found).mean()
