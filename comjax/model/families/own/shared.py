"""What the families from a user's function share."""

import inspect
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from comjax.arrays.dispatch import float_type
from comjax.arrays.either import on_host, own_rules
from comjax.model.families.family import Family
from comjax.sums.general.functions import UserFunction, with_closure_as_parameters

_LEAST_PADDED, _MOST_PADDED = 64, 4096


@partial(jax.jit, static_argnums=0)
def _compiled(compute: Callable[..., Any], *rows: Any) -> Any:
    return compute(*rows)


def on_rows(compute: Callable[..., Any], *rows: Any) -> Any:
    """NumPy's rows are padded to one of a few lengths, so that a search compiles little, and come back as NumPy's."""
    leaves, layout = jax.tree.flatten(rows)
    with own_rules(*leaves):
        shape, dtype = jnp.broadcast_shapes(*map(np.shape, leaves)), leaves[0].dtype
        if not on_host(leaves):
            rows = jax.tree.unflatten(layout, [jnp.broadcast_to(jnp.asarray(x, dtype), shape) for x in leaves])
            return _compiled(compute, *rows)
        size, length = int(np.prod(shape)), _LEAST_PADDED
        while length < min(size, _MOST_PADDED):
            length *= 4
        padded = [
            np.resize(np.broadcast_to(x, shape).astype(dtype), (max(-(-size // length), 1), length)) for x in leaves
        ]
        # A search in NumPy may be asked for from inside a trace, as by `fit` of known counts under `jit`.
        with jax.core.eval_context():
            parts = [_compiled(compute, *jax.tree.unflatten(layout, part)) for part in zip(*padded, strict=True)]
    return jax.tree.map(lambda *x: np.concatenate(x, -1)[..., :size].reshape((*x[0].shape[:-1], *shape)), *parts)


@dataclass(frozen=True, eq=False)
class OwnFamily(Family):
    """`make` builds it again from its `function` and the name of its shape."""

    function: Any = None
    make: Any = None

    @property
    def stored(self) -> Family:
        return self

    def __deepcopy__(self, _: Any) -> Family:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            pickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise pickle.PicklingError(
                f"A model of the family {self.name!r} can be stored only if its function can be imported. Define it "
                "with def at the top level of a module."
            ) from error
        return self.make, (self.function, self.shape)


def name_of(function: UserFunction) -> str:
    return getattr(function.function, "__name__", "function").strip("<>_")


def read_function(function: Callable[..., Any], name: str, shape: Any, location: str) -> UserFunction:
    """Of a count, any location and one shape."""
    count = 1 + (location != "mean")
    own = inspect.signature(function).parameters.values() if inspect.isfunction(function) else ()
    needed = [x.name for x in own if x.default is x.empty and x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
    if others := needed[1 + count :] or (list(shape[1:]) if isinstance(shape, list | tuple) else []):
        raise ValueError(
            f"A family has one shape, and {others[0]!r} would be a second shape. Give it a value within {name}, or use "
            "SeriesDistribution in a numpyro model."
        )
    if not (isinstance(shape, str) and shape.isidentifier()) or shape in (location, "mean", "zero", "gate"):
        raise ValueError(f"shape must be a name for the last parameter, such as 'nu'; got {shape!r}.")
    zero = np.zeros((), float_type(0.0))
    found, traced = with_closure_as_parameters(function, name, zero, [zero] * count)
    if traced:
        raise TypeError(f"{name} closes over a traced value, but a family must be the same in every call.")
    return found
