"""What series lend each other: sums of their evidence, which shift priors when forecasting."""
