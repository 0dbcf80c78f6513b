"""Maximum likelihood for one sample of counts."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from comjax.distributions.base import CountDistribution, inexact_counts
from comjax.distributions.com_poisson import COMPoissonMode
from comjax.estimation.counts import as_numbers, check_counts, check_weights
from comjax.estimation.descent import check_optimizer, descend
from comjax.estimation.families import Family, get_family
from comjax.estimation.newton import Point, decrement, newton
from comjax.estimation.sample_likelihood import (
    Summary,
    bounded_step,
    evaluate,
    from_free,
    law_at,
    loss,
    summarise_sample,
)
from comjax.estimation.status import Status
from comjax.series.elementary import as_floats, is_double


class FitResult(NamedTuple):
    """A fit, as a pytree. Where no maximum exists, or the data are invalid, the numbers are NaN.

    Attributes:
        distribution: The fitted law.
        params: `log_rate`, `mu` or `mean`, and `nu` or `phi`, each on its own scale.
        bse: Their standard errors. On the boundary the dispersion has none, and is held at 0 for the other.
        llf: The log-likelihood.
        converged: Whether the status is CONVERGED or BOUNDARY.
        status: A code of `Status`.
        steps: The steps that the optimizer took.
    """

    distribution: CountDistribution
    params: dict[str, Array]
    bse: dict[str, Array]
    llf: Array
    converged: Array
    status: Array
    steps: Array

    @property
    def message(self) -> str:
        """The status of a single fit in words."""
        return Status(int(self.status)).message


def _minimise(family: Family, summary: Summary, optimizer: Any, max_steps: Array) -> tuple[Point, Array, Array]:
    """The optimum, the steps taken, and whether it was reached."""
    fixed, origin = family.shape is None, jnp.zeros_like(summary.anchor, shape=(2,))
    at, direction = partial(evaluate, family.series, summary), partial(bounded_step, fixed_shape=fixed)
    # A decrement is a squared distance from the optimum, in standard errors of one observation.
    tolerance = 1e-10 if is_double(origin) else 1e-6
    if optimizer is None:
        point, step, steps = newton(at, direction, from_free(summary, origin, fixed), tolerance * 1e-2, max_steps)
        return point, steps, jnp.isfinite(point.value) & (decrement(point, step) <= tolerance)

    def objective(free: Array) -> Array:
        return loss(family.series, summary, from_free(summary, free, fixed))

    free, steps = descend(objective, origin, optimizer, max_steps)
    point = at(from_free(summary, free, fixed))
    step = direction(point)
    reached = decrement(point, step) <= 100 * tolerance
    # A square only approaches 0. Where the bound is active, the last, negligible step lands on it.
    return point._replace(x=point.x + jnp.where(reached & (step[1] == -point.x[1]), step, 0.0)), steps, reached


def _report(family: Family, summary: Summary, point: Point) -> tuple[Array, Array, CountDistribution]:
    """The family's own location, its gradient in (tilt, shape), and the distribution."""
    law, (tilt, shape) = law_at(family.series, summary, point.x), point.x
    if family.location == "mean":
        # The gradient of the loss in the tilt is the law's mean less the sample's.
        mean = summary.mean + point.gradient[0]
        return mean, point.hessian[0], family.distribution(jnp.log(mean), shape)
    if family.limit is None:
        log_rate = law.log_rate()
        return log_rate, jnp.stack([jnp.ones_like(shape), jnp.log(summary.pivot)]), family.distribution(log_rate, shape)
    mu = summary.pivot * jnp.exp(tilt / shape)
    build = COMPoissonMode._from_log_rate if family.series.stirling_share else family.limit.distribution
    return mu, mu / shape * jnp.stack([jnp.ones_like(shape), -tilt / shape]), build(law.log_rate(), shape)


