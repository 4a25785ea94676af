"""From arrays to the rows of the published tables."""
