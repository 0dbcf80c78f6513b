"""Priors, the sampler's coordinates, its chains and their checks."""
