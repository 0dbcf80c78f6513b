"""What the random effects mean once they are fitted: their names and spreads, and rows in groups that were not seen."""
