"""Conway-Maxwell-Poisson, double Poisson and negative binomial counts in JAX: distributions, fitting and regression."""

import importlib
from typing import TYPE_CHECKING, Any

from comjax import approximations
from comjax import moved as _moved  # noqa: F401 - it lets stored pickles find their classes
from comjax.distributions.any_law import divergence as _divergence  # noqa: F401 - it registers with numpyro
from comjax.distributions.any_law.series import SeriesDistribution
from comjax.distributions.binomial import COMBinomial
from comjax.distributions.com_poisson import COMPoisson, COMPoissonLogRate, COMPoissonMean, COMPoissonMode
from comjax.distributions.double_poisson import DoublePoisson
from comjax.distributions.negative_binomial import NegativeBinomial
from comjax.distributions.wrappers import Hurdle, Truncated, ZeroInflated
from comjax.fitting.fit import FitResult, fit
from comjax.fitting.status import Status
from comjax.laws.bounds import log_normalizer_bounds
from comjax.laws.normalizer import log_normalizer
from comjax.model.families.own.by_masses import pmf_family
from comjax.model.families.own.by_weights import series_family
from comjax.sums.general.log_sum import log_sum

if TYPE_CHECKING:
    from comjax import plots
    from comjax.design.blocks import FormulaWarning, MissingDataWarning
    from comjax.fitting.endings import BoundaryWarning, ConvergenceWarning
    from comjax.regression.bayes.mixing import SamplingWarning
    from comjax.regression.many.model import ManyGLM, glm_many
    from comjax.regression.many.results import ManyResults
    from comjax.regression.many.size_factors import size_factors
    from comjax.regression.model import GLM, glm
    from comjax.regression.pure import regress
    from comjax.regression.results.comparing import compare
    from comjax.regression.results.estimates import GLMResults
    from comjax.regression.results.posterior import Posterior

__version__ = "0.4.0"
__all__ = [
    "GLM",
    "BoundaryWarning",
    "COMBinomial",
    "COMPoisson",
    "COMPoissonLogRate",
    "COMPoissonMean",
    "COMPoissonMode",
    "ConvergenceWarning",
    "DoublePoisson",
    "FitResult",
    "FormulaWarning",
    "GLMResults",
    "Hurdle",
    "ManyGLM",
    "ManyResults",
    "MissingDataWarning",
    "NegativeBinomial",
    "Posterior",
    "SamplingWarning",
    "SeriesDistribution",
    "Status",
    "Truncated",
    "ZeroInflated",
    "approximations",
    "compare",
    "fit",
    "glm",
    "glm_many",
    "log_normalizer",
    "log_normalizer_bounds",
    "log_sum",
    "plots",
    "pmf_family",
    "regress",
    "series_family",
    "size_factors",
]

# Imported on first use, so that a program with only the distributions does not wait for pandas and formulaic.
_ON_FIRST_USE = {
    "BoundaryWarning": "fitting.endings",
    "ConvergenceWarning": "fitting.endings",
    "FormulaWarning": "design.blocks",
    "GLM": "regression.model",
    "GLMResults": "regression.results.estimates",
    "ManyGLM": "regression.many.model",
    "ManyResults": "regression.many.results",
    "MissingDataWarning": "design.blocks",
    "Posterior": "regression.results.posterior",
    "SamplingWarning": "regression.bayes.mixing",
    "compare": "regression.results.comparing",
    "glm": "regression.model",
    "glm_many": "regression.many.model",
    "regress": "regression.pure",
    "size_factors": "regression.many.size_factors",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("comjax.plots")
    if name in _ON_FIRST_USE:
        return getattr(importlib.import_module(f"comjax.{_ON_FIRST_USE[name]}"), name)
    raise AttributeError(f"module 'comjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
