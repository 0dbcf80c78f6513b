"""Diagnostic figures. Each draws on `ax`, or on a new figure, and returns the axes. They need matplotlib."""

from comjax.plots.estimates import caterpillar, effects, series
from comjax.plots.frequencies import fitted_mass, pit_histogram, rootogram
from comjax.plots.outcomes import dispersions, volcano
from comjax.plots.residuals import qq, residuals

__all__ = [
    "caterpillar",
    "dispersions",
    "effects",
    "fitted_mass",
    "pit_histogram",
    "qq",
    "residuals",
    "rootogram",
    "series",
    "volcano",
]
