"""The negative binomial, for counts that are wider than any CMP."""

from jax.typing import ArrayLike
from numpyro.distributions import constraints

from comjax.arrays.dispatch import as_floats
from comjax.distributions.base import ByMean
from comjax.distributions.queries import Recipe
from comjax.laws.negative_binomial import NegativeBinomialLaw


def _law(mean: ArrayLike, theta: ArrayLike) -> NegativeBinomialLaw:
    return NegativeBinomialLaw(*as_floats(mean, theta))


class NegativeBinomial(ByMean):
    """The variance is mean + mean^2 / theta. A larger theta is narrower, and an infinite one is the Poisson.

    Args:
        mean: 0 or more.
        theta: The dispersion, above 0. It broadcasts with `mean` to the batch shape.
        validate_args: As in numpyro.

    Examples:
        >>> import comjax
        >>> law = comjax.NegativeBinomial(3.0, 2.0)
        >>> print(f"{law.variance:.2f} {law.cdf(0):.2f}")
        7.50 0.16
    """

    arg_constraints = {"mean": constraints.nonnegative, "theta": constraints.positive}
    theta: ArrayLike
    _shape_name = "theta"

    def __init__(self, mean: ArrayLike, theta: ArrayLike, *, validate_args: bool | None = None) -> None:
        self._set_mean(validate_args, mean, theta)

    def _recipe(self) -> Recipe:
        return Recipe(_law, self.__dict__["mean"], self.theta)
