"""What a fit says: covariances, tests, predictions, residuals, effects and the report."""
