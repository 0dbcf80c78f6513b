"""Regression as a JAX function."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec, auto_axes
from jax.typing import ArrayLike

from comjax.design.aliasing import find_aliases
from comjax.design.blocks import Block
from comjax.distributions.base import inexact_counts
from comjax.estimation.counts import (
    as_numbers,
    check_count,
    check_counts,
    check_weights,
    require,
)
from comjax.estimation.families.catalogue import get_family
from comjax.estimation.families.family import Family
from comjax.estimation.fit import FitResult
from comjax.estimation.likelihood.structure import Data
from comjax.regression.maximum.runs import MOST_STEPS
from comjax.regression.maximum.traceable import maximum
from comjax.series.arrays import own_rules, xp
from comjax.series.dispatch import cast, fits_on_host, float_type, is_known, to_jax


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(family: Family, has_one_shape: bool, data: Data, max_steps: Any) -> FitResult:
    """On a mesh with explicit axes, the compiler chooses the sharding of the steps, and the result is replicated."""
    solve = partial(maximum, family, has_one_shape)
    shardings = [jax.typeof(x).sharding for x in jax.tree.leaves(data)]
    with jax.default_matmul_precision("highest"):
        for sharding in (x for x in shardings if any(x.spec)):
            with jax.sharding.use_abstract_mesh(sharding.mesh):
                return auto_axes(solve, out_sharding=PartitionSpec())(data, max_steps)
        return solve(data, max_steps)


def _read(values: Any, name: str, rank: int, rows: int | None = None) -> Any:
    is_traced = not is_known(*jax.tree.leaves(values))
    is_spread = isinstance(values, Array) and not is_traced and len(values.devices()) > 1
    array = jax.numpy.asarray(values) if is_traced or is_spread else as_numbers(values, name)
    array = xp.broadcast_to(array, (rows,)) if rank == 1 and rows and not array.ndim else array
    if array.ndim != rank:
        kind = "a vector" if rank == 1 else "a matrix with one row an observation"
        hint = " To fit many outcomes, use jax.vmap or glm_many." * (array.ndim > rank)
        raise ValueError(f"{name} must be {kind}, but has shape {array.shape}.{hint}")
    if len(array) == 0 or (rows is not None and len(array) != rows):
        raise ValueError(f"{name} has {len(array)} rows, but y has {rows}." if rows else "y has no rows.")
    return array


def _check_known(inputs: dict[str, Any], dtype: np.dtype) -> None:
    """A row of weight 0 may hold anything. With traced weights, any row may be one."""
    known = {name: x for name, x in inputs.items() if isinstance(x, np.ndarray)}
    if (weights := known.pop("weights", None)) is None:
        return
    check_weights(weights, "weights")
    for name, values in known.items():
        values = np.where((weights > 0).reshape(-1, *[1] * (values.ndim - 1)), values, 0.0)
        for j, column in enumerate(values.reshape(len(values), -1).T):
            rule = "be finite (to leave a row out, give it the weight 0)"
            require(np.isfinite(column), column, f"Column {j} of {name}" if values.ndim == 2 else name, rule)
        if name == "y":
            check_counts(values, name)
            if message := inexact_counts(values, dtype):
                raise ValueError(message)
        elif values.ndim == 2 and not (kept := find_aliases(Block((), values, weights), weights).kept).all():
            raise ValueError(
                f"Column {kept.argmin()} of {name} is 0 or collinear with those before it, so its coefficient is not "
                "identified. Remove it."
            )


def regress(
    y: ArrayLike,
    X: ArrayLike,
    family: str = "cmp_mean",
    *,
    dispersion: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    max_steps: int | None = None,
) -> FitResult:
    """Fit a count regression by maximum likelihood, as a pure function of arrays.

    It works under `jit`, `vmap`, `scan` and sharding, in JAX's current precision, and has implicit derivatives in `X`,
    `dispersion`, `offset` and `weights`. It needs no start, and the columns may be in any units. Bad values raise an
    error if they are known. Traced ones, and data with no maximum, give a `Status` and NaN.

    Args:
        y: The counts, of shape (rows,).
        X: The design of the log location, of shape (rows, columns). No intercept is added.
        family: As in `fit`.
        dispersion: The design of log nu, log phi or log theta. By default it is one constant.
        offset: Added to the log location, of shape (rows,).
        weights: How many times each row was seen. A row of weight 0 is left out, whatever it holds.
        max_steps: The most steps of Newton's method; by default 300.

    Returns:
        A result whose `params` and `bse` each have the vectors "location" and "dispersion". On the boundary a constant
            dispersion is infinite and has no standard error, and so are the coefficients of a log mu.

    Examples:
        >>> import jax, numpy as np, comjax
        >>> X = np.column_stack([np.ones(10), [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]])
        >>> counts = np.array([[16, 9, 17, 12, 22, 13, 8, 15, 19, 11], [0] * 10])
        >>> fits = jax.vmap(lambda y: comjax.regress(y, X, "poisson"))(counts)
        >>> print(np.round(np.asarray(fits.params["location"][0]), 3), fits.converged)
        [2.353 0.264] [ True False]
    """
    model = get_family(family)
    if dispersion is not None and model.shape is None:
        raise ValueError("The Poisson has no dispersion to model. Leave dispersion out, or choose another family.")
    if max_steps is not None and not isinstance(max_steps, Array):
        check_count(max_steps, "max_steps", least=0)
    arrays = [x for x in jax.tree.leaves((y, X, dispersion, offset, weights)) if isinstance(x, Array)]
    dtype, rows = float_type(*arrays, 0.0), len(counts := _read(y, "y", 1))
    inputs = {"y": counts, "X": _read(X, "X", 2, rows)}
    inputs["weights"] = _read(1.0 if weights is None else weights, "weights", 1, rows)
    inputs["offset"] = _read(0.0 if offset is None else offset, "offset", 1, rows)
    inputs |= {} if dispersion is None else {"dispersion": _read(dispersion, "dispersion", 2, rows)}
    if not inputs["X"].shape[1]:
        raise ValueError("X has no columns. For a constant, pass a column of ones.")
    _check_known(inputs, dtype)
    inputs = {name: x.astype(dtype) if isinstance(x, Array) else cast(x, dtype) for name, x in inputs.items()}
    parts = 1 if model.shape is None else 2
    matrices = inputs["X"], inputs.get("dispersion", np.ones((1, 1), dtype))
    data = Data(inputs["y"], inputs["weights"], matrices[:parts], (inputs["offset"], np.zeros(1, dtype))[:parts])
    arguments = model, dispersion is None, data, MOST_STEPS if max_steps is None else max_steps
    with own_rules():
        if all(fits_on_host(x, shape=(rows,)) for x in (*arrays, inputs["y"], arguments[-1])):
            return to_jax(maximum(*arguments[:-1], int(arguments[-1])))
        return _compiled(*arguments)
