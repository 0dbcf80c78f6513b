"""What must hold of any model, with no reference to compare with. Each check raises a `Fault` or a `Skip`."""

import os
import pickle
import re
import traceback
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

import comjax
from tests.crossed.models import Model, generate


class Fault(Exception):
    pass


class Skip(Exception):
    """The check does not apply to this model."""


def is_refusal(error):
    last = traceback.extract_tb(error.__traceback__)[-1]
    return type(error) in (ValueError, TypeError) and "comjax" in last.filename.split(os.sep) and "raise" in last.line


def close(name, a, b, tolerance):
    a, b = np.asarray(a, float), np.asarray(b, float)
    if a.shape != b.shape:
        raise Fault(f"{name}: shapes {a.shape} and {b.shape}")
    if not (good := np.isclose(a, b, tolerance, tolerance, equal_nan=True)).all():
        i = np.argmax(np.where(good, -1, np.nan_to_num(np.abs(a - b), nan=np.inf)))
        raise Fault(f"{name}: {(~good).sum()} of {good.size} differ, as {a.flat[i]:.8g} and {b.flat[i]:.8g}")


def same(a, b, rows=None, coefficients=True):
    """Two fits of one model. `rows` are the labels of `a` whose fitted values `b` has, in its order."""
    if not a.converged and not b.converged:
        raise Skip
    if a.converged != b.converged:
        raise Fault(f"status {a.status!r} (llf {a.llf:.5f}) and {b.status!r} (llf {b.llf:.5f})")
    if abs(a.llf - b.llf) > 1e-4:
        raise Fault(f"llf {a.llf:.6f} ({a.status}) and {b.llf:.6f} ({b.status})")
    close("aic", a.aic - b.aic, 0, 1e-3)
    close("nobs", a.nobs, b.nobs, 1e-9)
    close("fitted", a.fittedvalues if rows is None else a.fittedvalues.loc[rows], b.fittedvalues, 3e-3)
    if coefficients and a.status == b.status == "converged" and a.bse.max() < 20:
        close("params", (a.params - b.params[a.params.index]) / a.bse, 0 * a.bse, 5e-3)
        close("bse", a.bse / b.bse[a.params.index], a.bse / a.bse, 5e-3)
        if hasattr(a, "random_sd"):
            close("random_sd", a.random_sd, b.random_sd, 5e-3)
            close("edf", a.edf, b.edf, 5e-3)


def used(m, fit):
    return m.data[fit.fittedvalues.notna() & (m.data.get("w", 1) > 0) & (m.data.get("n", 1) > 0)]


def check_shuffle(m, fit, rng):
    data = m.data.iloc[rng.permutation(len(m.data))]
    same(fit, m.fit(data), data.index)


def check_rescale(m, fit, rng):
    a, b, c = 10.0 ** rng.choice([-6, -3, 3, 6], 3)
    other = m.fit(m.data.assign(x=m.data.x * a, z=m.data.z * b, u=m.data.u * c))
    same(fit, other, coefficients=False)
    if fit.status == other.status == "converged" and fit.bse.max() < 20:
        close("slope", fit.marginal_effects(variables="x"), other.marginal_effects(variables="x") * a, 5e-3)


def check_shift(m, fit, rng):
    shift = rng.choice([-50.0, 2000.0])
    data = m.data.assign(z=m.data.z + shift, t=m.data.t - 3001, x=m.data.x + shift * ("||" not in m.text))
    same(fit, m.fit(data), coefficients=False)


def check_relabel(m, fit, rng):
    names = dict(zip(sorted(m.data.g.dropna().unique()), rng.permutation(99) * 7 - 20, strict=False))
    data = m.data.assign(g=m.data.g.map(names), h="h" + (9 - m.data.h).astype(str), t=-m.data.t)
    same(fit, m.fit(data.assign(f=m.data.f.map(dict(a="z", b="m", c="k")))), coefficients=False)


def check_dates(m, fit, rng):
    if "ar1" not in m.text:
        raise Skip
    same(fit, m.fit(m.data.assign(t=pd.Timestamp("2020-01-06") + pd.to_timedelta((m.data.t - 2000) * 7, "D"))))


