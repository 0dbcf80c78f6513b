"""Regression: the public models. The packages below hold the stages of a fit, and its results."""

import importlib
import sys
from types import ModuleType
from typing import Any

# A pickle names its classes by module. These are the modules that pickles know, and where their classes are.
_MOVED = {
    "bootstrap": "regression.inference.bootstrap",
    "convergence": "regression.bayes.mixing",
    "design": "design.blocks",
    "diagnosis": "regression.maximum.endings",
    "hypotheses": "regression.inference.hypotheses",
    "mixed_posterior": "regression.results.mixed_posterior",
    "mixed_results": "regression.results.mixed",
    "posterior": "regression.results.posterior",
    "prediction": "regression.inference.prediction",
    "summary": "regression.inference.summary",
}


class _Forward(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(f"comjax.{_MOVED[self.__name__.rpartition('.')[2]]}"), name)


sys.modules.update({f"{__name__}.{old}": _Forward(f"{__name__}.{old}") for old in _MOVED})
