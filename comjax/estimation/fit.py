"""Maximum likelihood for one sample of counts."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from comjax.distributions.base import CountDistribution, inexact_counts
from comjax.estimation.counts import as_numbers, check_counts, check_weights
from comjax.estimation.descent import check_optimizer, descend
from comjax.estimation.families.catalogue import get_family
from comjax.estimation.families.family import Family
from comjax.estimation.newton import Point, bounded_step, decrement, newton
from comjax.estimation.status import Status
from comjax.series.arrays import held_constant, on_host, own_rules, xp
from comjax.series.dispatch import cast, fits_on_host, float_type, to_jax
from comjax.series.elementary import is_double


class FitResult(NamedTuple):
    """A fit, as a pytree. Where no maximum exists, or the data are invalid, the numbers are NaN.

    Attributes:
        distribution: The fitted law. From `regress` it is a batch, with one law a row.
        params: `log_rate`, `mu` or `mean`, and `nu`, `phi` or `theta`, each on its own scale. From `regress` they are
            the vectors `location` and `dispersion`, on their link scales.
        bse: Their standard errors. On the boundary the dispersion has none, and is held there for the other.
        llf: The log-likelihood.
        converged: Whether the status is CONVERGED or BOUNDARY.
        status: A code of `Status`.
        steps: The steps that the optimizer took.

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

    @property
    def message(self) -> str:
        """The status of a single fit in words."""
        return Status(int(self.status)).message


def _optimum(family: Family, optimizer: Any, y: Array, shares: Array, max_steps: Any) -> tuple[Point, Array, Array]:
    """The optimum, the steps taken, and whether it was reached."""
    sample = family.sample(y, shares)
    origin, direction = xp.zeros_like(y, shape=(2,)), partial(bounded_step, fixed_shape=family.shape is None)
    # A decrement is a squared distance from the optimum, in standard errors of one observation.
    tolerance = 1e-10 if is_double(origin) else 1e-6
    if optimizer is None:
        point, step, steps = newton(sample.evaluate, direction, sample.from_free(origin), tolerance * 1e-2, max_steps)
        return point, steps, xp.isfinite(point.value) & (decrement(point, step) <= tolerance)

    free, steps = descend(lambda free: sample.loss(sample.from_free(free)), origin, optimizer, max_steps)
    point = sample.evaluate(sample.from_free(free))
    step = direction(point)
    reached = decrement(point, step) <= 100 * tolerance
    # A square only approaches 0. Where the bound is active, the last, negligible step lands on it.
    return point._replace(x=point.x + xp.where(reached & (step[1] == -point.x[1]), step, 0.0)), steps, reached


_implicit = jax.custom_jvp(_optimum, nondiff_argnums=(0, 1))


