"""Families, the Newton and optax drivers, and `fit`."""
