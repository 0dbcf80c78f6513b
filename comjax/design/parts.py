"""The parts of a model, each of which has a linear predictor."""

LOCATION, DISPERSION, ZERO = "location", "dispersion", "zero"
