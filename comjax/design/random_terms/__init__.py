"""The random terms of a formula as numbers: grouping factors, series in time and smooths."""
