"""From a start to a maximum, and why a run ended."""
