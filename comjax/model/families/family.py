"""What fitting asks of a family. Nothing outside this package knows which family it has."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from comjax.arrays.either import xp
from comjax.distributions.base import CountDistribution
from comjax.model.families import _by_name
from comjax.model.families.links import LOG, Link


class Derivatives(NamedTuple):
    """Each row's log mass with its derivatives. The predictors are on the leading axes, and the rows on the last."""

    value: Any
    gradient: Any
    hessian: Any


class RowLaws(NamedTuple):
    """Each row's law, with derivatives in the location's predictor and in the log shape.

    Attributes:
        at: A function from counts to their `Derivatives`.
        mean_gradient: Has the predictors on the first axis.
        within: The same as `at` for the chance of each row's range, from its lowest to its highest count.
    """

    at: Callable[[Any], Derivatives]
    mean: Any
    mean_gradient: Any
    within: Callable[[Any, Any], Derivatives]


@dataclass(frozen=True)
class Boundary:
    """The end of the shape's range at which the law has a limit.

    Attributes:
        sign: -1 if that is the shape 0, and 1 if it is infinity.
        law: The limit, in words.
        advice: What reaching it says about the counts.
    """

    sign: int
    law: str
    advice: str

    @property
    def value(self) -> str:
        return "0" if self.sign < 0 else "infinity"

    @property
    def log_shape(self) -> float:
        return self.sign * np.inf


@dataclass(frozen=True, eq=False)
class Family:
    """A law with a link on its location and, if it has one, a log link on its shape. A larger shape is narrower.

    Attributes:
        location: The parameter whose link is the linear predictor.
        has_trials: Whether a count is out of a known number of trials. Each row's are then a last argument of all the
            functions here, and of those of the link.
        shape: The name of the dispersion parameter, if there is one.
        distribution: Maps the location's predictor, and the shape, to a distribution.
        rows: Maps the two linear predictors to `RowLaws`, on either array library.
        rows_within: The same for the laws given that they lie between two limits, which follow the predictors. A family
            needs it if its chance of lying there can be so small that dividing by it would leave no digits.
        predictor_at: The location's predictor that gives about this mean at this shape.
        shape_at: A shape to start from, given rough means, the counts and their shares, which are on the last axis.
        is_by_mean: Whether the location is exactly the mean.
        drift: At a fixed mean, the location's predictor goes as the shape to this power.
        limit: The family to use on the boundary, if this one's location has no finite value there. Its
            coefficients are the shape times this one's.
        baseline, baseline_shape: The family without a shape that this one holds, and the shape at which it does, or
            NaN if none is known.
        middling_shape: The centre of the default prior on the shape.
        reading: A sentence on what values of the shape mean.
        collapse: Why the shape can run away from the boundary, where no maximum exists.
        collapsed_at: For counts, the shape beyond which their laws are all but on two values.
    """

    name: str
    title: str
    location: str
    shape: str | None
    distribution: Callable[..., CountDistribution]
    rows: Callable[..., RowLaws]
    link: Link = LOG
    has_trials: bool = False
    rows_within: Callable[[Any, Any, Any, Any], RowLaws] | None = None
    predictor_at: Callable[..., Any] = lambda mean, shape: xp.log(mean)
    shape_at: Callable[..., Any] = lambda mean, *_: xp.ones_like(mean[..., :1])
    is_by_mean: bool = False
    drift: int = 0
    boundary: Boundary = Boundary(-1, "", "")
    limit: "Family | None" = None
    baseline: str = "poisson"
    baseline_shape: float = 1.0
    middling_shape: Callable[..., Any] = lambda *_: 1.0
    reading: str = ""
    collapse: str = ""
    collapsed_at: Callable[..., Any] | None = None

    @property
    def stored(self) -> Any:
        """What a stored model holds of its family: a name, or a user's family itself."""
        return self.name

    @property
    def has_boundary(self) -> bool:
        """Whether the law is known at an end of the shape's range. If not, a shape that goes there runs away."""
        return bool(self.boundary.law)

    def check_inputs(self, has_dispersion: bool, has_trials: bool, has_exposure: bool = False) -> None:
        """Raise if the family cannot go with what a user has given."""
        if has_dispersion and self.shape is None:
            raise ValueError(
                f"The {self.title} has no dispersion to model. Leave dispersion out, or choose another family."
            )
        if has_trials and not self.has_trials:
            raise ValueError(
                f"The family {self.name!r} takes no trials. For counts out of a known number, choose 'cmp_binomial', "
                "'beta_binomial' or 'binomial'."
            )
        if self.has_trials and not has_trials:
            raise ValueError(
                f"The family {self.name!r} needs trials. The outcome is the count of successes alone, and not a "
                "proportion, R's cbind(a, b) or brms's y | trials(n). Write glm('y ~ x', data, "
                f"family={self.name!r}, trials='n'), or trials=1 for outcomes of 0 and 1."
            )
        if self.has_trials and has_exposure:
            raise ValueError(
                f"The family {self.name!r} takes no exposure, since the trials already say how large a count can be. "
                "To shift the log odds by a known amount, use offset."
            )

    def check_exposure(self, exposure: Any) -> None:
        """For a new model. A stored one may have an exposure that this refuses."""
        if exposure is not None and self.drift > 0:
            raise ValueError(
                f"In the family {self.name!r} an exposure would scale the rate, and the mean only as its power 1 / "
                f"{self.shape}. For a mean in proportion to the exposure, use family='cmp_mean'. To add its log to the "
                "log rate all the same, pass that as offset."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return _by_name, (self.name,)
