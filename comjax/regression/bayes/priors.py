"""Priors on the coefficients, and the numpyro model that has them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from comjax.design.blocks import DISPERSION, LOCATION, ZERO, unused_name
from comjax.estimation.counts import suggestion
from comjax.regression.likelihood.scaling import Scaled, coefficient_names, part_slices
from comjax.regression.likelihood.structure import Data, Structure
from comjax.regression.maximum.starts import pilot

# Standard deviations of an intercept, and of the effect of one standard deviation of a covariate.
_WIDTHS = {LOCATION: (2.5, 2.5), DISPERSION: (2.0, 1.0), ZERO: (2.5, 1.5)}


class Priors(NamedTuple):
    """Independent priors on b + centring @ b, where b holds the coefficients.

    Attributes:
        laws: A distribution for each coefficient, and None for a fixed one.
        centring: For an intercept with the default prior, the means of the other columns. Otherwise 0.
        fixed: The values of the fixed coefficients, and 0 for the others.
    """

    laws: tuple[dist.Distribution | None, ...]
    centring: Any
    fixed: Any


def _check(given: Mapping[str, Any], names: list[str], free: np.ndarray) -> None:
    for name, law in given.items():
        if name not in names:
            raise ValueError(f"Unknown coefficient {name!r} in priors; the model has {names}.{suggestion(name, names)}")
        if not free[names.index(name)]:
            raise ValueError(f"{name!r} is fixed, so it cannot have a prior.")
        if not isinstance(law, dist.Distribution) or law.shape() != () or law.is_discrete:
            raise TypeError(
                f"The prior of {name!r} must be a continuous numpyro distribution of one number; got {law!r}."
            )


def make_priors(scaled: Scaled, given: Mapping[str, Any] | None) -> Priors:
    """Weakly informative normal priors in the units of the data, except where `given` has others."""
    structure, design, given = scaled.structure, scaled.design, given or {}
    names, shares = coefficient_names(structure, design), design.weights / design.weights.sum()
    _check(given, names, scaled.free)
    laws, centring = list[dist.Distribution | None](), np.zeros((len(names), len(names)))
    for part, place in part_slices(design).items():
        block, widths, centre = design.blocks[part], np.array(_WIDTHS[part]), 0.0
        if part == LOCATION:
            centre = float(np.log(shares @ design.y + 0.1))
            if structure.family.drift > 0:  # a log rate is about nu times the log mean
                shape = max(pilot(scaled).shape, 1.0)
                widths *= shape * np.array([max(abs(centre), 1.0), 1.0])
                centre = 0.0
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
    return Priors(tuple(laws), centring, np.where(scaled.free, 0.0, scaled.fixed))


def describe_priors(priors: Priors, names: list[str]) -> dict[str, str]:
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
        for name, law, row, fixed in zip(names, *priors, strict=True)
    }


def uncentre(priors: Priors, centred: Array) -> Array:
    """The coefficients from the values that the priors are on. No centring reads an intercept, so this inverts it."""
    return centred - jnp.where(jnp.isinf(centred), 0.0, centred) @ priors.centring.T


def model(structure: Structure, names: list[str], priors: Priors, data: Data, outcome: str, observed: bool) -> None:
    """One sample site for each free coefficient, and one for the counts."""
    centring, values = np.asarray(priors.centring), list(priors.fixed)
    for i in np.argsort(centring.any(1), kind="stable"):  # an intercept comes after the slopes it is centred on
        if (law := priors.laws[i]) is None:
            continue
        if centring[i].any():
            shift = sum(float(centring[i, j]) * values[j] for j in np.flatnonzero(centring[i]))
            law = dist.Normal(law.loc - shift, law.scale)
        values[i] = numpyro.sample(names[i], law)
    outcome = unused_name(outcome, names)
    data = Data(*jax.tree.map(jnp.asarray, data))
    with numpyro.plate(unused_name("rows", [*names, outcome]), len(data.y)), numpyro.handlers.scale(scale=data.weights):
        numpyro.sample(
            outcome, structure.distribution(data.predictors(jnp.array(values))), obs=data.y if observed else None
        )
