"""The five families: a distribution, and the parameter that the log link acts on."""

import difflib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array

from comjax.distributions.base import CountDistribution
from comjax.distributions.com_poisson import COMPoissonLogRate, COMPoissonMean, COMPoissonMode
from comjax.distributions.double_poisson import DoublePoisson
from comjax.distributions.poisson import Poisson
from comjax.series.terms import CMP, DOUBLE_POISSON, Terms


@dataclass(frozen=True)
class Family:
    """
    Attributes:
        location: The parameter whose log is the linear predictor.
        shape: The name of the dispersion parameter, if there is one.
        distribution: Maps the log of the location, and the shape, to a distribution.
        limit: The family to use at shape 0, where this one's location has no finite value.
    """

    name: str
    title: str
    series: Terms
    location: str
    shape: str | None
    distribution: Callable[[Array, Array], CountDistribution] = field(compare=False)
    limit: "Family | None" = None

    def __reduce__(self) -> tuple[Callable[[str], "Family"], tuple[str]]:
        return _by_name, (self.name,)


def _by_name(name: str) -> Family:
    return _ALL[name]


_CMP_RATE = Family(
    "cmp_rate", "CMP by its rate", CMP, "rate", "nu", lambda log, nu: COMPoissonLogRate(log, nu, validate_args=False)
)
_DOUBLE_POISSON_RATE = Family(
    "double_poisson_rate",
    "double Poisson by its rate, mu^phi",
    DOUBLE_POISSON,
    "rate",
    "phi",
    DoublePoisson._from_log_rate,
)
_FAMILIES = (
    _CMP_RATE,
    Family(
        "cmp_mode",
        "CMP by mu = rate^(1/nu), next to its mode",
        CMP,
        "mu",
        "nu",
        lambda log, nu: COMPoissonMode._from_log_rate(nu * log, nu),
        _CMP_RATE,
    ),
    Family(
        "cmp_mean",
        "CMP by its exact mean",
        CMP,
        "mean",
        "nu",
        lambda log, nu: COMPoissonMean(jnp.exp(log), nu, validate_args=False),
    ),
    Family(
        "double_poisson",
        "double Poisson, with mu close to its mean",
        DOUBLE_POISSON,
        "mu",
        "phi",
        lambda log, phi: DoublePoisson._from_log_rate(phi * log, phi),
        _DOUBLE_POISSON_RATE,
    ),
    Family("poisson", "Poisson", CMP, "mean", None, lambda log, _: Poisson(jnp.exp(log), validate_args=False)),
)
_ALL = {family.name: family for family in (*_FAMILIES, _DOUBLE_POISSON_RATE)}


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, to end an error message with."""
    by_folded = {str(choice).casefold(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(word).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def get_family(name: str) -> Family:
    names = [family.name for family in _FAMILIES]
    if name == "cmp":
        raise ValueError(
            "There is no family 'cmp', because its three forms give different coefficients. Choose 'cmp_mean' "
            "(as in mpcmp and glmmTMB), 'cmp_rate' (as in COMPoissonReg) or 'cmp_mode'."
        )
    if not isinstance(name, str) or name not in names:
        raise ValueError(f"Unknown family {name!r}; the families are {', '.join(names)}.{suggestion(name, names)}")
    return _ALL[name]