def check_repeat(m, fit, rng):
    if "w" not in m.data or (m.data.w % 1 > 0).any():
        raise Skip
    rows = m.data.index.repeat(m.data.w.fillna(0).astype(int))
    plain = replace(m, options={k: v for k, v in m.options.items() if k != "weights"})
    other = plain.fit(m.data.loc[rows].reset_index(drop=True))
    same(fit, other, rows)
    if fit.status == other.status == "converged" and fit.bse.max() < 20:
        names = ["x"] + ["f"] * ("f" in m.terms and "ar1(t | f)" not in m.terms)
        close("marginal effects", *(x.marginal_effects(variables=names) for x in (fit, other)), 5e-3)
        close("bic, llnull", [fit.bic, fit.llnull], [other.bic, other.llnull], 1e-5)
        close("pearson", fit.pearson_chi2, other.pearson_chi2, 2e-3)
        close("mean_se", *(x.get_prediction(used(m, fit)).summary_frame().mean_se for x in (fit, other)), 5e-3)
        if not m.is_mixed:
            close("HC0", *(x.get_robustcov_results("HC0").bse for x in (fit, other)), 1e-4)


def check_drop(m, fit, rng):
    """Rows with a missing value or no weight may as well be absent."""
    if len(data := used(m, fit)) == len(m.data):
        raise Skip
    same(fit, other := m.fit(data), data.index)
    if fit.status == other.status == "converged" and fit.bse.max() < 20:
        close("marginal means", fit.marginal_means("x"), other.marginal_means("x"), 5e-3)


def check_offset(m, fit, rng):
    if not ({"offset", "exposure"} & m.options.keys() or "offset(" in m.text):
        raise Skip
    c = rng.choice([-20.0, 3.0, 15.0])
    same(fit, other := m.fit(m.data.assign(o=m.data.o + c, e=m.data.e * np.exp(c))), coefficients=False)
    if fit.status == other.status == "converged" and fit.bse.max() < 20:
        close("intercept", (fit.params["Intercept"] - other.params["Intercept"] - c) / fit.bse["Intercept"], 0, 5e-3)


def check_pickle(m, fit, rng):
    other = pickle.loads(pickle.dumps(fit))
    if str(fit.summary()) != str(other.summary()):
        raise Fault("the summaries differ")
    if fit.converged:
        new = used(m, fit).iloc[:7].assign(x=0.3, z=1.2)
        close("prediction", *(x.get_prediction(new).summary_frame() for x in (fit, other)), 1e-8)


def check_predict(m, fit, rng):
    if not fit.converged:
        raise Skip
    data = used(m, fit)
    close("mean", fit.predict(data), fit.fittedvalues[data.index], 1e-8)
    close("variance", fit.predict(data, "variance"), fit.predict(which="variance")[data.index], 1e-8)
    close(
        "errors", fit.get_prediction(data).summary_frame(), fit.get_prediction().summary_frame().loc[data.index], 1e-6
    )
    known = fit.fittedvalues.notna()
    whole = m.data.assign(u=m.data.u.clip(m.data.u[known].min(), m.data.u[known].max()))  # bs() refuses to go beyond
    close(
        "whole table",
        fit.predict(whole, new_groups="zero" if m.is_mixed else "error")[known],
        fit.fittedvalues[known],
        1e-8,
    )
    close("distribution", fit.get_distribution(data).mean, fit.fittedvalues[data.index], 1e-7)


