"""The stored form of models and results.

A pickle holds a format number and plain values, the model's inputs among them, and loading builds the objects
anew. So it depends on no class of this package or of formulaic, and outlives changes to either.

Format 2 adds "drop_aliased", "as_python" and, for random terms, "effects". Format 3 has "reading" in place of
"as_python": the format in which a model was first stored, whose rules its formulas keep. It adds ranges, the
"splines" of smooths, and tables of outcomes. Format 4 adds "trials" among the vectors or the inputs, an estimate's
"df", and a table's exposures, offsets or trials "by_outcome". A "robust_root" may go on with rows for the effects of
smooths, and a shrunk table no longer holds its "raw" dispersions, which are found when they are asked for. Format 5
adds "inference", which is "asymptotic" in all before it, and the "freedom" of a corrected sandwich.

- Reading 1 is plain Python arithmetic, and a gate of one half for "~ 0".
- In readings 1 and 2, weights do not enter a centre or a knot, "." among numbers is a level, a dot holds the grouping
  columns of the other formulas, and (1 | b %in% a) is (1 | a / b).
- Up to reading 3, the step of ar1 is 1 or the greatest that fits all dates, to the microsecond and whatever their
  weight, and a negative rho changes its sign with each step.
- Up to reading 4, the period of cyclic=True is the range of the values, even if they are evenly spaced.
"""

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from comjax.design.formulas.expression import READING
from comjax.design.from_formulas import FormulaSource
from comjax.fitting.adjusted.clusters import ClusterFreedom
from comjax.fitting.endings import Diagnosis
from comjax.fitting.estimate import Estimate
from comjax.fitting.status import Status
from comjax.model.specification import Specification, from_arrays, from_formulas
from comjax.model.structure import DISPERSION, LOCATION, ZERO
from comjax.notices import in_turn, quietly
from comjax.random_effects.fitted import Effects
from comjax.regression.inference.covariance import Sandwich

FORMAT = 5


def check_format(state: Mapping[str, Any]) -> None:
    if state["format"] > FORMAT:
        raise ValueError(
            f"This was stored in format {state['format']} by a newer comjax, and this one reads up to "
            f"{FORMAT}. Upgrade comjax."
        )


