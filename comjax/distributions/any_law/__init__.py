"""Distributions over the general sum: from a user's terms, from another library's masses, and divergences."""
