"""A regression's likelihood: its family, the derivatives of its rows, its specification and its scaled form."""
