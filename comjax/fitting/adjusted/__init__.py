"""Inference that allows for the estimation of dispersions, standard deviations and correlations."""