def check_one_row(m, fit, rng):
    if not fit.converged:
        raise Skip
    data = used(m, fit).iloc[:: len(m.data) // 8].copy()
    data.loc[data.index[1], "g"], data.loc[data.index[2], "t"] = "new", data.t.max() + 30
    for effects in ("conditional", rng.choice(["zero", "average"]).item())[: 1 + m.is_mixed]:
        how = dict(
            effects=effects, new_groups=rng.choice(["zero", "average"]).item() if effects == "conditional" else "error"
        )
        every = fit.get_prediction(data, **how).summary_frame(obs=True)
        mass = fit.predict(data, "prob", counts=range(5), **how)
        close(f"predict and get_prediction, {how}", fit.predict(data, **how), every["mean"], 1e-6)
        for i in (1, 2):
            one = data.iloc[[i]]
            close(f"row {i}, {how}", fit.get_prediction(one, **how).summary_frame(obs=True), every.iloc[[i]], 1e-5)
            close(f"mass of row {i}, {how}", fit.predict(one, "prob", counts=range(5), **how), mass.iloc[[i]], 1e-5)


def check_mass(m, fit, rng):
    """The masses add up to 1 and to the mean, and give the likelihood."""
    if not fit.converged:
        raise Skip
    data = used(m, fit)
    counts = np.arange(int(data.y.max() * 6 + 200))
    mass = fit.predict(data, "prob", counts=counts).to_numpy()
    if mass[:, -1].max() > 1e-12:
        raise Skip
    close("total", mass.sum(1), np.ones(len(data)), 1e-6)
    close("mean", mass @ counts, fit.fittedvalues[data.index], 1e-6)
    if not m.is_mixed:
        inside = (counts >= data.y.to_numpy()[:, None]) & (counts <= data.get("up", data.y).to_numpy()[:, None])
        close("llf", (np.log((mass * inside).sum(1)) * np.asarray(data.get("w", 1.0))).sum(), fit.llf, 1e-7)


def check_within_trials(m, fit, rng):
    if "trials" not in m.options or not fit.converged:
        raise Skip
    data = used(m, fit)
    frame = fit.get_prediction(data).summary_frame(obs=True).drop(columns="mean_se")
    if not pd.concat([frame, fit.simulate(5, data, seed=0, recorded=False)], axis=1).le(data.n, axis=0).all(axis=None):
        raise Fault("a count or an interval is past its trials")
    close("share", fit.predict(data, "share") * data.n, frame["mean"], 1e-9)


def check_slope(m, fit, rng):
    """A marginal effect is the slope of the average prediction."""
    if not fit.converged:
        raise Skip
    data = used(m, fit)
    for name in ["x"] + ["z"] * ("s(z" in m.text) + ["u"] * bool(re.search(r"\bu\b", m.text) and "bs(" not in m.text):
        up, down = (
            np.average(fit.predict(data.assign(**{name: data[name] + h})), weights=data.get("w")) for h in (1e-5, -1e-5)
        )
        close(
            name, fit.marginal_effects(variables=name, effects="conditional").estimate.item(), (up - down) / 2e-5, 1e-3
        )


def check_nested(m, fit, rng):
    if not fit.converged:
        raise Skip
    smaller = [replace(m, terms=m.terms[:i] + m.terms[i + 1 :]) for i, x in enumerate(m.terms) if "offset" not in x]
    smaller = smaller[-2:] + [replace(m, dispersion=())] * bool(m.dispersion)
    smaller += [replace(m, gate_terms=())] * bool(m.gate_terms)
    smaller += [replace(m, gate=None, gate_terms=())] * (m.gate == "zero_inflation")
    plain = "binomial" if "trials" in m.options else "poisson"
    smaller += [replace(m, family=plain, dispersion=())] * (m.family != plain)
    data = m.data[fit.fittedvalues.notna()]
    for small in smaller:
        other = small.fit(data)
        if other.converged and other._approximation in (None, fit._approximation) and other.llf > fit.llf + 1e-4:
            raise Fault(f"llf {fit.llf:.5f} ({fit.status}), but {other.llf:.5f} ({other.status}) for {small}")


def check_many(m, fit, rng):
    if "upper" in m.options:
        raise Skip
    counts = m.data[["y"]].assign(gaps=m.data.y.mask(rng.random(len(m.data)) < 0.1))
    tables = {key: np.tile(m.data[[x]], 2) for key, x in m.options.items() if key in ("offset", "exposure", "trials")}
    arguments = m.arguments() | (tables if rng.random() < 0.5 else {})
    many = comjax.glm_many(m.right, counts, m.data.drop(columns="y"), **arguments)
    many = many.fit(shrink=False, inference=m.inference, progress=False)
    for name, one in ("y", fit), ("gaps", m.fit(m.data.assign(y=counts.gaps))):
        if many.converged[name] != one.converged:
            raise Fault(f"{name}: status {many.status[name]!r}, but {one.status!r} by glm")
        if one.converged:
            close(f"llf of {name}", many.llf[name] - one.llf, 0, 1e-4)
            close(f"aic of {name}", many.aic[name] - one.aic, 0, 1e-3)
        if one.status == "converged" and one.bse.max() < 20:
            params, bse = (table.loc[name, one.params.index] for table in (many.params, many.bse))
            close(f"params of {name}", (params - one.params) / one.bse, 0 * one.bse, 5e-3)
            close(f"bse of {name}", bse / one.bse, one.bse / one.bse, 5e-3)
            close(f"p-values of {name}", many.pvalues.loc[name, one.params.index], one.pvalues, 5e-3)


def check_regress(m, fit, rng):
    """On the model's own counts, with what regress lacks taken out."""
    data = m.data.dropna()
    options = {k: v for k, v in m.options.items() if k in ("weights", "trials")} | {"offset": "o"}
    dispersion = ("x",) * bool(m.dispersion)
    one = Model(data, m.family, ("x", "u"), dispersion, None, (), options, "asymptotic").fit()
    X = np.column_stack([np.ones(len(data)), data.x, data.u])
    weights = data.w.to_numpy() if "w" in data else None
    shape = X[:, :2] if dispersion else None
    own = {"dispersion": shape, "offset": data.o.to_numpy(), "weights": weights, "trials": data.get("n")}
    found = comjax.regress(data.y.to_numpy(), X, m.family, **own)
    if bool(found.converged) != one.converged:
        raise Fault(f"regress: {found.message}; glm: {one.status} (dispersion {dispersion})")
    if one.converged:
        close("llf", float(found.llf) - one.llf, 0, 1e-5)
    if one.status == "converged":
        close(
            "params",
            np.concatenate([found.params[k] for k in ("location", "dispersion") if k in found.params]),
            one.params,
            1e-4,
        )
        close(
            "bse", np.concatenate([found.bse[k] for k in ("location", "dispersion") if k in found.bse]), one.bse, 1e-4
        )


def check_reports(m, fit, rng):
    """Each runs or refuses, and gives numbers for the rows that were used."""
    if not fit.converged:
        raise Skip
    rows = used(m, fit).index
    calls = [lambda k=k: fit.residuals(k, seed=0)[rows] for k in ("raw", "pearson", "deviance", "quantile")]
    calls += [lambda: fit.simulate(2, seed=0).loc[rows], lambda: fit.simulation_test(20, seed=0)]
    calls += [lambda: fit.cooks_distance()[rows], lambda: fit.wald_test_terms("II").df]
    calls += [lambda k=k: fit.marginal_effects(which=k).estimate for k in ("zero", "count", "variance")]
    calls += [lambda: fit.marginal_effects(which="share").estimate, lambda: fit.predict(which="share")[rows]]
    calls += [lambda: fit.predict(which="quantile", q=[0.1, 0.9]).loc[rows]]
    for i, call in enumerate(calls):
        try:
            if not np.isfinite(np.asarray(call(), float)).all():
                raise Fault(f"report {i} is not finite")
        except (ValueError, TypeError) as error:
            if not is_refusal(error):
                raise


def check_inference(m, fit, rng):
    """Either has the same estimates, and an interval wherever the other has one."""
    if m.is_mixed and not fit.converged:
        raise Skip
    other = replace(m, inference="adjusted" if m.inference == "asymptotic" else "asymptotic").fit()
    if other._approximation == fit._approximation:
        close("estimates", [fit.llf, *fit.params], [other.llf, *other.params], 1e-9)
    if fit.status == other.status == "converged" and fit.bse.max() < 20:
        close("intervals", fit.conf_int().notna(), other.conf_int().notna(), 0)


CHECKS = {name[6:]: check for name, check in list(globals().items()) if name.startswith("check_")}


@jax.enable_x64(True)
def faults_of(seed, share):
    """The checks that ran for a seed's model, each with its fault or None. `share` is the chance that one is run."""
    model, found = generate(seed), {}
    fit = model.fit()
    for i, (name, check) in enumerate(CHECKS.items()):
        if np.random.default_rng([i, seed]).random() < share:
            try:
                found[name] = check(model, fit, np.random.default_rng([seed, i]))
            except Skip:
                continue
            except Fault as fault:
                found[name] = f"{fault}, in {model}"
    return found
