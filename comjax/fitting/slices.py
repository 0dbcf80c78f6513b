"""Where the loss is computed: in NumPy a slice at a time, compiled, or spread over devices.

Newton's loop stays on the host, where it can drop the members of a batch that have finished. Only the loss is compiled,
and all that comes back from the devices is each member's value, gradient and Hessian.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from comjax.arrays.dispatch import MOST_ON_HOST
from comjax.arrays.either import Array
from comjax.fitting.search.climb import Loss
from comjax.model.row_derivatives import loss_at
from comjax.model.structure import Data, Structure
from comjax.optimisers.newton import Point, take

_CELLS_IN_NUMPY = 2**15  # few enough that the temporaries stay in the cache
_CELLS_COMPILED = 2**15  # on each device
_MOST_UNCOMPILED = 2**19  # a batch of more cells repays the seconds that its loss takes to compile
_AXIS = "outcomes"


def _specs(data: Data) -> Data:
    shared = jax.tree.map(lambda _: PartitionSpec(), data.matrices)
    own = jax.tree.map(lambda x: PartitionSpec(*[_AXIS] * (x.ndim == 2)), data._replace(matrices=()))
    return own._replace(matrices=shared)


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(structure: Structure, mesh: Mesh | None, data: Data, x: Array) -> Point:
    if mesh is None:
        return loss_at(structure, data, x)

    def local(data: Data, x: Array) -> Point:
        return jax.lax.all_gather(loss_at(structure, data, x), _AXIS, tiled=True)

    specs = _specs(data), PartitionSpec(_AXIS)
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False)(data, x)


@dataclass(frozen=True)
class Slices:
    """How a batch is evaluated. A `mesh` implies that it `compiles`."""

    compiles: bool = False
    mesh: Mesh | None = None

    @classmethod
    def for_cells(cls, cells: int, mesh: Mesh | None = None) -> "Slices":
        return cls(cells > _MOST_UNCOMPILED, mesh)

    def _on_devices(self, structure: Structure, data: Data, x: np.ndarray) -> Point:
        if self.mesh is None:
            return _compiled(structure, None, data, x)
        mesh = Mesh(self.mesh.devices.ravel(), (_AXIS,), axis_types=(AxisType.Auto,))

        def put(x: np.ndarray, spec: PartitionSpec) -> Array:
            return jax.make_array_from_callback(x.shape, NamedSharding(mesh, spec), x.__getitem__)

        with jax.set_mesh(mesh):
            return _compiled(structure, mesh, *jax.tree.map(put, (data, x), (_specs(data), PartitionSpec(_AXIS))))

    def __call__(self, structure: Structure, data: Data, x: np.ndarray) -> Point:
        rows, count = data.y.shape[-1], len(x)
        size = max(_CELLS_COMPILED // rows, 1) * (1 if self.mesh is None else self.mesh.size)
        if self.mesh is not None or (self.compiles and 8 * count > size):  # a short last slice repeats members
            slices = [np.arange(first, first + size) % count for first in range(0, count, size)]
            points = jax.device_get([self._on_devices(structure, data.take(i), x[i]) for i in slices])
        else:
            slices = np.array_split(np.arange(count), min(-(-count * rows // _CELLS_IN_NUMPY), count))
            points = [loss_at(structure, data.take(i), x[i]) for i in slices]
        return take(jax.tree.map(lambda *parts: np.concatenate(parts), *points), slice(count))


def spread_rows(data: Data, mesh: Mesh) -> Data:
    """Over all devices of a mesh. The rows that fill up the last device repeat the first, with weight 0."""
    mesh, rows = Mesh(mesh.devices.ravel(), ("rows",), axis_types=(AxisType.Auto,)), len(data.y)
    padding = np.zeros(-rows % mesh.size, int)
    padded = jax.tree.map(lambda x: np.concatenate([x, x[padding]]) if len(x) == rows else x, data)
    padded = padded._replace(weights=np.concatenate([data.weights, padding]))

    def put(x: np.ndarray) -> Array:
        spec = PartitionSpec("rows" if len(x) == len(padded.y) else None)
        return jax.make_array_from_callback(x.shape, NamedSharding(mesh, spec), x.__getitem__)

    return jax.tree.map(put, padded)


compiled_loss = jax.jit(loss_at, static_argnums=0)


def loss_of_one(rows: int, mesh: Mesh | None) -> Loss:
    """For a single fit. Without a mesh, only data too large for NumPy go to a device."""
    if mesh is None and rows <= MOST_ON_HOST:
        return loss_at
    on_devices: dict[Any, Data] = {}

    def loss(structure: Structure, data: Data, x: Array) -> Point:
        if (key := tuple(matrix.shape for matrix in data.matrices)) not in on_devices:  # a simpler model's may be less
            on_devices[key] = jax.device_put(data) if mesh is None else spread_rows(data, mesh)
        return jax.device_get(compiled_loss(structure, on_devices[key], x))

    return loss
