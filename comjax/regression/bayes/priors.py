"""Priors on the coefficients and on the spreads of the random effects, and the numpyro model that has them."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from comjax.arrays.either import own_rules
from comjax.checks import suggestion
from comjax.design.blocks import Design, unused_name
from comjax.distributions.binomial import listed_size
from comjax.fitting.search.starts import pilot
from comjax.model.families.links import LOGIT
from comjax.model.scaling import Scaled, coefficient_names, part_slices, term_names, unscaled_data
from comjax.model.structure import DISPERSION, LOCATION, ZERO, Data, Structure, log_chance
from comjax.random_effects.algebra.layout import Layout
from comjax.random_effects.hierarchy import entries_of, parameters_of, prior_levels
from comjax.random_effects.spreads import Spreads
from comjax.regression.bayes.correlations import SymmetricBeta, UniformPower

# Standard deviations of an intercept, and of the effect of one standard deviation of a covariate.
_WIDTHS = {DISPERSION: (2.0, 1.0), ZERO: (2.5, LOGIT.slope_width)}
_INTERCEPT_WIDTH = 2.5  # of the location, whose slopes have the width of its link
_LKJ = 2.0  # the concentration of the prior on a matrix of correlations


class Priors(NamedTuple):
    """Independent priors on b + centring @ b, where b holds the coefficients and then any random terms' spreads.

    Attributes:
        laws: A distribution for each coefficient, and None for a fixed one.
        centring: For an intercept with the default prior, the means of the other columns. Otherwise 0.
        fixed: The values of the fixed coefficients, and 0 for the others.
    """

    laws: tuple[dist.Distribution | None, ...]
    centring: Any
    fixed: Any


def prior_names(structure: Structure, design: Design) -> list[str]:
    """A pair of effects that leaves out its term's first has its prior on the correlation given those before it."""
    spreads = Spreads(structure, design)
    later = [i > 0 for term in design.joined for i, _ in combinations(range(len(term.names)), 2)]
    kinds = zip([False] * len(spreads.sds) + later + [False] * len(spreads.series), spreads.names, strict=True)
    return coefficient_names(structure, design) + ["partial_" * is_later + name for is_later, name in kinds]


def _spread_priors(design: Design, widths: Mapping[str, float]) -> list[dist.Distribution]:
    """A standard deviation is as wide as the effect of a covariate. An intercept's allows for covariates far from 0.
    An autocorrelation is uniform over the typical gap, and positive if the data cannot tell its sign."""
    shares, sds, layout = design.weights / design.weights.sum(), [], Layout(design)
    for term, span in zip(layout.terms, layout.spans, strict=True):
        for part in dict.fromkeys(term.parts):
            matrix, width = term.matrix[:, np.array(term.parts) == part], list(widths.values())[part]
            width /= layout.blocks[span[0]].reach(shares)
            means, ones = shares @ matrix, (matrix == 1).all(0)
            sizes = np.where(ones, 1.0, np.sqrt(shares @ (matrix - means * ones.any()) ** 2))
            sds += [dist.HalfNormal(float(x)) for x in width * np.where(ones, np.linalg.norm(means / sizes), 1 / sizes)]
    pairs = [(len(span), i) for span in layout.spans for i, _ in combinations(range(len(span)), 2)]
    rhos = [dist.Uniform(x.lowest, 1.0) if x.typical == 1 else UniformPower(x.lowest, x.typical) for x in layout.paces]
    return sds + [SymmetricBeta(_LKJ + (size - 2 - i) / 2) for size, i in pairs] + rhos


def _check(given: Mapping[str, Any], names: list[str], free: np.ndarray) -> None:
    for name, law in given.items():
        if name not in names:
            raise ValueError(f"Unknown coefficient {name!r} in priors; the model has {names}.{suggestion(name, names)}")
        if not free[names.index(name) :][:1].all():
            raise ValueError(f"{name!r} is fixed, so it cannot have a prior.")
        if not isinstance(law, dist.Distribution) or law.shape() != () or law.is_discrete:
            raise TypeError(
                f"The prior of {name!r} must be a continuous numpyro distribution of one number; got {law!r}."
            )


def _ends(law: dist.Distribution) -> tuple[float, float]:
    return getattr(law.support, "lower_bound", -np.inf), getattr(law.support, "upper_bound", np.inf)


