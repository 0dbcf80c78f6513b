"""numpyro distributions over `comjax.laws`, and their wrappers."""
