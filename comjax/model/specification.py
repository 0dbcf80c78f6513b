"""What a model is, apart from how it is fitted: its structure and its data."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from comjax.checks import check_trials, require, suggestion
from comjax.design.blocks import Design, Grouping, Predictors, unused_name, warn_of_formula
from comjax.design.formula_variables import formula_variables
from comjax.design.formulas.expression import READING
from comjax.design.formulas.reader import is_empty, right_side
from comjax.design.from_arrays import ArraySource
from comjax.design.from_formulas import FormulaSource
from comjax.design.ranges import check_within_limits, read_truncated
from comjax.design.table import Table
from comjax.design.variables import Variables
from comjax.model.families.catalogue import get_family
from comjax.model.families.family import Family
from comjax.model.scaling import check_random_terms, coefficient_names
from comjax.model.structure import DISPERSION, LOCATION, ZERO, Structure
from comjax.notices import in_turn

_EFFECTS, _NEW_GROUPS = ("conditional", "zero", "average"), ("error", "zero", "average")
_NO_ZEROS = "has nothing to model. Leave one of them out."
_EMPTY_HURDLE = "leaves the zeros without a model. Write '~ 1', or truncated=True if zeros could not be observed."


@dataclass(frozen=True)
class Specification:
    structure: Structure
    source: FormulaSource | ArraySource

    def __post_init__(self) -> None:
        design = self.design.with_weight()
        if self.structure.gate and design.limits and design.limits[0].min() > 0:
            raise ValueError(f"truncated leaves out the zeros of every row, so {self.structure.gate} {_NO_ZEROS}")
        if not self.names:
            raise ValueError("The model has no coefficients.")
        if (repeated := Counter(self.names).most_common(1)[0])[1] > 1:
            raise ValueError(f"Two coefficients would be named {repeated[0]!r}. Rename the column.")
        check_random_terms(self.structure, design)

    @property
    def design(self) -> Design:
        return self.source.design

    @property
    def names(self) -> list[str]:
        return coefficient_names(self.structure, self.design)

    def check_limits(self, name: str, y: np.ndarray) -> None:
        """Raise if an outcome, in the rows with weight, has a count that could not have been observed."""
        design, y = self.design.with_weight(), np.asarray(y)
        for trials in design.trials:
            check_trials(y, trials, f"The outcome {name!r}", self.source.range_names["trials"], design.labels)
        if self.structure.truncated:
            require(~(y < 1), y, f"The zero-truncated outcome {name!r}", "be 1 or more", design.labels)
        if design.limits:
            check_within_limits(f"The outcome {name!r}", y, design, self.source.range_names)

    @in_turn()
    def with_outcome(self, name: str, y: np.ndarray, vectors: Mapping[str, np.ndarray]) -> "Specification":
        """The same formulas on the same table, for these counts in place of its column of the outcome, and with these
        `vectors` in place of its own."""
        source = self.source
        assert isinstance(source, FormulaSource)
        name = unused_name(name.replace("`", "'").replace("~", "-") or "y", source.table.names)
        formulas = source.formulas | {LOCATION: f"`{name}` ~{right_side(source.formulas[LOCATION])}"}
        table = source.table.with_column(name, y, without=[self.design.outcome])
        own = FormulaSource(formulas, table, {**source.vectors, **vectors}, source.context, source.reading)
        return _specify(self.structure, own, source.drops_aliased)

    def _check_exposure(self, exposure: Any, data: Any) -> None:
        """New data for a model from arrays may bring theirs in a dict."""
        if isinstance(self.source, ArraySource) and isinstance(data, Mapping):
            exposure = data.get("exposure", exposure)
        self.structure.family.check_inputs(False, self.structure.family.has_trials, exposure is not None)
        if "exposure" not in self._inputs:
            self.structure.family.check_exposure(exposure)

    @property
    def _inputs(self) -> Mapping[str, Any]:
        source = self.source
        return source.vectors if isinstance(source, FormulaSource) else source.numbers | source.common_limits

    @in_turn()
    def lacks_trials(self, data: Any, which: str) -> bool:
        """Whether new data have no trials, and need none. A share depends on them only if some counts are cut off."""
        structure, trials = self.structure, self._inputs.get("trials")
        if data is None or trials is None or which != "share" or structure.excludes_zero or structure.has_limits:
            return False
        if isinstance(self.source, ArraySource):
            return np.ndim(trials) > 0 and not (isinstance(data, Mapping) and data.get("trials") is not None)
        return trials not in Table(data).names if isinstance(trials, str) else np.ndim(trials) > 0

    def reads_in_offset(self, columns: list[str]) -> bool:
        """Whether the location's exposure or offset comes from one of these."""
        if not isinstance(self.source, FormulaSource):
            return False
        named = [x for key, x in self.source.vectors.items() if key in ("offset", "exposure") and isinstance(x, str)]
        return bool(
            set(columns) & {*named, *(x for own in self.source.parts[LOCATION].side.offsets for x in own.columns)}
        )

    def _new_vectors(self, data: Any, offset: Any, exposure: Any, which: str) -> dict[str, Any]:
        self._check_exposure(exposure, data)
        return {"offset": offset, "exposure": exposure} | ({"trials": 1.0} if self.lacks_trials(data, which) else {})

    @in_turn()
    def predictors(
        self, data: Any, offset: Any, exposure: Any, effects: str, new_groups: str = "error", which: str = "mean"
    ) -> Predictors:
        """The predictors of new data or, for None, of the model's own, for the question `which`."""
        grouping = _grouping(effects, new_groups)
        if data is not None:
            return self.source.predictors(data, self._new_vectors(data, offset, exposure, which), grouping)
        if offset is not None or exposure is not None:
            raise ValueError("offset and exposure belong to new data; pass the data too.")
        return self.design.grouped(grouping)

    @in_turn()
    def variables(
        self, data: Any, offset: Any, exposure: Any, effects: str, new_groups: str = "error", which: str = "mean"
    ) -> Variables:
        """The same rows, for marginal means."""
        if data is None:
            self.predictors(data, offset, exposure, effects)
        arguments = data, self._new_vectors(data, offset, exposure, which), _grouping(effects, new_groups)
        if isinstance(self.source, FormulaSource):
            return formula_variables(self.source, *arguments)
        return self.source.variables(*arguments)


