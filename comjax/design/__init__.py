"""Tables and formulas to matrices. The only package that knows formulaic or polars."""
