"""Which method takes which rows, and in what chunks."""
