"""Random effects: their layout, their mode, and the likelihood with them integrated out."""
