"""A design and a structure together: the model, its scaled form, and the laws of its rows in float64."""
