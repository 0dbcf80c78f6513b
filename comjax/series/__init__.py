"""Sums, their derivatives, tails and bounds. This layer knows JAX alone."""
