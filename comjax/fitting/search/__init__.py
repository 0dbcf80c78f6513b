"""The one search from a start to a maximum, for a batch of fits, on either array library."""
