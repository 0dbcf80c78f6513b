"""A pickle names its classes by module. These are the modules that stored pickles name, and where their classes are."""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "distributions.general.foreign": "distributions.any_law.foreign",
    "distributions.general.series": "distributions.any_law.series",
    "estimation.families": "model.families",
    "estimation.families.by_weights": "model.families.own.by_weights",
    "estimation.fit": "fitting.fit",
    "estimation.status": "fitting.status",
    "model.families.by_weights": "model.families.own.by_weights",
    "regression.bootstrap": "regression.inference.bootstrap",
    "regression.convergence": "regression.bayes.mixing",
    "regression.design": "design.blocks",
    "regression.diagnosis": "fitting.endings",
    "regression.hypotheses": "regression.inference.hypotheses",
    "regression.maximum.endings": "fitting.endings",
    "regression.mixed_posterior": "regression.results.mixed_posterior",
    "regression.mixed_results": "regression.results.mixed",
    "regression.posterior": "regression.results.posterior",
    "regression.prediction": "regression.inference.prediction",
    "regression.summary": "regression.inference.summary",
    "series.bounds": "laws.bounds",
    "series.general.functions": "sums.general.functions",
}
_PARENTS = "distributions.general", "estimation", "regression.maximum", "series", "series.general"


class _Forward(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or (old := self.__name__.removeprefix("comjax.")) not in _MOVED:
            raise AttributeError(name)
        return getattr(importlib.import_module(f"comjax.{_MOVED[old]}"), name)


sys.modules.update({f"comjax.{old}": _Forward(f"comjax.{old}") for old in (*_MOVED, *_PARENTS)})
