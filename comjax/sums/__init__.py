"""The sums of series, with their derivatives. This layer knows JAX alone."""
