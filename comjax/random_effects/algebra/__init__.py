"""Where each random effect stands, and the sparse linear algebra of their precision."""