@partial(jax.jit, static_argnames=("family", "optimizer"))
def _fit(y: Array, weights: Array, family: Family, optimizer: Any, max_steps: Array) -> FitResult:
    y, weights = lax.stop_gradient((y, weights))
    total, used = weights.sum(), weights > 0
    whole = (y >= 0) & (y == jnp.floor(y)) & (y <= (2.0**53 if is_double(y) else 2.0**24))
    valid = jnp.all((whole | ~used) & (weights >= 0)) & (total > 0) & jnp.isfinite(total)
    lowest, highest = jnp.where(used, y, jnp.inf).min(), jnp.where(used, y, 0.0).max()
    narrow = (highest - lowest <= 1) & (family.shape is not None)
    exists = valid & (highest > 0) & ~narrow

    # NaN ends the optimizer at once where there is nothing to find, and carries through to the results.
    summary = summarise_sample(family.series, jnp.where(used, y, 0.0), jnp.where(exists, weights / total, jnp.nan))
    point, steps, reached = _minimise(family, summary, optimizer, max_steps)
    point = jax.tree.map(lambda x: jnp.where(exists, x, jnp.nan), point)
    boundary = point.x[1] == 0
    endings = {  # the first that applies
        Status.INVALID_DATA: ~valid,
        Status.ALL_ZERO: highest == 0,
        Status.TOO_NARROW: narrow,
        Status.NOT_CONVERGED: ~reached,
        Status.BOUNDARY: boundary,
    }
    status = jnp.select(list(endings.values()), list(map(np.int32, endings)), np.int32(Status.CONVERGED))

    location, slope, distribution = _report(family, summary, point)
    # The inverse information, as the tilt's variance at a known shape and what an estimated shape adds.
    (curve, cross), (_, shape_curve) = point.hessian * total
    shape_variance = 1 / (shape_curve - cross * (cross / curve))
    along_ridge = slope[1] - slope[0] * (cross / curve)
    added = jnp.where(boundary | (family.shape is None), 0.0, along_ridge**2 * shape_variance)
    name = "log_rate" if family.location == "rate" else family.location
    params, bse = {name: location}, {name: jnp.sqrt(slope[0] * (slope[0] / curve) + added)}
    if family.shape is not None:
        params[family.shape], bse[family.shape] = point.x[1], jnp.where(boundary, jnp.nan, jnp.sqrt(shape_variance))
    return FitResult(distribution, params, bse, -total * point.value, status <= Status.BOUNDARY, status, steps)


def _column(values: Any, name: str) -> Any:
    column = values if isinstance(values, jax.core.Tracer) else as_numbers(values, name)
    if column.ndim != 1:
        raise ValueError(
            f"{name} must be one-dimensional, but has shape {column.shape}. To fit many samples, use jax.vmap."
        )
    if column.size == 0:
        raise ValueError(f"{name} has no rows.")
    return column


def fit(
    y: ArrayLike,
    family: str = "cmp_mean",
    *,
    weights: ArrayLike | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
) -> FitResult:
    """Fit one law to the counts `y` by maximum likelihood. It is pure JAX, so it works under `jit` and `vmap`.

    Args:
        y: A vector of counts. Known values are checked; traced ones that are bad give Status.INVALID_DATA.
        family: "cmp_mean", "cmp_rate", "cmp_mode", "double_poisson" or "poisson".
        weights: How many times each count was seen.
        optimizer: None for Newton's method, or any optax optimizer.
        max_steps: By default 200 for Newton's method and 10,000 for optax.

    >>> import comjax
    >>> result = comjax.fit([16, 9, 17, 12, 22, 13, 8, 15, 19, 11])
    >>> print(f"{result.params['mean']:.2f} {result.params['nu']:.2f} {result.message}")
    14.20 0.80 Converged.
    """
    model = get_family(family)
    check_optimizer(optimizer)
    dtype = as_floats(y if isinstance(y, Array) else 0.0)[0].dtype
    counts = _column(y, "y")
    frequencies = np.ones(counts.shape) if weights is None else _column(weights, "weights")
    if frequencies.shape != counts.shape:
        raise ValueError(f"weights has {frequencies.size} rows, but y has {counts.size}.")
    if isinstance(frequencies, np.ndarray):
        check_weights(frequencies, "weights")
    if isinstance(counts, np.ndarray):
        check_counts(counts, "y")
        if message := inexact_counts(counts, dtype):
            raise ValueError(message)
    if max_steps is None:
        max_steps = 200 if optimizer is None else 10_000
    return _fit(jnp.asarray(counts, dtype), jnp.asarray(frequencies, dtype), model, optimizer, max_steps)
