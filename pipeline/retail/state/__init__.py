"""What one night leaves the next, and where a night starts."""
