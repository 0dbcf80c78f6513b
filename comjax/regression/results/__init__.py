"""What a fit or a posterior gives its user, and how that is stored. Pickles name `GLMResults` by this package."""

from comjax.regression.results.estimates import GLMResults, compare

__all__ = ["GLMResults", "compare"]
