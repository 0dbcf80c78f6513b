"""From linear predictors to the law of each row, its log mass and its derivatives, on either array library."""
