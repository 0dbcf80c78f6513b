"""A design with its table of outcomes, and the fit of all of them, a chunk at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh
from scipy import sparse
from tqdm import tqdm

from comjax.design.blocks import Design
from comjax.design.count_table import CountTable
from comjax.notices import quietly
from comjax.regression.likelihood.specification import Specification
from comjax.regression.maximum.batch import Estimates, Outcomes, estimate_batch
from comjax.regression.maximum.slices import Slices
from comjax.regression.results import storage

_Tree = TypeVar("_Tree")


@dataclass(frozen=True)
class Study:
    """The specification's own outcome is a stand-in."""

    specification: Specification
    counts: CountTable

    @cached_property
    def design(self) -> Design:
        return self.specification.design.with_weight()

    def outcomes(self, places: Any) -> Outcomes:
        return Outcomes(self.counts.take(places)[:, self.specification.design.counted])

    def slices(self, mesh: Mesh | None = None) -> Slices:
        return Slices.for_cells(len(self.counts.names) * len(self.design.y), mesh)

    def by_chunk(self, function: Callable[[slice, Outcomes], _Tree], label: str, progress: bool) -> _Tree:
        """The function's arrays for all outcomes. Mixed models go one at a time, so the bar does too."""
        count, parts = len(self.counts.names), []
        with tqdm(total=count, desc=label, unit=" outcomes", disable=not progress) as bar:
            for chunk in map(slice, range(count), range(1, count + 1)) if self.design.random else self.counts.chunks():
                parts.append(function(chunk, self.outcomes(chunk)))
                bar.update(chunk.stop - chunk.start)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)

    def estimates(
        self, fixed: np.ndarray, log_shapes: np.ndarray | None, slices: Slices, label: str, progress: bool
    ) -> Estimates:
        def fit(chunk: slice, outcomes: Outcomes) -> Estimates:
            outcomes = outcomes._replace(log_shape=None if log_shapes is None else log_shapes[chunk])
            return estimate_batch(self.specification.structure, self.design, fixed, outcomes, slices)

        return self.by_chunk(fit, label, progress)

    def alone(self, place: int) -> Specification:
        """The model that `glm` builds for one outcome."""
        with quietly():  # any warning was given for the whole table
            return self.specification.with_outcome(str(self.counts.names[place]), self.counts.take([place])[0])

    def store(self) -> dict[str, Any]:
        matrix = self.counts.matrix
        counts = (matrix.data, matrix.indices, matrix.indptr) if sparse.issparse(matrix) else matrix
        return storage.store_specification(self.specification) | {"counts": counts, "outcomes": self.counts.names}

    @classmethod
    def load(cls, state: dict[str, Any]) -> "Study":
        specification, counts, names = storage.load_specification(state), state["counts"], pd.Index(state["outcomes"])
        matrix = sparse.csr_array(counts, (len(names), len(state["index"]))) if isinstance(counts, tuple) else counts
        return cls(specification, CountTable(matrix, names))
