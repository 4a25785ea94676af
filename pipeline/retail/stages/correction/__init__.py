"""The correction's part of a night: follow a sample of the chain, forecast it again, and fit."""
