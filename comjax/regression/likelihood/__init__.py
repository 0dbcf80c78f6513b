"""From linear predictors to each row's law, its log mass and its derivatives."""
