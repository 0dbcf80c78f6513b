"""numpyro distributions over the sums of `comjax.series`, with their wrappers and samplers."""
