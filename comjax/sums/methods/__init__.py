"""The ways to add up terms, one a file, as plain array code."""
