"""The ways to add up terms, and the choice among them."""