def _grouping(effects: str, new_groups: str) -> Grouping:
    for name, value, choices in ("effects", effects, _EFFECTS), ("new_groups", new_groups, _NEW_GROUPS):
        if value not in choices:
            raise ValueError(f"Unknown {name} {value!r}; choose from {list(choices)}.{suggestion(value, choices)}")
    if effects != "conditional" and new_groups not in ("error", effects):
        raise ValueError(
            f"effects={effects!r} treats every group as new, so it cannot go with new_groups={new_groups!r}."
        )
    return Grouping(True, new_groups) if effects == "conditional" else Grouping(False, effects)


def _structure(
    family: str | Family,
    dispersion: bool,
    zero_inflation: Any,
    hurdle: Any,
    truncated: bool,
    vectors: Mapping[str, Any],
) -> Structure:
    model = get_family(family)
    if (zero_inflation is not None) + (hurdle is not None) + bool(truncated) > 1:
        raise ValueError("Choose at most one of zero_inflation, hurdle and truncated.")
    model.check_inputs(dispersion, vectors.get("trials") is not None, vectors.get("exposure") is not None)
    has_limits = any(vectors.get(key) is not None for key in ("low", "high"))
    gate: Literal["zero_inflation", "hurdle"] | None = "hurdle" if hurdle is not None else None
    return Structure(model, "zero_inflation" if zero_inflation is not None else gate, truncated, has_limits)


def _specify(
    structure: Structure, source: FormulaSource | ArraySource, drop_aliased: bool, checks_limits: bool = True
) -> Specification:
    dropped = source.drop_aliased() if drop_aliased else {}
    if names := [repr(structure.prefix(part) + name) for part in dropped for name in dropped[part]]:
        warn_of_formula(f"Dropped {', '.join(names)}: aliased with the other columns, and so not identified.")
    gate = source.design.blocks.get(ZERO)
    if gate is not None and not gate.names and not gate.offset.any() and not gate.random:
        warn_of_formula(
            f"{structure.gate} has no columns, which holds the gate at one half. For no gate, leave it out."
        )
    model, design = Specification(structure, source), source.design.with_weight()
    if checks_limits:
        model.check_limits(design.outcome, design.y)
    return model


@in_turn()
def from_formulas(
    formula: str,
    data: Any,
    family: str | Family,
    dispersion: str | None,
    zero_inflation: str | None,
    hurdle: str | None,
    truncated: Any,
    vectors: Mapping[str, Any],
    context: Mapping[str, Any],
    drop_aliased: bool = False,
    reading: int = READING,
    checks_limits: bool = True,
    splines: Mapping[str, dict[str, Any]] | None = None,
) -> Specification:
    truncated, limits = read_truncated(truncated)
    vectors = {**vectors, **limits}
    if reading >= 2:  # as in glmmTMB, a gate with no terms is no gate
        zero_inflation = None if is_empty(zero_inflation) else zero_inflation
        if is_empty(hurdle):
            raise ValueError(f"hurdle={hurdle!r} {_EMPTY_HURDLE}")
    dispersion = "~ 1" if dispersion is None else dispersion
    structure = _structure(
        family, str(dispersion).replace(" ", "") not in ("~1", "1"), zero_inflation, hurdle, truncated, vectors
    )
    formulas: dict[str, Any] = {
        LOCATION: formula,
        DISPERSION: dispersion,
        ZERO: hurdle if zero_inflation is None else zero_inflation,
    }
    source = FormulaSource({part: formulas[part] for part in structure.parts}, data, vectors, context, reading, splines)
    return _specify(structure, source, drop_aliased, checks_limits)


@in_turn()
def from_arrays(
    family: str | Family, truncated: Any, inputs: Mapping[str, Any], drop_aliased: bool = False
) -> Specification:
    if inputs.get("y") is None or inputs.get("X") is None:
        raise TypeError("GLM needs both the counts y and the design matrix X.")
    truncated, limits = read_truncated(truncated)
    inputs = {**inputs, **limits}
    gates = inputs.get("zero_inflation"), inputs.get("hurdle")
    structure = _structure(family, inputs.get("dispersion") is not None, *gates, truncated, inputs)
    arguments = {LOCATION: "X", DISPERSION: "dispersion", ZERO: str(structure.gate)}
    return _specify(structure, ArraySource({part: arguments[part] for part in structure.parts}, inputs), drop_aliased)
