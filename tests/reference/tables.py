"""comjax against the 256-bit tables that make_tables.py writes.

Each section yields (name, rows, got, want, allowed). The error allowed is a flat tolerance plus what a few
roundings of the inputs would cause in any implementation.
"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import comjax

#                     float64, float32
TOLERANCES = {
    "log_z": (1e-13, 2e-5),
    "first": (1e-12, 1e-4),  # means, gradients, log masses
    "second": (1e-10, 2e-3),  # variances, Hessians, entropy
    "third": (1e-7, 5e-2),
    "tail": (1e-10, 5e-4),  # also the mean form, which sits on a root
}


class Tables:
    def __init__(self, single, compiled=True):
        self.compiled = compiled
        self.folder = Path(__file__).parent
        limits = np.finfo(np.float32 if single else np.float64)
        self.rounding, self.floor = 4 * float(limits.eps), 1e6 * float(limits.tiny)
        self.tol = {name: pair[single] for name, pair in TOLERANCES.items()}

    def run(self, function, *columns):
        function = jax.jit(function) if self.compiled else function
        return jax.tree.map(lambda x: np.asarray(x, float), function(*(c.to_numpy() for c in columns)))

    def read(self, name):
        return pd.read_csv(self.folder / f"{name}.csv", dtype=str).set_index("region").map(float).reset_index()

    def cmp(self, points=False):
        t = self.read("cmp_moments")
        t["shift"] = self.rounding * (t.log_rate.abs() + t.nu * np.log(t["mean"] + 2))
        return self.with_points(t, "cmp_points") if points else t

    def double_poisson(self, points=False):
        t = self.read("double_poisson_moments")
        t["shift"] = self.rounding * t.phi * (1 + np.log(t.mu).abs())
        return self.with_points(t, "double_poisson_points") if points else t

    def negative_binomial(self, points=False):
        t = self.read("negative_binomial_moments")
        t["shift"] = self.rounding * t.mu / t.variance
        return self.with_points(t, "negative_binomial_points") if points else t

    def with_points(self, moments, name):
        t = self.read(name).merge(moments)
        t["reach"] = (t.y - t["mean"]).abs() + t.variance**0.5
        return t


def log_error(t, column, tolerance):
    return tolerance * np.maximum(1, t[column].abs()) + t["shift"] * t.reach


def normalizer(ref):
    t, tol = ref.cmp(), ref.tol
    f, both = comjax.log_normalizer, (0, 1)
    yield "log Z", t, ref.run(f, t.log_rate, t.nu), t.log_z, tol["log_z"] * t.log_z + t["shift"] * t["mean"]
    if not ref.compiled:  # a derivative is traced, and so always compiled
        return
    da, dn = ref.run(jax.vmap(jax.grad(f, both)), t.log_rate, t.nu)
    yield "E[X]", t, da, t["mean"], tol["first"] * t["mean"] + t["shift"] * t.variance
    want = t.mean_log_factorial
    yield "E[log X!]", t, -dn, want, tol["first"] * want + t["shift"] * t.covariance
    (aa, an), (_, nn) = ref.run(jax.vmap(jax.hessian(f, both)), t.log_rate, t.nu)
    relative = tol["second"] + t["shift"] * (2 + t.third_cumulant.abs() / t.variance)
    for name, got in {"variance": aa, "covariance": -an, "variance_log_factorial": nn}.items():
        yield name, t, got, t[name], relative * t[name]
    third = ref.run(jax.vmap(jax.grad(jax.grad(jax.grad(f)))), t.log_rate, t.nu)
    scale = t.variance + t.variance**1.5
    yield "third derivative", t, third, t.third_cumulant, (tol["third"] + relative) * scale


def log_prob(ref):
    t, tol = ref.cmp(points=True), ref.tol

    def f(log_rate, nu, y):
        return comjax.COMPoissonLogRate(log_rate, nu).log_prob(y)

    allowed = log_error(t, "log_pmf", tol["first"])
    yield "log_prob", t, ref.run(f, t.log_rate, t.nu, t.y), t.log_pmf, allowed
    if not ref.compiled:
        return
    da, dn = ref.run(jax.vmap(jax.grad(f, (0, 1))), t.log_rate, t.nu, t.y)
    yield "d/d log_rate", t, da, t.d_log_rate, tol["first"] * (t.y + t["mean"]) + t["shift"] * t.variance
    size = t.mean_log_factorial + t.d_nu.abs()
    yield "d/d nu", t, dn, t.d_nu, tol["first"] * size + t["shift"] * t.covariance


def shared_nu(ref):
    """One scalar nu under many rates, the shape of most regressions; the table's row rides among them."""
    t = ref.cmp()
    f = jax.jit(jax.value_and_grad(lambda a, nu: comjax.log_normalizer(a, nu)[0]))
    if not ref.compiled:

        def f(a, nu):
            return np.asarray(comjax.log_normalizer(a, nu))[0], np.asarray(comjax.COMPoissonLogRate(a, nu).mean)

    spread = np.r_[0, np.linspace(-1, 0.5, 4095)]
    rows = [f(a + spread * (nu if a > 0 else -a), nu) for a, nu in zip(t.log_rate, t.nu, strict=True)]
    log_z, mean = np.array([(value, slope[0]) for value, slope in rows], float).T
    yield "log Z", t, log_z, t.log_z, ref.tol["first"] * t.log_z + t["shift"] * t["mean"]
    yield "E[X]", t, mean, t["mean"], ref.tol["tail"] * t["mean"] + t["shift"] * t.variance


