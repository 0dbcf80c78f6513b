"""Minimisers that know nothing of counts: Newton's method, a quasi-Newton method, and the driver of optax."""
