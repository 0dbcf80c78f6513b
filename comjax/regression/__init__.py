"""Regression: the public faces and their stored form. The packages below hold the stages of a fit."""

import importlib
import sys
from types import ModuleType
from typing import Any

# A pickle names its classes by module. These are the modules that format 1 knew, and where their classes are now.
_MOVED = {
    "bootstrap": "regression.inference.bootstrap",
    "convergence": "regression.bayes.mixing",
    "design": "design.blocks",
    "diagnosis": "regression.maximum.endings",
    "hypotheses": "regression.inference.hypotheses",
    "prediction": "regression.inference.prediction",
    "summary": "regression.inference.summary",
}


class _Forward(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(f"comjax.{_MOVED[self.__name__.rpartition('.')[2]]}"), name)


sys.modules.update({f"{__name__}.{old}": _Forward(f"{__name__}.{old}") for old in _MOVED})
