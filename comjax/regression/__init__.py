"""Regression: the public models. The packages below hold what follows a fit."""
