"""Marginal means and effects, and the ways to carry their error."""
