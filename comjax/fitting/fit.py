"""Maximum likelihood for one sample of counts."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from comjax.arrays.dispatch import cast, float_type, to_jax
from comjax.arrays.either import on_host, own_rules, xp
from comjax.checks import as_numbers, check_counts, check_trials, check_weights
from comjax.distributions.base import CountDistribution, inexact_counts
from comjax.fitting.status import Status
from comjax.fitting.traceable import Maximum, maximum
from comjax.model.families.catalogue import get_family
from comjax.model.families.family import Family
from comjax.model.structure import Data, Structure
from comjax.optimisers.descent import check_optimizer


class FitResult(NamedTuple):
    """A fit, as a pytree. Where no maximum exists, or the data are invalid, the numbers are NaN.

    Attributes:
        distribution: The fitted law. From `regress` it is a batch, with one law a row.
        params: `log_rate`, `mu`, `mean` or `share`, and `nu`, `phi` or `theta`, each on its own scale. From
            `regress` they are the vectors `location`, `dispersion` and, with a gate, `zero`, on their link scales.
        bse: Their standard errors. On the boundary the dispersion has none, and is held there for the other.
        llf: The log-likelihood.
        converged: Whether the status is CONVERGED or BOUNDARY.
        status: A code of `Status`.
        steps: The steps that the optimizer took.
        cov: The covariance matrix of `params`, in the order location, dispersion, gate. It is NaN where `bse` is, and
            None in a result that was stored without it.

    Examples:
        >>> import comjax
        >>> result = comjax.fit([16, 9, 17, 12, 22, 13, 8, 15, 19, 11], "poisson")
        >>> print(f"{result.distribution.mean:.1f} {result.bse['mean']:.2f} {result.converged}")
        14.2 1.19 True
    """

    distribution: CountDistribution
    params: dict[str, Array]
    bse: dict[str, Array]
    llf: Array
    converged: Array
    status: Array
    steps: Array
    cov: Array | None = None

    @property
    def message(self) -> str:
        """The status in words. For fits that were made under `vmap`, it has a line for each status among them."""
        if not (status := np.asarray(self.status)).ndim:
            return Status(int(status)).message
        counted = zip(*np.unique(status, return_counts=True), strict=True)
        return "\n".join(f"{count:,} of {status.size:,} fits: {Status(code).message}" for code, count in counted)


def _column(values: Any, name: str) -> Any:
    column = values if isinstance(values, jax.core.Tracer) else as_numbers(values, name)
    if column.ndim != 1:
        raise ValueError(
            f"{name} must be one-dimensional, but has shape {column.shape}. To fit many samples, use jax.vmap."
        )
    if column.size == 0:
        raise ValueError(f"{name} has no rows.")
    return column


def _folded(y: Any, weights: Any, trials: Any) -> tuple[Any, Any]:
    """Known counts once each, with their weights added up, unless the trials tell them apart."""
    if not on_host(y, weights) or any(len(x) > 1 for x in trials):
        return y, weights
    values, places = np.unique(y, return_inverse=True)
    return values, np.bincount(places, weights).astype(weights.dtype)


def _of_constant(
    family: Family, y: Any, weights: Any, trials: tuple[Any, ...], given: Any, optimizer: Any, max_steps: Any
) -> FitResult:
    """A regression on a constant, with its parameters on their own scales."""
    structure, used = Structure(family, None, False), weights > 0
    one = np.ones((1, 1), y.dtype)
    data = Data(y, weights, (one,) * len(structure.parts), (0 * one[0],) * len(structure.parts), trials=trials)
    is_narrow = (xp.where(used, y, 0.0).max() - xp.where(used, y, np.inf).min() <= 1) & (
        family.collapsed_at is not None and not trials
    )
    given = [x for x in jax.tree.leaves(given) if isinstance(x, Array)]
    found = maximum(structure, data, given, optimizer, None, max_steps, is_narrow * np.int32(Status.TOO_NARROW))
    log, *log_shape = (x[0] for x in found.coefficients)
    if family.limit is not None:  # on the boundary the coefficient is the log rate's, and mu is 0
        log = xp.where(found.at_limit, -np.inf, log)
    law = structure.distribution([x[0] if len(x) == 1 else x for x in found.predictors])
    location, shapes = family.link.inverse(log), list(map(xp.exp, log_shape))
    name, value, pace = family.location, location, family.link.variance(location, *[1.0] * len(trials))
    name, value, pace = ("log_rate", log, xp.ones_like(log)) if family.drift > 0 else (name, value, pace)
    params, slopes = dict(zip([name, str(family.shape)], [value, *shapes], strict=False)), xp.stack([pace, *shapes])
    bse = dict(zip(params, slopes * xp.concatenate(found.errors), strict=True))
    return as_result(law, params, bse, found._replace(covariance=found.covariance * slopes * slopes[:, None]))


def as_result(law: CountDistribution, params: dict[str, Array], bse: dict[str, Array], found: Maximum) -> FitResult:
    result = FitResult(
        law, params, bse, found.llf, found.status <= Status.BOUNDARY, found.status, found.steps, found.covariance
    )
    return to_jax(result) if on_host(found) else result


def fit(
    y: ArrayLike,
    family: str | Family = "cmp_mean",
    *,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
) -> FitResult:
    """Fit one law to the counts `y` by maximum likelihood. It works under `jit` and `vmap`, and has the
    implicit derivative in the weights.

    Args:
        y: A vector of counts. Known values are checked; traced ones that are bad give Status.INVALID_DATA.
        family: "cmp_mean", "cmp_rate", "cmp_mode", "double_poisson", "negative_binomial", "negative_binomial_1"
            or "poisson"; or, with `trials`, "cmp_binomial", "beta_binomial" or "binomial".
        trials: The number of trials that the counts are out of: one for all, or one for each.
        weights: How many times each count was seen.
        optimizer: None for Newton's method, or any optax optimizer.
        max_steps: By default 300 for Newton's method and 10,000 for optax.

    Examples:
        >>> import comjax
        >>> result = comjax.fit([16, 9, 17, 12, 22, 13, 8, 15, 19, 11])
        >>> print(f"{result.params['mean']:.2f} {result.params['nu']:.2f} {result.message}")
        14.20 0.80 Converged.
    """
    model = get_family(family)
    model.check_inputs(False, trials is not None)
    check_optimizer(optimizer)
    dtype = float_type(y if isinstance(y, Array) else 0.0)
    counts = _column(y, "y")
    frequencies = xp.ones_like(counts, dtype) if weights is None else _column(weights, "weights")
    if frequencies.shape != counts.shape:
        raise ValueError(f"weights has {frequencies.size} rows, but y has {counts.size}.")
    sizes = [] if trials is None else [_column(trials if np.ndim(trials) else xp.reshape(trials, 1), "trials")]
    for size in sizes:
        if size.size not in (1, counts.size):
            raise ValueError(f"trials has {size.size} rows, but y has {counts.size}.")
        if on_host(counts, size):
            check_trials(counts, size, "y", "trials")
    if isinstance(frequencies, np.ndarray):
        check_weights(frequencies, "weights")
    if isinstance(counts, np.ndarray):
        check_counts(counts, "y")
        if message := inexact_counts(counts, dtype):
            raise ValueError(message)
    with own_rules():
        own = tuple(cast(x, dtype) for x in sizes)
        folded = _folded(cast(counts, dtype), cast(frequencies, dtype), own)
        return _of_constant(model, *folded, own, (y, weights, trials), optimizer, max_steps)
