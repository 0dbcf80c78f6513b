"""A design with its table of outcomes, and the way through all of them, a chunk at a time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from scipy import sparse

from comjax.design.blocks import Design
from comjax.design.count_table import CountTable, chunks
from comjax.design.from_formulas import FormulaSource
from comjax.fitting.adjusted.batch import Errors, adjust_batch
from comjax.fitting.batch import Estimates, Outcomes, estimate_batch, is_identified
from comjax.fitting.estimate import weight_gain
from comjax.fitting.slices import Slices
from comjax.model.scaling import part_slices, scale
from comjax.model.specification import Specification
from comjax.model.structure import DISPERSION
from comjax.notices import quietly
from comjax.optimisers.newton import put, take
from comjax.progress import progress_bar
from comjax.regression.results import storage

_Tree = TypeVar("_Tree")


class Part(NamedTuple):
    """Outcomes that share a design.

    Attributes:
        design: It has only rows with weight.
        places: Those of the outcomes.
        rows: Which rows of the input the design has.
        columns: The place of each of its coefficients among the study's.
    """

    specification: Specification
    design: Design
    places: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, specification: Specification, places: Any, names: list[str]) -> "Part":
        design, columns = specification.design, np.array(list(map(names.index, specification.names)))
        return cls(specification, design.with_weight(), np.array(places, int), design.counted, columns)

    def among_all(self, found: Estimates, size: int) -> Estimates:
        """With NaN for the coefficients that this design lacks."""
        whole = Estimates.unknown(len(found.llf), size)
        whole.coefficients[:, self.columns] = found.coefficients
        whole.covariance[:, self.columns[:, None], self.columns] = found.covariance
        return found._replace(coefficients=whole.coefficients, covariance=whole.covariance)


@dataclass(frozen=True)
class Study:
    """The specification's own outcome is a stand-in. `by_outcome` has any exposure, offset or trials of each count."""

    specification: Specification
    counts: CountTable
    by_outcome: Mapping[str, CountTable] = field(default_factory=dict)

    @cached_property
    def design(self) -> Design:
        return self.specification.design.with_weight()

    def outcomes(self, places: Any, rows: np.ndarray | None = None) -> Outcomes:
        """A count with no trials, or whose exposure or offset is missing, stands as a missing one."""
        rows = self.specification.design.counted if rows is None else rows
        y, own = self.counts.take(places)[:, rows], {k: x.take(places)[:, rows] for k, x in self.by_outcome.items()}
        with np.errstate(all="ignore"):
            offsets = [np.log(x) if key == "exposure" else x for key, x in own.items() if key != "trials"]
        offset, trials = sum(offsets[1:], offsets[0]) if offsets else None, own.get("trials")
        y = y if offset is None else np.where(np.isnan(offset), np.nan, y)
        return Outcomes(y if trials is None else np.where(trials == 0, np.nan, y), offset=offset, trials=trials)

    @cached_property
    def parts(self) -> list[Part]:
        """The first has the study's design. An outcome with missing counts gets the design that `glm` would build from
        its rows, if that may differ: by a centre, by a knot, or by a level that it lacks."""
        model, patterns = self.specification, dict[bytes, list[int]]()
        assert isinstance(model.source, FormulaSource)
        scaled, parts = scale(model.structure, self.design, np.full(len(model.names), np.nan)), []
        for chunk in self.counts.chunks():
            missing = np.isnan(self.outcomes(chunk).y)
            differs = missing.any(1) & ~(model.source.is_by_row & is_identified(scaled, missing))
            for i in np.flatnonzero(differs).tolist():
                patterns.setdefault(np.packbits(missing[i]).tobytes(), []).append(chunk.start + i)
        for places in patterns.values():
            y = self.outcomes(places[:1], np.ones(len(self.counts.index), bool)).y[0]
            with quietly(), suppress(ValueError, TypeError):  # rows that `glm` refuses give no fit here either
                own = model.with_outcome("y", y, {})
                scale(own.structure, own.design, np.full(len(own.names), np.nan))
                parts.append(Part.of(own, places, model.names))
        others = np.setdiff1d(np.arange(len(self.counts.names)), [x for part in parts for x in part.places])
        return [Part.of(model, others, model.names), *parts]

    @cached_property
    def sizes(self) -> np.ndarray:
        """In three columns, each outcome's number of observations, its mean count, and the variance that a Poisson or a
        binomial has there, which is the same for successes and for failures."""
        weights, found = self.design.weights * weight_gain(self.design), []
        for own in map(self.outcomes, self.counts.chunks()):
            is_seen, trials = ~np.isnan(own.y), (*self.design.trials, None)[0] if own.trials is None else own.trials
            with np.errstate(invalid="ignore"):
                mean = np.nan_to_num(own.y) @ weights / (rows := is_seen @ weights)
                rest = 1.0 if trials is None else 1 - mean / (np.where(is_seen, trials, 0.0) @ weights / rows)
            found.append(np.column_stack([rows, mean, mean * rest]))
        return np.vstack(found)

    def _chunks(self, is_wanted: np.ndarray) -> Iterator[tuple[Part, np.ndarray]]:
        """Mixed models go one at a time, so that the bar does too."""
        for part in self.parts:
            if len(places := part.places[is_wanted[part.places]]):
                pieces = np.split(places, len(places)) if part.design.random else None
                yield from ((part, x) for x in pieces or (places[x] for x in chunks(len(places), len(part.design.y))))

    def fill(
        self,
        found: _Tree,
        function: Callable[[Part, np.ndarray, Outcomes, Slices], _Tree],
        label: str,
        progress: bool | None,
        is_wanted: Any = True,
        mesh: Mesh | None = None,
    ) -> _Tree:
        """Put the function's arrays for the outcomes that are wanted into those of `found`. It gets their places.

        With None for `progress`, a bar shows only once the work has taken some seconds.
        """
        is_wanted = np.broadcast_to(is_wanted, len(self.counts.names))
        shared = Slices.for_cells(int(is_wanted[self.parts[0].places].sum()) * len(self.design.y), mesh)
        with progress_bar(label, int(is_wanted.sum()), progress, " outcomes") as bar:
            for part, places in self._chunks(is_wanted):
                slices = shared if part is self.parts[0] else Slices()
                put(found, places, function(part, places, self.outcomes(places, part.rows), slices))
                bar.update(len(places))
        return found

    def estimates(
        self,
        label: str,
        progress: bool | None,
        mesh: Mesh | None = None,
        log_shapes: np.ndarray | None = None,
        start: np.ndarray | None = None,
        **options: Any,
    ) -> Estimates:
        """The options are those of `estimate_batch`."""

        def fit(part: Part, places: np.ndarray, outcomes: Outcomes, slices: Slices) -> Estimates:
            fixed, outcomes = with_shapes(part.design, outcomes, log_shapes, places)
            first = None if start is None else start[places][:, part.columns]
            found = estimate_batch(model.structure, part.design, fixed, outcomes, slices, first, **options)
            return part.among_all(found, size)

        model, size = self.specification, len(self.specification.names)
        return self.fill(Estimates.unknown(len(self.counts.names), size), fit, label, progress, mesh=mesh)

    def errors(self, found: Estimates) -> Errors:
        """Those of adjusted inference."""
        structure = self.specification.structure
        errors = Errors.unchanged(structure, self.design, found)

        def adjusted(part: Part, places: np.ndarray, outcomes: Outcomes, slices: Slices) -> Errors:
            whole, fits, pairs = take(errors, places), take(found, places), (..., part.columns[:, None], part.columns)
            own = Errors(whole.centres[:, part.columns], whole.covariance[pairs], whole.changes[pairs])
            fits = fits._replace(coefficients=fits.coefficients[:, part.columns], covariance=fits.covariance[pairs])
            own = adjust_batch(structure, part.design, outcomes, fits, own, slices)
            whole.centres[:, part.columns], whole.covariance[pairs], whole.changes[pairs] = own
            return whole

        return self.fill(errors, adjusted, "Adjusting", None) if errors.changes.shape[1] > 1 else errors

    def alone(self, place: int) -> Specification:
        """The model that `glm` builds for one outcome."""
        vectors = {key: x.take([place])[0] for key, x in self.by_outcome.items()}
        with quietly():  # any warning was given for the whole table
            return self.specification.with_outcome(str(self.counts.names[place]), self.counts.take([place])[0], vectors)

    def store(self) -> dict[str, Any]:
        def plain(table: CountTable) -> Any:
            matrix = table.matrix
            return (matrix.data, matrix.indices, matrix.indptr) if sparse.issparse(matrix) else matrix

        tables = {"counts": plain(self.counts), "by_outcome": {key: plain(x) for key, x in self.by_outcome.items()}}
        return storage.store_specification(self.specification) | tables | {"outcomes": self.counts.names}

    @classmethod
    def load(cls, state: dict[str, Any]) -> "Study":
        def table(stored: Any) -> CountTable:
            names, index = state["outcomes"], state["index"]
            matrix = sparse.csr_array(stored, (len(names), len(index))) if isinstance(stored, tuple) else stored
            return CountTable(matrix, names if isinstance(names, pd.Index) else pd.Index(names), index)

        by_outcome = {key: table(x) for key, x in state.get("by_outcome", {}).items()}
        return cls(storage.load_specification(state), table(state["counts"]), by_outcome)


def with_shapes(
    design: Design, outcomes: Outcomes, log_shapes: np.ndarray | None, places: Any = slice(None)
) -> tuple[np.ndarray, Outcomes]:
    """The fixed coefficients and the outcomes of a fit that holds any log shapes, which it takes as offsets."""
    fixed = np.full(sum(len(block.names) for block in design.blocks.values()), np.nan)
    if log_shapes is None:
        return fixed, outcomes
    fixed[part_slices(design)[DISPERSION]] = 0.0
    return fixed, outcomes._replace(log_shape=log_shapes[places])
