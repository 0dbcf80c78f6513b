"""Families from a user's function: of log weights, or of log masses that add up to 1."""