def mean_form(ref):
    t = ref.cmp(points=True)
    t["shift"] += ref.rounding * t["mean"] / t.variance
    t = t[t["shift"] < 1e-2]  # elsewhere the rounded mean no longer fixes the rate
    got = ref.run(lambda m, nu, y: comjax.COMPoissonMean(m, nu).log_prob(y), t["mean"], t.nu, t.y)
    yield "log_prob", t, got, t.log_pmf, log_error(t, "log_pmf", ref.tol["tail"])


def summaries(t, make, p, q, ref):
    tol = ref.tol

    def f(p, q):
        d = make(p, q)
        return d.mean, d.variance, d.entropy()

    mean, variance, entropy = ref.run(f, t[p], t[q])
    yield "mean", t, mean, t["mean"], tol["first"] * t["mean"] + t["shift"] * t.variance
    drift = t["shift"] * (2 + t.variance**0.5)
    yield "variance", t, variance, t.variance, (tol["second"] + drift) * t.variance
    yield "entropy", t, entropy, t.entropy, (tol["second"] + drift) * np.maximum(1, t.entropy)


def tail_functions(t, make, p, q, ref):
    tol = ref.tol
    for name in ("log_cdf", "log_sf"):
        got = ref.run(lambda p, q, y, name=name: getattr(make(p, q), name)(y), t[p], t[q], t.y)
        yield name, t, got, t[name], log_error(t, name, tol["tail"])
    mass = np.exp(t.log_pmf)
    t = t[mass > 20 * (tol["tail"] + t["shift"] * t.reach)]  # steps wide enough to aim inside
    middle = np.exp(t.log_cdf) - np.exp(t.log_pmf) / 2
    yield "icdf", t, ref.run(lambda p, q, u: make(p, q).icdf(u), t[p], t[q], middle), t.y, 0 * t.y + 0.5


def tails(ref):
    law = comjax.COMPoissonLogRate, "log_rate", "nu", ref
    yield from summaries(ref.cmp(), *law)
    yield from tail_functions(ref.cmp(points=True), *law)


def double_poisson(ref):
    t, tol = ref.double_poisson(points=True), ref.tol

    def f(mu, phi, y):
        return comjax.DoublePoisson(mu, phi).log_prob(y)

    yield "log_prob", t, ref.run(f, t.mu, t.phi, t.y), t.log_pmf, log_error(t, "log_pmf", tol["first"])
    if ref.compiled:
        dm, dp = ref.run(jax.vmap(jax.grad(f, (0, 1))), t.mu, t.phi, t.y)
        yield (
            "d/d mu",
            t,
            dm,
            t.d_mu,
            (tol["first"] * (t.y + t.mu + t["mean"]) + t["shift"] * t.variance) * t.phi / t.mu,
        )
        yield "d/d phi", t, dp, t.d_phi, tol["second"] * (t.d_phi.abs() + 1 / t.phi) + t["shift"] * t.reach / t.phi
    law = comjax.DoublePoisson, "mu", "phi", ref
    yield from summaries(ref.double_poisson(), *law)
    yield from tail_functions(t, *law)


def negative_binomial(ref):
    t, tol = ref.negative_binomial(points=True), ref.tol

    def logs(mean, theta, y):
        law = comjax.NegativeBinomial(mean, theta)
        return {"pmf": law.log_prob(y), "cdf": law.log_cdf(y), "sf": law.log_sf(y)}

    got = ref.run(lambda mean, theta, y: comjax.NegativeBinomial(mean, theta).log_prob(y), t.mu, t.theta, t.y)
    yield "log_prob", t, got, t.log_pmf, log_error(t, "log_pmf", tol["first"])
    law = comjax.NegativeBinomial, "mu", "theta", ref
    yield from summaries(ref.negative_binomial(), *law)
    yield from tail_functions(t, *law)
    if not ref.compiled:
        return
    for name, (by_mean, by_theta) in ref.run(jax.vmap(jax.jacfwd(logs, (0, 1))), t.mu, t.theta, t.y).items():
        for parameter, got in {"mean": by_mean * t.mu.to_numpy(), "theta": by_theta * t.theta.to_numpy()}.items():
            want, size = t[f"{name}_by_log_{parameter}"], 1 + t.reach * t.mu / t.variance
            yield f"d log {name} / d log {parameter}", t, got, want, tol["tail"] * (want.abs() + size)


_SECTIONS = normalizer, log_prob, shared_nu, mean_form, tails, double_poisson, negative_binomial
SECTIONS = {f.__name__: f for f in _SECTIONS}