def _store_column(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return {
            "codes": column.cat.codes.to_numpy(),
            "categories": column.cat.categories.tolist(),
            "ordered": column.cat.ordered,
        }
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.to_numpy(object, na_value=None)


def _load_column(stored: Any) -> Any:
    return pd.Categorical.from_codes(**stored) if isinstance(stored, dict) else stored


def _store_context(source: FormulaSource) -> dict[str, Any]:
    """A module is stored by its name."""
    used = source.context
    modules = {name: value.__name__ for name, value in used.items() if isinstance(value, ModuleType)}
    return {"context": {name: value for name, value in used.items() if name not in modules}, "modules": modules}


def _load_context(state: Mapping[str, Any]) -> dict[str, Any]:
    """In format 1 the key "modules" is optional."""
    modules = {name: importlib.import_module(module) for name, module in state.get("modules", {}).items()}
    return state["context"] | modules


@in_turn()
def store_specification(specification: Specification) -> dict[str, Any]:
    structure, source = specification.structure, specification.source
    state = {
        "format": FORMAT,
        "family": structure.family.stored,
        "gate": structure.gate,
        "truncated": structure.truncated,
        "drop_aliased": source.drops_aliased,
    }
    state |= {"index": source.design.index, "outcome": source.design.outcome, "names": specification.names}
    if not isinstance(source, FormulaSource):
        return state | {"inputs": source.numbers | source.common_limits, "input_names": source.given_names}
    columns = {name: _store_column(column) for name, column in source.used_columns.items()}
    state |= {"formulas": source.formulas, "columns": columns, "vectors": source.vectors, "reading": source.reading}
    return state | {"splines": source.splines} | _store_context(source)


def _reading(state: Mapping[str, Any]) -> int:
    return int(state.get("reading", 1 if state.get("as_python", True) else 2))


@in_turn()
def _rebuild(state: Mapping[str, Any], reading: int) -> Specification:
    drop_aliased = state.get("drop_aliased", False)
    with quietly():
        if "inputs" in state:
            inputs = dict(state["inputs"])
            inputs |= {
                key: pd.DataFrame(inputs[key], state["index"], names) for key, names in state["input_names"].items()
            }
            inputs["y"] = pd.Series(inputs["y"], state["index"], name=state["outcome"])
            return from_arrays(state["family"], state["truncated"], inputs, drop_aliased)
        columns = {name: _load_column(column) for name, column in state["columns"].items()}
        data, formulas = pd.DataFrame(columns).set_axis(state["index"]), state["formulas"]
        gates = [formulas.get(ZERO) if state["gate"] == gate else None for gate in ("zero_inflation", "hurdle")]
        model = formulas[LOCATION], data, state["family"], formulas.get(DISPERSION), gates[0], gates[1]
        options = state["truncated"], state["vectors"], _load_context(state), drop_aliased, reading
        # A table of outcomes was checked cell by cell.
        return from_formulas(*model, *options, checks_limits="counts" not in state, splines=state.get("splines"))


def _periods(model: Specification) -> list[float]:
    splines = (x for own in getattr(model.source, "splines", {}).values() for x in own.values())
    return [np.ptp(x["knots"]) for x in splines if x["is_cyclic"]]


def is_read_differently(state: Mapping[str, Any], loaded: Specification) -> bool:
    """Whether the stored formulas would give another design if they were typed today."""
    if "formulas" not in state or _reading(state) == READING:
        return False
    try:
        designs = loaded.design, _rebuild(state, READING).design
        afresh = _rebuild({**state, "splines": None}, READING) if any(state.get("splines", {}).values()) else loaded
    except (TypeError, ValueError):
        return True
    if _periods(loaded) != _periods(afresh):
        return True
    old, new = ([x.y, *x.arrays, *(term.times for term in x.random if term.times is not None)] for x in designs)
    return len(old) != len(new) or not all(
        a.shape == b.shape and np.allclose(a, b) for a, b in zip(old, new, strict=True)
    )


def load_specification(state: Mapping[str, Any]) -> Specification:
    check_format(state)
    loaded = _rebuild(state, _reading(state))
    if loaded.names != state["names"]:
        raise ValueError(
            f"The stored model had the coefficients {state['names']}, but its formulas now give {loaded.names}."
        )
    return loaded


def store_estimate(estimate: Estimate) -> dict[str, Any]:
    diagnosis, effects = estimate.diagnosis, estimate.effects and estimate.effects._asdict()
    numbers = {name: value for name, value in vars(estimate).items() if name not in ("log", "adjustment")}
    return numbers | {"diagnosis": (diagnosis.status.words, diagnosis.message), "effects": effects}


def load_estimate(state: Mapping[str, Any]) -> Estimate:
    (ending, message), effects = state["diagnosis"], state.get("effects")
    own = {"diagnosis": Diagnosis(Status.of_words(ending), message), "effects": effects and Effects(**effects)}
    return Estimate(**{**state, **own})


def load_inference(state: Mapping[str, Any]) -> str:
    return str(state.get("inference", "asymptotic"))


def store_sandwich(sandwich: Sandwich | None) -> dict[str, Any]:
    if sandwich is None:
        return {"cov_type": "nonrobust"}
    own = {"lacks_error": sandwich.lacks_error, "clusters": sandwich.clusters}
    freedom = sandwich.freedom and sandwich.freedom._asdict()
    return {"cov_type": sandwich.cov_type, "robust_root": sandwich.root, "freedom": freedom} | own


def load_sandwich(state: Mapping[str, Any]) -> Sandwich | None:
    if state["cov_type"] == "nonrobust":
        return None
    own = state.get("lacks_error"), state.get("clusters"), state.get("freedom") and ClusterFreedom(**state["freedom"])
    return Sandwich(state["cov_type"], state["robust_root"], *own)
