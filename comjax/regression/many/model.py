"""One formula for a table of outcomes."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from comjax.design.blocks import MissingDataWarning, unused_name
from comjax.design.count_table import CountTable, read_counts
from comjax.design.formulas.reader import has_outcome, right_side
from comjax.design.table import Table
from comjax.estimation.families.family import Family
from comjax.estimation.status import Status
from comjax.notices import in_turn, warn_caller
from comjax.regression.likelihood.row_laws import in_float64
from comjax.regression.likelihood.specification import from_formulas
from comjax.regression.many import shrinkage
from comjax.regression.many.results import ManyResults
from comjax.regression.many.study import Study
from comjax.regression.maximum.batch import Outcomes, converged
from comjax.regression.maximum.endings import BoundaryWarning, ConvergenceWarning


def _warn_of_endings(status: np.ndarray) -> None:
    endings = Counter(status[status != Status.CONVERGED.words]).most_common()
    if endings:
        warn_caller(
            f"Of {len(status):,} outcomes, {sum(count for _, count in endings):,} have no ordinary maximum: "
            f"{', '.join(f'{count:,} {ending!r}' for ending, count in endings)}. See status, and "
            "results[name].summary() for the cause.",
            BoundaryWarning if converged(status).all() else ConvergenceWarning,
        )


class ManyGLM:
    """What `glm_many` returns: one design with a table of outcomes, ready to `fit`.

    Examples:
        >>> import comjax
        >>> comjax.glm_many("~ dose", {"a": [3, 5, 9, 12], "b": [7, 4, 5, 7]}, {"dose": [0, 0, 1, 1]})
        <ManyGLM: cmp_mean, 2 outcomes of 4 rows, ['Intercept', 'dose', 'nu_Intercept']>
    """

    def __init__(self, study: Study) -> None:
        self._study = study

    def __getstate__(self) -> dict[str, Any]:
        return self._study.store()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._study = Study.load(state)

    def __repr__(self) -> str:
        study, family = self._study, self._study.specification.structure.family.name
        return f"<ManyGLM: {family}, {len(study.counts.names):,} outcomes of {len(study.design.y)} rows, {self.names}>"

    @property
    def names(self) -> list[str]:
        """The names of the coefficients, in order."""
        return self._study.specification.names

    def _mean_counts(self, _: slice, outcomes: Outcomes) -> np.ndarray:
        weights = self._study.design.weights
        return np.nan_to_num(outcomes.y) @ weights / (~np.isnan(outcomes.y) @ weights)

    @in_float64()
    def fit(self, *, shrink: bool = False, mesh: Mesh | None = None, progress: bool = True) -> ManyResults:
        """Fit every outcome by maximum likelihood, in float64 whatever JAX's setting.

        One warning counts the outcomes that end on a boundary or have no maximum.

        Args:
            shrink: Whether to adjust each dispersion for the fitted mean and shrink it toward a trend in the mean
                count. With a few dozen rows or fewer, tests need that to keep their level.
            mesh: Devices to spread the outcomes over. With several processes, each calls this with the same data.
            progress: Whether to show a progress bar.
        """
        study, fixed, shrunk = self._study, np.full(len(self.names), np.nan), None
        if shrink:
            shrinkage.check_shrinks(study)
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, as jax.make_mesh gives; got {type(mesh).__name__}.")
        if mesh is not None and study.design.random:
            raise ValueError("Outcomes with random terms are fitted one by one, on the CPU. Leave out mesh.")
        slices, means = study.slices(mesh), study.by_chunk(self._mean_counts, "", progress=False)
        found = study.estimates(fixed, None, slices, "Fitting", progress)
        if shrink:
            shrunk = shrinkage.shrink(study, found, means, slices, progress)
            found = study.estimates(shrinkage.held_shape(study), shrunk.value, slices, "Refitting", progress)
        _warn_of_endings(found.status)
        return ManyResults(study, found, means, shrunk)


def _largest_counts(table: CountTable) -> np.ndarray:
    """Each row's, which stand in for the outcome while the design is built."""
    return np.fmax.reduce([np.fmax.reduce(table.take(chunk)) for chunk in table.chunks()])


def _check_cells(study: Study) -> None:
    model = study.specification
    low, high = model.structure.ends(study.design.constants)

    def count_missing(chunk: slice, outcomes: Outcomes) -> np.ndarray:
        for i in np.flatnonzero(((outcomes.y < low) | (outcomes.y > high)).any(1)):
            model.check_limits(study.counts.names[chunk].tolist()[i], outcomes.y[i])
        return np.isnan(outcomes.y).sum(1)

    missing = study.by_chunk(count_missing, "", progress=False)
    if missing.any():
        warn_caller(
            f"{missing.sum():,} counts are missing, in {np.count_nonzero(missing):,} of {len(missing):,} outcomes. "
            "Each drops its row for that outcome only.",
            MissingDataWarning,
        )


@in_turn()
def glm_many(
    formula: str,
    counts: Any,
    data: Any,
    *,
    family: str | Family = "cmp_mean",
    trials: Any = None,
    dispersion: str = "~ 1",
    zero_inflation: str | None = None,
    hurdle: str | None = None,
    truncated: Any = False,
    upper: None = None,
    weights: Any = None,
    exposure: Any = None,
    offset: Any = None,
    context: Mapping[str, Any] | None = None,
    drop_aliased: bool = False,
) -> ManyGLM:
    """The same regression for each of many outcomes, such as genes, species or products. The design is built once.

    Args:
        formula: A formula with no left-hand side, such as "~ group + x".
        counts: Rows by outcomes, as a DataFrame, a dict of columns, an array or a SciPy sparse matrix. A missing count
            drops its row for that outcome only. Outcomes with no names are numbered from 0.
        data: The covariates, with one row for each row of `counts`.
        family: This and the other options are those of `glm`, except that there can be no `upper`.

    Examples:
        >>> import comjax
        >>> counts = {"a": [3, 5, 4, 6, 9, 12, 8, 11], "b": [7, 4, 6, 8, 5, 7, 9, 4]}
        >>> results = comjax.glm_many("~ dose", counts, {"dose": [0] * 4 + [1] * 4}).fit(progress=False)
        >>> results.params["dose"].abs().round(3).to_dict()
        {'a': 0.799, 'b': 0.0}
    """
    if upper is not None:
        raise ValueError("glm_many takes no upper, since one column cannot bound every outcome. Use glm for each.")
    if has_outcome(formula):
        raise ValueError(f"{formula!r} must have nothing left of the ~, since the outcomes are the columns of counts.")
    table = Table(data)
    outcomes = read_counts(counts, table.index, has_labels=isinstance(data, pd.DataFrame))
    name, vectors = unused_name("counts", table.names), {"weights": weights, "exposure": exposure, "offset": offset}
    vectors["trials"] = trials
    table, formula = table.with_column(name, _largest_counts(outcomes)), f"{name} ~ {right_side(formula)}"
    options = family, dispersion, zero_inflation, hurdle, truncated, vectors, context or {}, drop_aliased
    study = Study(from_formulas(formula, table, *options, checks_limits=False), outcomes)
    _check_cells(study)
    return ManyGLM(study)
