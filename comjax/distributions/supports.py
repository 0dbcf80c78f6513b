"""A range of counts as a support that numpyro understands."""

import hashlib
from functools import cache
from typing import Any

import numpy as np
from numpyro.distributions import constraints

from comjax.arrays.dispatch import is_known


class _Range(constraints.integer_interval):
    def __reduce__(self) -> tuple[Any, ...]:
        return support_between, (self.lower_bound, self.upper_bound)


@cache
def _type_of_range(limits: bytes, is_common: bool) -> type:
    """numpyro's mixtures take supports of one type to be equal, and then use the first. So each range has its own
    type. A mixture of one family also asks for the mark of a range that is common to the whole batch."""
    return type("_IntegerInterval", (_Range, *[constraints.ParameterFreeConstraint] * is_common), {})


def support_between(low: Any, high: Any) -> constraints.Constraint:
    """Traced limits are left to `log_prob`, which is -inf beyond them."""
    if not is_known(low, high) or (isinstance(low, int) and isinstance(high, float)):
        return constraints.nonnegative_integer
    is_common = np.size(low) == np.size(high) == 1
    low, high = (np.squeeze(np.asarray(x)) if is_common else np.asarray(x) for x in (low, high))
    digest = hashlib.blake2b(np.array(np.broadcast_arrays(low, high), float).tobytes()).digest()
    return _type_of_range(digest, is_common)(low, high)
