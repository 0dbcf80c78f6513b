"""Conway-Maxwell-Poisson and double Poisson counts in JAX: distributions, fitting and regression."""

from comjax import approximations
from comjax.distributions.com_poisson import COMPoisson, COMPoissonLogRate, COMPoissonMean, COMPoissonMode
from comjax.distributions.double_poisson import DoublePoisson
from comjax.distributions.wrappers import Hurdle, Truncated, ZeroInflated
from comjax.estimation.fit import FitResult, fit
from comjax.estimation.status import Status
from comjax.series.bounds import log_normalizer_bounds
from comjax.series.normalizer import log_normalizer

__version__ = "0.1.0"
__all__ = [
    "COMPoisson",
    "COMPoissonLogRate",
    "COMPoissonMean",
    "COMPoissonMode",
    "DoublePoisson",
    "FitResult",
    "Hurdle",
    "Status",
    "Truncated",
    "ZeroInflated",
    "approximations",
    "fit",
    "log_normalizer",
    "log_normalizer_bounds",
]