def make_priors(scaled: Scaled, given: Mapping[str, Any] | None) -> Priors:
    """Weakly informative normal priors in the units of the data, except where `given` has others."""
    structure, design, given = scaled.structure, scaled.design, given or {}
    names, shares = prior_names(structure, design), design.weights / design.weights.sum()
    _check(given, names, scaled.free)
    laws, centring = list[dist.Distribution | None](), np.zeros((len(names), len(names)))
    family, slope_widths = structure.family, {}
    trials = [np.average(x + np.zeros(len(shares)), weights=shares) for x in design.trials]
    all_widths = _WIDTHS | {LOCATION: (_INTERCEPT_WIDTH, family.link.slope_width)}
    for part, place in part_slices(design).items():
        block, widths, centre = design.blocks[part], np.array(all_widths[part]), 0.0
        if part == DISPERSION:
            centre = float(np.log(family.middling_shape(*trials)))
        if part == LOCATION:
            centre = float(family.link.predictor(shares @ design.y + 0.1, *(x + 0.2 for x in trials)))
            if family.drift > 0:  # a log rate is about nu times the log mean
                shape = max(pilot(structure, scaled.data).shape.item(), 1.0)
                widths *= shape * np.array([max(abs(centre), 1.0), 1.0])
                centre = 0.0
        slope_widths[part] = widths[1]
        centre -= float(shares @ (block.offset + np.zeros(len(shares))))
        matrix = np.broadcast_to(block.matrix, (len(shares), len(block.names)))
        means, ones = shares @ matrix, (block.matrix == 1).all(0)
        # Without an intercept to centre on, a column's size is its distance from 0.
        sizes = np.sqrt(shares @ (matrix - means * ones.any()) ** 2)
        for j, i in enumerate(range(place.start, place.stop)):
            if names[i] in given or not scaled.free[i]:
                laws.append(given.get(names[i]))
            elif ones[j]:
                centring[i, place] = np.where(ones, 0.0, means)
                laws.append(dist.Normal(centre, float(widths[0])))
            else:
                laws.append(dist.Normal(0.0, float((widths[1] + abs(centre) * (not ones.any())) / sizes[j])))
    for name, default in zip(names[len(laws) :], _spread_priors(design, slope_widths), strict=True):
        laws.append(law := given.get(name, default))
        (low, high), (lowest, highest) = _ends(law), _ends(default)
        if low < lowest or high > highest:
            raise ValueError(
                f"The prior of {name!r} must lie between {lowest:g} and {highest:g}; got {type(law).__name__}."
            )
    fixed = np.where(scaled.free, 0.0, scaled.fixed)
    return Priors(tuple(laws), centring, np.pad(fixed, (0, len(laws) - len(fixed))))


def describe_priors(priors: Priors, scaled: Scaled) -> dict[str, str]:
    def value(x: Any) -> str:
        return f"{float(x):.4g}" if np.shape(x) == () else str(x)

    def text(law: dist.Distribution) -> str:
        wraps = hasattr(law, "base_dist") and not law.arg_constraints.keys() - {"low", "high"}
        arguments = [text(law.base_dist)] if wraps else []
        arguments += [f"{key}={value(x)}" for key, x in law.get_args().items()]
        return f"{type(law).__name__}({', '.join(arguments)})"

    return {
        name: f"fixed at {fixed:g}"
        if law is None
        else text(law) + ", with the covariates at their means" * bool(row.any())
        for name, law, row, fixed in zip(prior_names(scaled.structure, scaled.design), *priors, strict=True)
    }


def uncentre(priors: Priors, centred: Array) -> Array:
    """The coefficients from the values that the priors are on. No centring reads an intercept, so this inverts it."""
    return centred - jnp.where(jnp.isinf(centred), 0.0, centred) @ priors.centring.T


def _with_effects(structure: Structure, design: Design, spreads: list[Array], linear: list[Array]) -> list[Array]:
    """Each term's effects are a site, by level and column, in the non-centred form."""
    levels = prior_levels(Layout(design), 0)
    terms = parameters_of(levels, entries_of([len(level.parts) for level in levels], spreads))
    for name, (level, factor, rho) in zip(term_names(structure, design), terms, strict=True):
        z = numpyro.sample(f"standardised {name}", dist.Normal().expand(level.score.shape[::-1]).to_event(2))
        u = level.effects(factor, rho, jnp.zeros(0), z.T)[0]
        linear = level.added(linear, numpyro.deterministic(name, (factor @ u).T).T)
    return linear


@own_rules()
def model(structure: Structure, design: Design, priors: Priors, observed: bool) -> None:
    """One sample site for each free coefficient and each spread, one for each random term, and one for the counts."""
    names = prior_names(structure, design)
    centring, values = np.asarray(priors.centring), list(priors.fixed)
    for i in np.argsort(centring.any(1), kind="stable"):  # an intercept comes after the slopes it is centred on
        if (law := priors.laws[i]) is None:
            continue
        if centring[i].any():
            shift = sum(float(centring[i, j]) * values[j] for j in np.flatnonzero(centring[i]))
            law = dist.Normal(law.loc - shift, law.scale)
        values[i] = numpyro.sample(names[i], law)
    outcome, data = unused_name(design.outcome, names), Data(*jax.tree.map(jnp.asarray, unscaled_data(design)))
    count = len(coefficient_names(structure, design))
    linear = _with_effects(structure, design, values[count:], data.predictors(jnp.array(values[:count])))
    with numpyro.plate(unused_name("rows", [*names, outcome]), len(data.y)), numpyro.handlers.scale(scale=data.weights):
        law = replace(structure, size=listed_size(unscaled_data(design).trials)).distribution(linear)
        if observed and data.upper is not None:
            numpyro.factor(outcome, log_chance(law, data.y, data.upper))
        else:
            numpyro.sample(outcome, law, obs=data.y if observed else None)
