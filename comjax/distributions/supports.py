"""A range of counts as a support that numpyro understands."""

from typing import Any

import numpy as np
from numpyro.distributions import constraints

from comjax.arrays.dispatch import is_known


class _IntegerInterval(constraints.integer_interval, constraints.ParameterFreeConstraint):
    """numpyro's mixtures take supports of one type to be equal, and give no mass to a value that the first refuses. So
    when it is called this one lets every count pass, and `log_prob` is -inf beyond the limits. `check` has the
    limits."""

    __call__, check = constraints.nonnegative_integer.__call__, constraints.integer_interval.__call__


def support_between(low: Any, high: Any) -> constraints.Constraint:
    """Traced limits are left to `log_prob`."""
    if not is_known(low, high) or (isinstance(low, int) and type(high) is float):
        return constraints.nonnegative_integer
    return _IntegerInterval(*(np.squeeze(np.asarray(x)) if np.size(x) == 1 else np.asarray(x) for x in (low, high)))
