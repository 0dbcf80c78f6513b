"""The loss of some members of a batch, a slice at a time: in NumPy, compiled, or spread over devices.

Newton's loop stays on the host, where it can drop the members that have finished. Only the loss is compiled, for one
size of slice, and all that comes back from the devices is each member's value, gradient and Hessian.
"""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from comjax.estimation.likelihood.row_derivatives import loss_at
from comjax.estimation.likelihood.structure import Data, Structure
from comjax.estimation.newton import Point, take
from comjax.series.arrays import Array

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

    def loss(self, structure: Structure, data: Data, x: np.ndarray, members: np.ndarray) -> Point:
        rows, count = data.y.shape[-1], len(members)
        size = max(_CELLS_COMPILED // rows, 1) * (1 if self.mesh is None else self.mesh.size)
        if self.mesh is not None or (self.compiles and 8 * count > size):  # a short last slice repeats members
            slices = [np.arange(first, first + size) % count for first in range(0, count, size)]
            points = jax.device_get([self._on_devices(structure, data.take(members[i]), x[i]) for i in slices])
        else:
            slices = np.array_split(np.arange(count), min(-(-count * rows // _CELLS_IN_NUMPY), count))
            points = [loss_at(structure, data.take(members[i]), x[i]) for i in slices]
        return take(jax.tree.map(lambda *parts: np.concatenate(parts), *points), slice(count))
