"""Regression as a JAX function."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from comjax.arrays.dispatch import as_array, cast, float_type, is_known
from comjax.arrays.either import held_constant, own_rules, xp
from comjax.checks import as_numbers, check_count, check_counts, check_trials, check_weights, require
from comjax.design.aliasing import find_aliases
from comjax.design.blocks import Block
from comjax.distributions.base import inexact_counts
from comjax.fitting.fit import FitResult, as_result
from comjax.fitting.traceable import maximum
from comjax.model.families.catalogue import get_family
from comjax.model.families.family import Family
from comjax.model.structure import DISPERSION, LOCATION, Data, Structure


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
    if "trials" in known and "y" in known:
        check_trials(np.where(weights > 0, known["y"], 0), np.where(weights > 0, known["trials"], 0), "y", "trials")
    for name, values in known.items():
        values = np.where((weights > 0).reshape(-1, *[1] * (values.ndim - 1)), values, 0.0)
        for j, column in enumerate(values.reshape(len(values), -1).T):
            rule = "be finite (to leave a row out, give it the weight 0)"
            require(np.isfinite(column), column, f"Column {j} of {name}" if values.ndim == 2 else name, rule)
        if name in ("y", "trials"):
            check_counts(values, name)
            if message := inexact_counts(values, dtype):
                raise ValueError(message)
        elif values.ndim == 2 and not (kept := find_aliases(Block((), values, weights), weights).kept).all():
            raise ValueError(
                f"Column {kept.argmin()} of {name} is 0 or collinear with those before it, so its coefficient is not "
                "identified. Remove it."
            )


def _read_start(start: Any, sizes: dict[str, int], dtype: np.dtype) -> Any:
    """As one vector, with NaN for what is left out."""
    is_named = isinstance(start, Mapping)
    given, sizes = (
        (dict(start), {DISPERSION: 0} | sizes) if is_named else ({"start": start}, {"start": sum(sizes.values())})
    )
    for name in given.keys() - sizes.keys():
        raise ValueError(f"Unknown part {name!r} in start; the model has {[part for part in sizes if sizes[part]]}.")
    found = {name: cast(as_array(given.get(name, np.full(size, np.nan))), dtype) for name, size in sizes.items()}
    for name in (name for name, size in sizes.items() if found[name].shape != (size,)):
        label = f"start[{name!r}]" if is_named else name
        raise ValueError(f"{label} must be a vector of {sizes[name]} coefficients, but has shape {found[name].shape}.")
    return xp.concatenate([found[name] for name in sorted(found, key=lambda name: name != LOCATION)])


def regress(
    y: ArrayLike,
    X: ArrayLike,
    family: str | Family = "cmp_mean",
    *,
    trials: ArrayLike | None = None,
    dispersion: ArrayLike | None = None,
    zero_inflation: ArrayLike | None = None,
    hurdle: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    start: Mapping[str, ArrayLike] | ArrayLike | None = None,
    max_steps: int | None = None,
) -> FitResult:
    """Fit a count regression by maximum likelihood, as a pure function of arrays.

    It works under `jit`, `vmap`, `scan` and sharding, in JAX's current precision, and has implicit derivatives in the
    designs, `offset` and `weights`. It needs no start, and the columns may be in any units. Bad values raise an error
    if they are known. Traced ones, and data with no maximum, give a `Status` and NaN, in the derivatives too.

    Args:
        y: The counts, of shape (rows,).
        X: The design of the location, of shape (rows, columns). No intercept is added.
        family: As in `fit`.
        trials: For a family of counts out of trials, their number, of shape (rows,) or one for all. The location then
            has a logit link, and otherwise a log link.
        dispersion: The design of log nu, log phi or log theta. By default it is one constant.
        zero_inflation: The design of the log odds of an extra zero.
        hurdle: That of the log odds of any zero. A model has at most one gate.
        offset: Added to the location's predictor, of shape (rows,).
        weights: How many times each row was seen. A row of weight 0 is left out, whatever it holds.
        start: Coefficients to start from: a dict like the `params` of an earlier fit, or one vector of them all. A part
            that is left out, or a value that is not finite, gets the usual start.
        max_steps: The most steps of Newton's method; by default 300.

    Returns:
        A result whose `params` and `bse` each have the vectors "location", "dispersion" and, with a gate, "zero". On
            the boundary the dispersion's intercept is infinite and has no standard error, and so are the coefficients
            of a log mu. So is the intercept of a gate that is best at 0.

    Examples:
        >>> import jax, numpy as np, comjax
        >>> X = np.column_stack([np.ones(10), [1, 0, 2, 0, 3, 1, 0, 1, 2, 0]])
        >>> counts = np.array([[16, 9, 17, 12, 22, 13, 8, 15, 19, 11], [0] * 10])
        >>> fits = jax.vmap(lambda y: comjax.regress(y, X, "poisson"))(counts)
        >>> print(np.round(np.asarray(fits.params["location"][0]), 3), fits.converged)
        [2.353 0.264] [ True False]
    """
    model = get_family(family)
    model.check_inputs(dispersion is not None, trials is not None)
    if zero_inflation is not None and hurdle is not None:
        raise ValueError("Choose at most one of zero_inflation and hurdle.")
    if max_steps is not None and not isinstance(max_steps, Array):
        check_count(max_steps, "max_steps", least=0)
    structure = Structure(
        model, "hurdle" if hurdle is not None else None if zero_inflation is None else "zero_inflation", False
    )
    designs = {"X": X, "dispersion": dispersion, "zero_inflation": zero_inflation, "hurdle": hurdle}
    arrays = [x for x in jax.tree.leaves((y, designs, offset, weights, trials)) if isinstance(x, Array)]
    dtype, rows = float_type(*arrays, 0.0), len(counts := _read(y, "y", 1))
    inputs = {"y": counts} | {
        name: _read(x, name, 2, rows) for name, x in designs.items() if x is not None or name == "X"
    }
    inputs["weights"] = _read(1.0 if weights is None else weights, "weights", 1, rows)
    inputs["offset"] = _read(0.0 if offset is None else offset, "offset", 1, rows)
    inputs |= {} if trials is None else {"trials": _read(trials, "trials", 1, rows)}
    for name in (name for name in ("X", structure.gate) if name and not inputs[name].shape[1]):
        raise ValueError(f"{name} has no columns. For a constant, pass a column of ones.")
    _check_known(inputs, dtype)
    inputs = {name: x.astype(dtype) if isinstance(x, Array) else cast(x, dtype) for name, x in inputs.items()}
    shape = inputs.get("dispersion", np.ones((1, 1), dtype))
    shape = shape[:1] if isinstance(shape, np.ndarray) and (shape == shape[:1]).all() else shape
    matrices = inputs["X"], *[shape] * (model.shape is not None), *([inputs[structure.gate]] if structure.gate else [])
    offsets = inputs["offset"], *[np.zeros(1, dtype)] * (len(matrices) - 1)
    data = Data(
        inputs["y"], inputs["weights"], matrices, offsets, trials=(inputs["trials"],) if model.has_trials else ()
    )
    with own_rules():
        sizes = dict(zip(structure.parts, (x.shape[1] for x in matrices), strict=True))
        first = None if start is None else _read_start(start, sizes, dtype)
        arrays += [x for x in jax.tree.leaves(start) if isinstance(x, Array)]
        found = maximum(structure, data, arrays, None, first, max_steps)
        params, bse = ({DISPERSION: own[0][:0]} | dict(zip(structure.parts, own, strict=True)) for own in found[:2])
        if model.limit is not None:  # log mu = log rate / shape
            params[LOCATION] = xp.where(found.at_limit, held_constant(params[LOCATION]) * np.inf, params[LOCATION])
            params[DISPERSION] = xp.where(found.at_limit & xp.isnan(bse[DISPERSION]), -np.inf, params[DISPERSION])
            bse[LOCATION] = xp.where(found.at_limit, np.nan, bse[LOCATION])
            is_lost = found.at_limit & (np.arange(len(found.covariance)) < len(bse[LOCATION]))
            found = found._replace(covariance=xp.where(is_lost | is_lost[:, None], np.nan, found.covariance))
        return as_result(structure.distribution(found.predictors), params, bse, found)
