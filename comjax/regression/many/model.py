"""One formula for a table of outcomes."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from jax.sharding import Mesh

from comjax.checks import check_trials, require
from comjax.design.blocks import MissingDataWarning, unused_name
from comjax.design.count_table import CountTable, is_by_outcome, read_by_outcome, read_counts
from comjax.design.formulas.reader import has_outcome, right_side
from comjax.design.table import Table, has_labels
from comjax.fitting.batch import converged
from comjax.fitting.endings import BoundaryWarning, ConvergenceWarning
from comjax.fitting.status import Status
from comjax.model.families.catalogue import get_family
from comjax.model.families.family import Family
from comjax.model.row_laws import in_float64
from comjax.model.specification import from_formulas
from comjax.notices import in_turn, warn_caller
from comjax.regression.inference.covariance import check_inference
from comjax.regression.many import shrinkage
from comjax.regression.many.results import ManyResults
from comjax.regression.many.study import Study


def _warn_of_endings(status: np.ndarray) -> None:
    endings = Counter(status[status != Status.CONVERGED.words]).most_common()
    if endings:
        warn_caller(
            f"Of {len(status):,} outcomes, {sum(count for _, count in endings):,} have no ordinary maximum: "
            f"{', '.join(f'{count:,} {ending!r}' for ending, count in endings)}. See status, and "
            "results[name].summary() for the cause.",
            BoundaryWarning if converged(status).all() else ConvergenceWarning,
        )


def _warn_of_absent_levels(study: Study) -> None:
    if places := [x for part in study.parts if len(part.columns) < len(study.specification.names) for x in part.places]:
        warn_caller(
            f"{len(places):,} outcomes, such as {study.counts.names[places[:1]].tolist()[0]!r}, have no count in some "
            "level, whose coefficient is then NaN. If that level is the baseline, the next takes its place, as in glm.",
            MissingDataWarning,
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

    @in_float64()
    def fit(
        self,
        *,
        shrink: bool | None = None,
        inference: str = "adjusted",
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> ManyResults:
        """Fit every outcome by maximum likelihood, in float64 whatever JAX's setting.

        One warning counts the outcomes that end on a boundary or have no maximum.

        Args:
            shrink: Whether to adjust each dispersion for the fitted mean and shrink it toward a trend in the mean
                count. With few rows, that gives the tests far more power. By default it is done wherever it can be:
                with one dispersion for each outcome, no random terms, and at least ten outcomes to learn from.
            inference: For outcomes that are not shrunk, as in `GLM.fit`.
            mesh: Devices to spread the outcomes over. With several processes, each calls this with the same data.
            progress: Whether to show a progress bar.
        """
        study, shrunk = self._study, None
        check_inference(inference)
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, as jax.make_mesh gives; got {type(mesh).__name__}.")
        if mesh is not None and study.design.random:
            raise ValueError("Outcomes with random terms are fitted one by one, on the CPU. Leave out mesh.")
        _warn_of_absent_levels(study)
        if shrink or shrink is None:
            with suppress(*[shrinkage.CannotShrinkError] * (shrink is None)):
                shrunk, found = shrinkage.shrink(study, mesh, progress)
        if shrunk is None:
            found = study.estimates("Fitting", progress, mesh, refines=inference == "adjusted")
        _warn_of_endings(found.status)
        return ManyResults(study, found, study.sizes[:, 1], shrunk, inference)


def _largest(table: CountTable) -> np.ndarray:
    """Each row's largest count or trials, which stand in for an outcome's while the design is built."""
    return np.fmax.reduce([np.fmax.reduce(table.take(chunk)) for chunk in table.chunks()])


def _check_by_outcome(counts: CountTable, by_outcome: Mapping[str, CountTable]) -> None:
    """Where there is a count. An outcome that fails the screen is checked by itself, for the message."""
    for chunk, (key, table) in product(counts.chunks(), by_outcome.items()):
        y, own = counts.take(chunk), table.take(chunk)
        is_good = np.isfinite(own) & {"exposure": own > 0, "trials": (own >= y) & (own % 1 == 0)}.get(key, True)
        is_good |= np.isnan(y) | (np.isnan(own) & (key != "trials"))
        for i in np.flatnonzero(~is_good.all(1))[:1]:
            name, rows = f"outcome {counts.names[chunk].tolist()[i]!r}", ~np.isnan(y[i])
            if key == "trials":
                check_trials(y[i, rows], own[i, rows], f"The {name}", "trials", counts.index[rows])
            rule = "be finite" + " and above 0" * (key == "exposure")
            require(is_good[i], own[i], f"The {key} of the {name}", rule, counts.index)


def _check_cells(study: Study) -> None:
    model, missing = study.specification, []
    low, high = model.structure.ends(study.design.constants)
    for chunk in study.counts.chunks():
        outcomes = study.outcomes(chunk)
        for i in np.flatnonzero(((outcomes.y < low) | (outcomes.y > high)).any(1)):
            model.check_limits(study.counts.names[chunk].tolist()[i], outcomes.y[i])
        missing += (np.isnan(outcomes.y) & (outcomes.trials != 0)).sum(1).tolist()
    if any(missing):
        warn_caller(
            f"{sum(missing):,} counts are missing, in {np.count_nonzero(missing):,} of {len(missing):,} outcomes. "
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
        family: This and the other options are those of `glm`, except that there can be no `upper`. `exposure`, `offset`
            and `trials` may also be tables like `counts`, with a number for each row and outcome.

    Examples:
        >>> import numpy as np, comjax
        >>> dose = np.arange(8) % 2
        >>> means = 50 * np.exp(np.outer(dose, np.arange(200) < 10) * 3)  # the first ten outcomes respond
        >>> counts = np.random.default_rng(0).negative_binomial(9, 9 / (9 + means))
        >>> model = comjax.glm_many("~ dose", counts, {"dose": dose}, family="negative_binomial")
        >>> sorted(model.fit(shrink=True, progress=False).test("dose").pvalue.nsmallest(10).index.tolist())
        [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
    """
    if upper is not None:
        raise ValueError("glm_many takes no upper, since one column cannot bound every outcome. Use glm for each.")
    if has_outcome(formula):
        raise ValueError(f"{formula!r} must have nothing left of the ~, since the outcomes are the columns of counts.")
    table, vectors = Table(data), {"exposure": exposure, "offset": offset, "trials": trials}
    get_family(family).check_inputs(False, trials is not None, exposure is not None)
    get_family(family).check_exposure(exposure)
    outcomes = read_counts(counts, table, has_labels(data))
    by_outcome = {
        key: read_by_outcome(vectors.pop(key), key, outcomes, table, has_labels(data))
        for key in list(vectors)
        if is_by_outcome(vectors[key])
    }
    _check_by_outcome(outcomes, by_outcome)
    vectors |= {"weights": weights} | ({"trials": _largest(by_outcome["trials"])} if "trials" in by_outcome else {})
    name = unused_name("counts", table.names)
    table, formula = table.with_column(name, _largest(outcomes)), f"{name} ~ {right_side(formula)}"
    options = family, dispersion, zero_inflation, hurdle, truncated, vectors, context or {}, drop_aliased
    study = Study(from_formulas(formula, table, *options, checks_limits=False), outcomes, by_outcome)
    _check_cells(study)
    return ManyGLM(study)
