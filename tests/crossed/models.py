"""Small seeded models that cross families, trials, gates, dispersions, weights, offsets, missing rows, ranges,
random terms, series and smooths."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import comjax

FAMILIES = ["cmp_mean", "cmp_rate", "cmp_mode", "double_poisson", "negative_binomial", "negative_binomial_1", "poisson"]
BOUNDED = ["cmp_binomial", "beta_binomial", "binomial"]


@dataclass(frozen=True)
class Model:
    data: pd.DataFrame
    family: str
    terms: tuple  # of the location
    dispersion: tuple
    gate: str | None
    gate_terms: tuple
    options: dict
    inference: str = "adjusted"

    def arguments(self):
        found = dict(self.options, family=self.family)
        if self.dispersion:
            found["dispersion"] = "~ " + " + ".join(self.dispersion)
        if self.gate:
            found[self.gate] = "~ " + " + ".join(("1", *self.gate_terms))
        return found

    @property
    def right(self):
        return "~ " + " + ".join(("1", *self.terms))

    @property
    def text(self):
        return " + ".join((*self.terms, *self.dispersion, *self.gate_terms))

    @property
    def is_mixed(self):
        return any(x in self.text for x in ("|", "ar1(", " s(")) or self.text.startswith("s(")

    def fit(self, data=None):
        return comjax.glm("y " + self.right, self.data if data is None else data, **self.arguments()).fit(
            inference=self.inference
        )

    def __str__(self):
        return f"glm('y {self.right}', {len(self.data)} rows, {self.arguments()})"


def out_of_trials(rng, family, eta):
    """Trials, and counts that are wide, binomial or narrow, as the family may have them."""
    trials = [np.full(len(eta), 7), rng.integers(0, 12, len(eta)), rng.integers(15, 90, len(eta))][rng.integers(3)]
    share = 1 / (1 + np.exp(eta.mean() - eta + rng.choice([-1.0, 0.0, 1.5])))
    if family == "beta_binomial" or (family == "cmp_binomial" and rng.random() < 0.4):
        return trials, rng.binomial(trials, rng.beta(12 * share, 12 * (1 - share)))
    if family == "binomial":
        return trials, rng.binomial(trials, share)
    gap, half = 0.8 * np.minimum(share, 1 - share), trials // 2
    return trials, rng.binomial(half, share + gap) + rng.binomial(trials - half, share - gap)


def generate(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    groups, times = pick(6, 8, 12), pick(8, 10, 14)
    n = groups * times
    d = pd.DataFrame({"g": np.repeat([f"g{i:02}" for i in range(groups)], times)})
    codes, step = np.repeat(np.arange(groups), times), np.tile(np.arange(times), groups)
    d["t"] = np.sort(rng.choice(times + pick(0, 0, 6), times, replace=False))[step] + 2000
    d["h"], d["f"] = rng.integers(0, 5, n), rng.choice(list("abc"), n)
    d["x"], d["z"], d["u"] = rng.normal(size=n), rng.uniform(0, 1, n), rng.normal(size=n)
    d["o"] = rng.normal(0, 0.3, n)
    d["e"] = np.exp(d.o)
    family = pick(*FAMILIES)
    family = BOUNDED[seed // 4 % 3] if seed % 4 == 3 else family
    has_shape = family not in ("poisson", "binomial")
    eta = pick(0.7, 1.5, 1.5, 2.5, 4.0) + 0.3 * d.x + 0.2 * (d.f == "b")
    terms = ["x", *pick([], ["f"], ["f"], ["f", "x:f"], ["center(u)"], ["poly(u, 2)"], ["bs(u, df=4)"], ["scale(u)"])]
    random = pick(
        *[None] * 7, "(1 | g)", "(1 | g)", "(1 + x | g)", "(x || g)", "(1 | g) + (1 | h)", "(1 | g / h)", "(1 | p | g)"
    )
    if random:
        terms.append(random)
        eta += rng.normal(0, 0.4, groups)[codes] + ("x" in random) * rng.normal(0, 0.25, groups)[codes] * d.x
        eta += ("h" in random) * rng.normal(0, 0.3, 5)[d.h]
    if series := pick(*[None] * 7, "ar1(t)", "ar1(t | f)", "ar1(t | g)"):
        terms.append(series)
        walk = rng.normal(0, 0.3, (groups, times))
        for i in range(1, times):
            walk[:, i] = 0.7 * walk[:, i - 1] + 0.7 * walk[:, i]
        eta += walk[codes if "g" in series else pd.factorize(d.f)[0] if "f" in series else 0, step]
    smooths = "s(z)", "s(z, k=5)", "s(z, k=5, by=f)", "s(z, k=6, cyclic=True)", "s(z, k=5, by=u)"
    if smooth := pick(*[None] * 11, *smooths):
        terms += [smooth] + ["f"] * ("by=f" in smooth and "f" not in terms)
        eta += 0.5 * np.sin(2 * np.pi * d.z) * (d.u / 2 if "by=u" in smooth else 1)
    options = {}
    if offset := pick(None, None, "offset", "offset" if family in (*BOUNDED, "cmp_rate") else "exposure", "term"):
        eta += d.o
        if offset == "term":
            terms.append("offset(o)")
        else:
            options[offset] = "o" if offset == "offset" else "e"
    dispersion = pick(*[()] * 8, ("x",), ("f",), ("u",), ("(1 | g)",), ("s(z, k=4)",)) if has_shape else ()
    if random == "(1 | p | g)" and has_shape:
        dispersion = (random,)
    mean = np.exp(eta.to_numpy())
    if family in BOUNDED:
        d["n"], y = out_of_trials(rng, family, eta.to_numpy())
        options["trials"] = "n"
    elif family.startswith("neg") or (family != "poisson" and rng.random() < 0.4):
        y = rng.negative_binomial(5, 5 / (5 + mean))
    else:
        y = rng.poisson(mean) if family == "poisson" else rng.binomial(k := np.ceil(2 * mean).astype(int), mean / k)
    gate = pick(None, None, None, "zero_inflation", "hurdle")
    gate_terms = pick((), (), (), ("x",), ("u",), ("f",), ("(1 | g)",), ("s(z, k=4)",)) if gate else ()
    if gate:
        y = y * (rng.random(n) > 1 / (1 + np.exp(1.1 - 0.4 * d.x.to_numpy())))
    d["y"] = y.astype(float)
    top = float(max(np.quantile(y, 0.9).round(), 4))
    limits = pick(*[None] * 6, "zero", "low", "high", "both", "rows")
    if limits in ("zero", "low", "both") and gate:
        limits = "high"
    if limits:
        d["lo"], d["hi"] = rng.integers(0, 3, n) * 1.0, top + rng.choice([0, 3, np.inf], n)
        pairs = {"zero": (1, None), "low": (2, None), "high": (None, top), "both": (1, top), "rows": ("lo", "hi")}
        options["truncated"] = True if limits == "zero" else pairs[limits]
        low, high = (d[x] if isinstance(x, str) else x for x in pairs[limits])
        d = d[(d.y >= (0 if low is None else low)) & (d.y <= (np.inf if high is None else high))].copy()
    if censoring := pick(*[None] * 5, "right", "bands", "some"):
        cut, options["upper"] = float(max(d.y.quantile(0.8).round(), 3)), "up"
        d["up"] = d.y
        if censoring == "bands":
            band = d.y >= 3
            d.loc[band, "y"] = d.y[band] // 3 * 3
            d.loc[band, "up"] = d.y[band] + 2
        else:
            over = (d.y >= cut) & (True if censoring == "right" else rng.random(len(d)) < 0.5)
            d.loc[over, ["y", "up"]] = cut, np.inf
    if weights := pick(None, None, "whole", "zeros", "real"):
        options["weights"] = "w"
        d["w"] = (
            rng.uniform(0.3, 2.5, len(d)) if weights == "real" else rng.integers(weights == "whole", 4, len(d)) * 1.0
        )
        if weights == "zeros" and rng.random() < 0.4:  # a whole group or time that has no weight
            d.loc[pick(d.g == "g01", d.t == d.t.min(), d.t == np.sort(d.t.unique())[2]), "w"] = 0.0
    if rng.random() < 0.4:
        columns = [c for c in ("y", "x", "z", "u", "f", "g", "t", "o", "e", "w", "up", "lo") if c in d]
        for column in rng.choice(columns, 4):
            d[column] = d[column].mask(rng.random(len(d)) < 0.04)
    d.index = pick(d.index, d.index[::-1] * 3, pd.Index([f"r{i}" for i in d.index]))
    return Model(
        d, family, tuple(terms), dispersion, gate, gate_terms, options, pick("adjusted", "adjusted", "asymptotic")
    )
