"""The laws of counts as plain arrays: masses, tails, moments, quantiles and draws."""
