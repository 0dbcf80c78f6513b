"""Maximum likelihood: from a model to an estimate, and why the search for it ended."""
