"""What a fit or a posterior gives its user, and how that is stored."""

from comjax.regression.results.estimates import GLMResults  # noqa: F401 - pickles up to format 4 name it here
