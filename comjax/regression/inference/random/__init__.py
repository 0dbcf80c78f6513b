"""What a mixed fit says of its random terms: predictions with their errors, and the tests of smooths."""