@_implicit.defjvp
def _optimum_slopes(family: Family, optimizer: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The gradient stays 0 as the shares move. A shape on its boundary stays there."""
    (y, shares, _), d_shares = primals, tangents[1]
    point, *counts = found = _implicit(family, optimizer, *primals)

    def evaluate(x: Array, shares: Array) -> Point:
        return family.sample(y, shares).evaluate(x)

    with own_rules(y):
        push = jax.jvp(partial(evaluate, point.x), [shares], [d_shares])[1].gradient
        (curve, cross), (_, shape_curve) = point.hessian
        is_held = (point.x[1] == 0) | (family.shape is None)
        inverse = xp.where(is_held, 0.0, 1 / xp.where(is_held, 1.0, shape_curve - cross * (cross / curve)))
        d_shape = (push[0] * (cross / curve) - push[1]) * inverse
        d_x = xp.stack([-(push[0] + cross * d_shape) / curve, d_shape])
        d_point = jax.jvp(evaluate, [point.x, shares], [d_x, d_shares])[1]
    return found, (d_point, *(np.zeros(np.shape(x), jax.dtypes.float0) for x in counts))


def _fit(y: Array, weights: Array, family: Family, optimizer: Any, max_steps: Any) -> FitResult:
    y = held_constant(y)
    total, used, fixed = weights.sum(), weights > 0, family.shape is None
    whole = (y >= 0) & (y == xp.floor(y)) & (y <= (2.0**53 if is_double(y) else 2.0**24))
    valid = xp.all((whole | ~used) & (weights >= 0)) & (total > 0) & xp.isfinite(total)
    lowest, highest = xp.where(used, y, np.inf).min(), xp.where(used, y, 0.0).max()
    narrow = (highest - lowest <= 1) & (family.collapsed_at is not None)
    exists = valid & (highest > 0) & ~narrow

    # NaN ends the optimizer at once where there is nothing to find, and carries through to the results.
    y, shares = xp.where(whole, y, 0.0), xp.where(exists, weights / total, np.nan)
    point, steps, reached = (_optimum if on_host(y, shares) else _implicit)(family, optimizer, y, shares, max_steps)
    sample = family.sample(y, shares)
    point = jax.tree.map(lambda x: xp.where(exists, x, np.nan), point)
    boundary = point.x[1] == 0
    endings = {  # the first that applies
        Status.INVALID_DATA: ~valid,
        Status.ALL_ZERO: highest == 0,
        Status.TOO_NARROW: narrow,
        Status.NOT_CONVERGED: ~reached,
        Status.BOUNDARY: boundary,
    }
    status = xp.select(list(endings.values()), list(map(np.int32, endings)), np.int32(Status.CONVERGED))

    parameters, distribution = sample.report(point)
    (curve, cross), (_, shape_curve) = point.hessian * total

    def standard_error(name: str, slope: Array) -> Array:
        """From the inverse information: the variance at a known shape, and what an estimated shape adds."""
        added = (slope[1] - slope[0] * (cross / curve)) ** 2 / (shape_curve - cross * (cross / curve))
        variance = slope[0] * (slope[0] / curve) + xp.where(boundary | fixed, 0.0, added)
        return xp.where(boundary & (name == family.shape), np.nan, xp.sqrt(variance))

    params = {name: value for name, (value, _) in parameters.items()}
    bse = {name: standard_error(name, slope) for name, (_, slope) in parameters.items()}
    return FitResult(distribution, params, bse, -total * point.value, status <= Status.BOUNDARY, status, steps)


_fit_compiled = jax.jit(_fit, static_argnames=("family", "optimizer"))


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
    """Fit one law to the counts `y` by maximum likelihood. It works under `jit` and `vmap`, and has the
    implicit derivative in the weights.

    Args:
        y: A vector of counts. Known values are checked; traced ones that are bad give Status.INVALID_DATA.
        family: "cmp_mean", "cmp_rate", "cmp_mode", "double_poisson", "negative_binomial", "negative_binomial_1"
            or "poisson".
        weights: How many times each count was seen.
        optimizer: None for Newton's method, or any optax optimizer.
        max_steps: By default 200 for Newton's method and 10,000 for optax.

    Examples:
        >>> import comjax
        >>> result = comjax.fit([16, 9, 17, 12, 22, 13, 8, 15, 19, 11])
        >>> print(f"{result.params['mean']:.2f} {result.params['nu']:.2f} {result.message}")
        14.20 0.80 Converged.
    """
    model = get_family(family)
    check_optimizer(optimizer)
    dtype = float_type(y if isinstance(y, Array) else 0.0)
    counts = _column(y, "y")
    frequencies = xp.ones_like(counts, dtype) if weights is None else _column(weights, "weights")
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
    arguments = cast(counts, dtype), cast(frequencies, dtype), model, optimizer, max_steps
    with own_rules():
        if optimizer is None and fits_on_host(counts, frequencies, max_steps, y if isinstance(y, Array) else 0):
            return to_jax(_fit(*arguments[:-1], int(max_steps)))
        return _fit_compiled(*arguments)
