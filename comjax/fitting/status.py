"""How a fit ended."""

from enum import IntEnum


class Status(IntEnum):
    """The integer codes in `FitResult.status`. The first two count as converged.

    Examples:
        >>> import comjax
        >>> comjax.Status(int(comjax.fit([0, 0, 0]).status)).name
        'ALL_ZERO'
    """

    CONVERGED = 0
    BOUNDARY = 1
    ALL_ZERO = 2
    TOO_NARROW = 3
    NOT_CONVERGED = 4
    INVALID_DATA = 5
    SEPARATION = 6
    TOO_WIDE = 7
    BROKEN_DOWN = 8

    @property
    def converged(self) -> bool:
        """Whether a maximum was reached, inside the parameter space or on its boundary."""
        return self <= Status.BOUNDARY

    @property
    def words(self) -> str:
        """The `status` that a regression's results give for it."""
        return _WORDS[self]

    @classmethod
    def of_words(cls, words: str) -> "Status":
        return next(status for status in cls if status.words == words and status is not cls.ALL_ZERO)

    @property
    def message(self) -> str:
        """What the code means, and the remedy."""
        return _MESSAGES[self]


_WORDS = {
    Status.CONVERGED: "converged",
    Status.BOUNDARY: "boundary",
    Status.ALL_ZERO: "separation",
    Status.TOO_NARROW: "dispersion runs to infinity",
    Status.NOT_CONVERGED: "not converged",
    Status.INVALID_DATA: "not converged",
    Status.SEPARATION: "separation",
    Status.TOO_WIDE: "dispersion runs to 0",
    Status.BROKEN_DOWN: "not converged",
}
_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.BOUNDARY: (
        "The maximum is on the boundary. At nu or phi = 0 the counts are at least as dispersed as the family allows, "
        "so try family='negative_binomial'. At theta = infinity they are no wider than a Poisson, so try 'cmp_mean'. "
        "For counts out of trials, 'beta_binomial' is the wide family and 'cmp_binomial' the narrow one. At a gate of "
        "0 the counts have no extra zeros."
    ),
    Status.ALL_ZERO: "Every count is 0, or equal to its trials, so the location runs away and no maximum exists.",
    Status.TOO_NARROW: (
        "The counts take one value or two adjacent values, so nu or phi runs to infinity and no maximum exists. "
        "Use a Bernoulli model, or a prior."
    ),
    Status.NOT_CONVERGED: (
        "The optimizer stopped short of the maximum, or the likelihood is too flat for this precision. Raise "
        "max_steps, use Newton's method or float64, or simplify the model. Single trials cannot identify a shape."
    ),
    Status.INVALID_DATA: (
        "Counts must be whole numbers, 0 or more, and weights finite, 0 or more and not all 0. A design must be "
        "finite, and its columns independent. Trials must be whole numbers, and no less than their counts."
    ),
    Status.SEPARATION: (
        "Some combination of the columns picks out rows whose counts are all 0 or all at their trials, so its "
        "coefficient runs to infinity and no maximum exists; or a gate runs to 1, or a hurdle to 0, in some rows. "
        "Merge levels, drop the column or use a prior."
    ),
    Status.TOO_WIDE: (
        "The counts are wider than the family allows, as when all trials succeed or none does, so its dispersion runs "
        "to 0 and no maximum exists. Use another family, or a prior."
    ),
    Status.BROKEN_DOWN: (
        "The fit did not converge: it reached values at which the random effects have no single clear mode, so that "
        "Laplace's approximation fails. That is usual with zero inflation in small groups, a gate under an upper "
        "limit, or a very narrow law beside an effect for nearly every row. Try a single random intercept, which "
        "quadrature can fit, a hurdle in place of zero inflation, family='cmp_mean', or GLM.sample, which only starts "
        "from the approximation."
    ),
}
