"""Regression: from a formula or arrays to a design, a fit, diagnostics and a posterior."""
