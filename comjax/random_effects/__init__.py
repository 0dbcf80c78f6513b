"""Random effects: their mode, the integral over them, and what they say once they are fitted."""
