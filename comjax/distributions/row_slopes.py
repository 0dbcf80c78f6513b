"""Derivatives that are computed with the value."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from comjax.arrays.dispatch import is_compiled
from comjax.arrays.either import own_rules
from comjax.sums.cpu.barrier import computed_once


def row_by_row(function: Callable[..., Array], *trees: Any) -> Array:
    """`function(*trees)`, where each number of the result depends on one number of each leaf, as in broadcasting.

    Its slope in each leaf is then an array like the result, and is computed with it. The backward pass is left with a
    product for each leaf, where it would have a sum over the rows for each use of a shared parameter.
    """
    leaves, layout = jax.tree.flatten(trees)
    # Another library's law may have leaves that are not elementwise, such as the chances of a categorical law.
    if is_compiled(trees) or not any(isinstance(x, jax.core.Tracer) for x in leaves):
        return function(*trees)

    @jax.custom_jvp
    def of_leaves(*leaves: Any) -> Array:
        return function(*jax.tree.unflatten(layout, leaves))

    def with_tangent(leaves: Sequence[Any], tangents: Sequence[Any]) -> tuple[Array, Array]:
        moving = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0]

        def of_moving(moved: dict[int, Array]) -> Array:
            return function(*jax.tree.unflatten(layout, [moved.get(i, x) for i, x in enumerate(leaves)]))

        def slope_in(i: int) -> Array:
            """A tangent of the linear map, and not its value, so that no other leaf's slope is multiplied by 0."""
            return jax.jvp(lambda x: linear(ones | {i: x}), [ones[i]], [ones[i]])[1]

        with own_rules(*leaves):
            value, linear = jax.linearize(of_moving, {i: leaves[i] for i in moving})
            ones = {i: jnp.ones_like(leaves[i]) for i in moving}
            value, slopes = computed_once((value, {i: slope_in(i) for i in moving}))
            return value, sum((slopes[i] * tangents[i].astype(value.dtype) for i in moving), jnp.zeros_like(value))

    of_leaves.defjvp(with_tangent, symbolic_zeros=True)
    return of_leaves(*leaves)
