"""The text of a formula as columns of numbers."""
