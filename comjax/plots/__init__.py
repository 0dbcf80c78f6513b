"""Diagnostic figures. Each draws on `ax`, or on a new figure, and returns the axes. They need matplotlib."""

from comjax.plots.estimates import caterpillar, effects
from comjax.plots.frequencies import fitted_mass, pit_histogram, rootogram
from comjax.plots.residuals import qq, residuals

__all__ = ["caterpillar", "effects", "fitted_mass", "pit_histogram", "qq", "residuals", "rootogram"]
