"""Every family, by the name that users give."""

from comjax.checks import suggestion
from comjax.model.families import bounded, cmp, double_poisson, negative_binomial, poisson
from comjax.model.families.family import Family

_UNBOUNDED = cmp.RATE, cmp.MODE, cmp.MEAN, double_poisson.MU, negative_binomial.QUADRATIC, negative_binomial.LINEAR
_LISTED = *_UNBOUNDED, poisson.POISSON, bounded.COM_BINOMIAL, bounded.BETA_BINOMIAL, bounded.BINOMIAL
FAMILIES = {family.name: family for family in _LISTED}
WITH_LIMITS = FAMILIES | {family.limit.name: family.limit for family in FAMILIES.values() if family.limit}


def get_family(name: str | Family) -> Family:
    if isinstance(name, Family):
        return name
    if name == "cmp":
        raise ValueError(
            "There is no family 'cmp', because its three forms give different coefficients. Choose 'cmp_mean' "
            "(as in mpcmp and glmmTMB), 'cmp_rate' (as in COMPoissonReg) or 'cmp_mode'."
        )
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(
            f"Unknown family {name!r}; the families are {', '.join(FAMILIES)}, and those of series_family."
            f"{suggestion(name, FAMILIES)}"
        )
    return FAMILIES[name]
