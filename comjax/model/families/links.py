"""How the location's predictor gives the mean count. `trials` stands for one array, or for none with the log link."""

from collections.abc import Callable
from typing import Any, NamedTuple

from comjax.arrays.either import special, total, xp
from comjax.arrays.elementary import epsilon


def weighted_mean(values: Any, shares: Any) -> Any:
    """Over the last axis, which stays."""
    return total(shares * values)[..., None]


class Link(NamedTuple):
    """
    Attributes:
        inverse: From the predictor to the location, on its own scale.
        mean, predictor: From the predictor to the mean count of a Poisson or a binomial law, and back.
        variance: That law's at a mean, which is also the mean's slope in the predictor.
        level: Each row's mean if all have one location, from the counts and their shares. It is clear of the ends.
        start: From the counts and that level, a first predictor, and the least and the greatest that a start may have.
        ratio: What the exponential of a coefficient is, with {} for the location's name.
        slope_width: The standard deviation of the default prior on the effect of a typical change in a covariate.
    """

    name: str
    inverse: Callable[[Any], Any]
    mean: Callable[..., Any]
    predictor: Callable[..., Any]
    variance: Callable[..., Any]
    level: Callable[..., Any]
    start: Callable[..., tuple[Any, Any, Any]]
    ratio: str
    slope_width: float


def _above_zero(y: Any, shares: Any) -> Any:
    """The mean count, or a little if all are 0."""
    return xp.where((mean := weighted_mean(y, shares)) > 0, mean, 1e-3 * shares.max(-1, keepdims=True))


def _log_start(y: Any, level: Any) -> tuple[Any, Any, Any]:
    floor = 0.1 * xp.minimum(level, 5.0) + xp.minimum(level, 1e-3)
    return xp.log((y + level) / 2 + floor), xp.log(floor) - 5, xp.log(y.max(-1, keepdims=True) + 1) + 2


def _log_odds(mean: Any, trials: Any) -> Any:
    """A mean at or past the trials stands a quarter below them."""
    return xp.log(mean / xp.where(mean < trials, trials - mean, 0.25))


def _pooled(y: Any, shares: Any, trials: Any) -> Any:
    successes, failures = _above_zero(y, shares), _above_zero(trials - y, shares)
    return trials * xp.minimum(successes / (successes + failures), 1 - 4 * epsilon(successes))


def _logit_start(y: Any, level: Any, trials: Any) -> tuple[Any, Any, Any]:
    far = xp.log(trials.max(-1, keepdims=True)) + 7
    return _log_odds((y + level) / 2, trials), -far, far


LOG = Link(
    name="log",
    inverse=xp.exp,
    mean=xp.exp,
    predictor=xp.log,
    variance=lambda mean: mean,
    level=_above_zero,
    start=_log_start,
    ratio="a ratio of the {}",
    slope_width=2.5,
)
LOGIT = Link(
    name="logit",
    inverse=special.expit,
    mean=lambda logit, trials: trials * special.expit(logit),
    predictor=_log_odds,
    variance=lambda mean, trials: mean * xp.maximum(1 - mean / trials, 1e-7),
    level=_pooled,
    start=_logit_start,
    ratio="an odds ratio of the {}",
    slope_width=1.5,  # at 2.5 most of the prior would put the shares of typical rows near 0 or 1
)
