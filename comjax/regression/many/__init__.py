"""One design and a table of outcomes: reading the table, fitting it in chunks, shrinking its dispersions, testing."""
