"""Where a coefficient has run away, a standard error means nothing, but the likelihood still bounds it on one side."""
