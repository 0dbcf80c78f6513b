"""Sums of any series, from a function that gives its log terms.

`windows.py` finds the counts that matter, `nodes.py` chooses whole counts there with weights, and `panels.py` serves
the rows that one even lattice cannot. All that is held constant, so JAX differentiates the weighted sum as it stands.
Under JAX the rows are never gathered, and so a term may hold arrays of their shape. `short.py` takes every count of a
range that is known to be short, and `tilt.py` finds the tilt that gives a mean. `functions.py` makes a term of a user's
function.
"""
